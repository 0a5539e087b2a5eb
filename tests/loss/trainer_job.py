"""A tiny BERT under transformers' Trainer. As a script, it trains on two processes."""

import os
import socket
import sys
from pathlib import Path

import torch
import transformers

from torch_slide import SlideLoss

SIZES = {"vocab_size": 4, "hidden_size": 16, "intermediate_size": 16}
SIZES |= {"num_hidden_layers": 1, "num_attention_heads": 1, "initializer_range": 0.2}
# A quarter of the labels are wrong.
ROWS = [{"input_ids": [k % 3 + 1], "labels": (k + (k % 4 == 3)) % 3} for k in range(288)]


def train(folder, criterion, resume=None, batch=8, **options):
    torch.manual_seed(0)
    config = transformers.BertConfig(
        num_labels=3, hidden_dropout_prob=0, attention_probs_dropout_prob=0, **SIZES
    )
    defaults = {"optim": "sgd", "learning_rate": 0.3, "save_strategy": "no", "report_to": []}
    arguments = transformers.TrainingArguments(
        str(folder),
        per_device_train_batch_size=batch,
        use_cpu=True,
        disable_tqdm=True,
        **defaults | options,
    )
    model = transformers.BertForSequenceClassification(config)
    trainer = transformers.Trainer(
        model, arguments, train_dataset=ROWS, compute_loss_func=criterion
    )
    if criterion is not None:
        trainer.add_callback(criterion.trainer_callback())
    trainer.train(resume)
    return trainer


def process(rank, folder, port):
    place = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": 2}
    place |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    os.environ.update({name: str(value) for name, value in place.items()})
    criterion = SlideLoss()
    trainer = train(folder, criterion, max_steps=40, batch=16, ddp_backend="gloo")
    torch.save((trainer.model.state_dict(), criterion.state_dict()), folder / f"{rank}.pt")


if __name__ == "__main__":
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    assert transformers.Trainer  # imported once, before the fork
    torch.multiprocessing.start_processes(
        process, (Path(sys.argv[1]), port), 2, start_method="fork"
    )
