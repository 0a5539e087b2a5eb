"""``SlideLoss`` under transformers' ``Trainer``: the model's outputs, and the checkpoints."""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

STATE_KEY = "SlideLoss"  # among the stateful_callbacks of trainer_state.json


def scores_of(outputs: Any, labels: Tensor | None) -> Tensor:
    """The logits in the output of a transformers model, with the classes on dimension 1."""
    if labels is None:
        raise ValueError('the Trainer found no labels: name their column "label" or "labels"')
    if "CausalLM" in type(outputs).__name__:
        raise ValueError(
            "a causal language model's labels need a shift: call the loss in a function of your "
            "own, on logits[:, :-1].transpose(1, 2) and labels[:, 1:]"
        )
    if isinstance(outputs, Mapping) and "logits" not in outputs:
        raise ValueError(f"the model's output has no logits, only {list(outputs)}: pass the scores")
    logits = outputs["logits" if isinstance(outputs, Mapping) else 0]
    by_token = logits.dim() == 3 and labels.shape == logits.shape[:-1]
    return logits.transpose(1, 2) if by_token else logits


def checkpoint_callback(loss: Any) -> Any:
    """A ``TrainerCallback`` that saves and restores the state dict of ``loss``."""
    from transformers import TrainerCallback

    class SlideWarmup(TrainerCallback):
        def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
            saved = state.stateful_callbacks.get(STATE_KEY) if state.global_step else None
            progress = json.loads(saved[0]) if saved else {}
            # What is not there starts from zero, so a second train() warms up again.
            tensors = {name: torch.tensor(values) for name, values in progress.items()}
            loss.load_state_dict(tensors, strict=False)

        def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
            if control.should_save or control.should_evaluate:  # a best score is saved too
                self.on_epoch_end(args, state, control)

        def on_epoch_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
            held = loss.state_dict().items()
            progress = {name: values.tolist() for name, values in held if "weight" not in name}
            state.stateful_callbacks[STATE_KEY] = [json.dumps(progress)]

    return SlideWarmup()
