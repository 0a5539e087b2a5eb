"""Fine-tune a text model with transformers' Trainer on flipped SST-2, beside cross-entropy.

pip install ".[text]"
python -m recipes.finetune --config configs/finetune.yaml
python -m recipes.finetune --config configs/finetune-long.yaml
"""

from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from jsonargparse import auto_cli
from torch import nn

from recipes.sst2 import MODEL, read_sst2
from torch_slide import SlideADMMLinear, SlideLoss
from torch_slide.data import flip_labels

try:
    import transformers
except ImportError as error:
    raise SystemExit('This recipe needs transformers: run pip install ".[text]".') from error

# Batches of sentences of like length pad less. Version 5 renamed the option.
BY_LENGTH: dict[str, Any] = {"train_sampling_strategy": "group_by_length"}
if not hasattr(transformers.TrainingArguments, "train_sampling_strategy"):
    BY_LENGTH = {"group_by_length": True}


def use_slide(trainer: Any, warmup_steps: int | Literal["auto"]) -> SlideLoss:
    """As giving the Trainer ``compute_loss_func=SlideLoss()``, and a callback for resuming."""
    trainer.compute_loss_func = SlideLoss(warmup_steps=warmup_steps)
    trainer.add_callback(trainer.compute_loss_func.trainer_callback())
    return trainer.compute_loss_func


@torch.no_grad()
def refit(trainer: Any) -> None:
    """Refit the model's last linear layer, in place, on what reaches it from the training rows."""
    model, features, labels = trainer.model.eval(), [], []
    last = [layer for layer in model.modules() if isinstance(layer, nn.Linear)][-1]
    with last.register_forward_pre_hook(lambda _, inputs: features.append(inputs[0].float())):
        for batch in trainer.get_train_dataloader():  # this process's share, on its device
            labels.append(batch.pop("labels"))
            model(**batch)
    head = SlideADMMLinear(last.in_features, last.out_features, device=last.weight.device)
    head.load_state_dict(last.state_dict())
    group = torch.distributed.group.WORLD if trainer.args.world_size > 1 else None
    head.refit(torch.cat(features), torch.cat(labels), process_group=group)
    last.load_state_dict(head.state_dict())


def main(
    model: str = MODEL,
    flip_rate: float = 0.3,
    rows: int | None = 1000,
    epochs: float = 3,
    lr: float = 1e-4,
    warmup_steps: int | Literal["auto"] = "auto",
    losses: tuple[Literal["Slide", "cross-entropy"], ...] = ("Slide", "cross-entropy"),
    seed: int = 0,
    output: str = "runs/finetune",
    max_words: int | None = None,
    bf16: bool = False,
) -> dict[str, float]:
    """Print each loss's test accuracy, and save the models.

    Args:
        model: A Hugging Face encoder, by name or folder.
        flip_rate: The share of the training labels to flip. Test labels stay as they are.
        rows: How many training sentences to use. None for all.
        epochs: Passes over them.
        lr: The learning rate at the start.
        warmup_steps: SlideLoss's.
        losses: What to train by. Each starts from the same weights and sees the same batches.
        seed: Seeds the rows, the flips and the training.
        output: The folder for the models, which load without torch-slide.
        max_words: Train only on sentences of at most so many words, which is quicker.
        bf16: Train in mixed precision.
    """
    try:
        (sentences, labels), (test_sentences, test_labels) = read_sst2("train"), read_sst2("test")
    except (FileNotFoundError, ValueError) as error:
        raise SystemExit(str(error)) from error
    tokenizer = transformers.AutoTokenizer.from_pretrained(model)

    def dataset(texts: list[str], signs: np.ndarray) -> Any:
        pairs = zip(texts, signs, strict=True)
        return [{**tokenizer(text, truncation=True), "label": int(y > 0)} for text, y in pairs]

    order = np.random.default_rng(seed).permutation(len(labels))
    short = [row for row in order if not max_words or len(sentences[row].split()) <= max_words]
    kept = short[:rows]
    train = dataset([sentences[row] for row in kept], flip_labels(labels[kept], flip_rate, seed))
    test = dataset(test_sentences, test_labels)

    def accuracy(trainer: Any) -> float:
        with torch.random.fork_rng([]):  # a look at the model leaves the later batches as they were
            scores, truth, _ = trainer.predict(test)
        return 100 * float(np.mean(np.argmax(scores, 1) == truth))

    results: dict[str, float] = {}
    for name in losses:
        transformers.set_seed(seed)
        trainer = transformers.Trainer(
            transformers.AutoModelForSequenceClassification.from_pretrained(model, num_labels=2),
            transformers.TrainingArguments(
                str(Path(output, name)),
                num_train_epochs=epochs,
                learning_rate=lr,
                per_device_train_batch_size=32,
                per_device_eval_batch_size=64,
                dataloader_pin_memory=torch.cuda.is_available(),
                save_strategy="no",
                report_to="none",
                seed=seed,
                bf16=bf16,
                use_cpu=not torch.accelerator.is_available(),  # bf16 on a CPU must be asked for
                **BY_LENGTH,
            ),
            train_dataset=train,
            processing_class=tokenizer,
        )
        criterion = use_slide(trainer, warmup_steps) if name == "Slide" else None
        trainer.train()
        if criterion is not None:
            print(
                f"The last step was {criterion.slide_share:.0%} Slide loss, the rest cross-entropy."
            )
            print(f"Before the refit: {accuracy(trainer):.1f}% on the test sentences.")
            refit(trainer)
        trainer.save_model()
        results[name] = accuracy(trainer)
    for loss, result in results.items():
        print(f"{loss}: {result:.1f}% on the test sentences, saved in {Path(output, loss)}")
    return results


if __name__ == "__main__":
    auto_cli(main)
