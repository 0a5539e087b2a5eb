"""From checked inputs to a solution's tensors, without gradients, by any of the methods."""

from collections.abc import Callable

import torch

from torch_slide._core.messages import warn
from torch_slide._core.validation import require
from torch_slide.solver.binary.methods import solve_accelerated, solve_binary
from torch_slide.solver.inputs import Callback, Inputs, Options, check_values
from torch_slide.solver.joint.method import solve_joint
from torch_slide.solver.matrix.batching import Batch
from torch_slide.solver.matrix.features import Features, has_sparse_products
from torch_slide.solver.matrix.precision import full_products, no_autocast, working_dtype
from torch_slide.solver.matrix.shards import Shards
from torch_slide.solver.smoothed.method import solve_smoothed
from torch_slide.solver.solution import Outputs

# A method solves P problems. It gets X as an operator, and the other inputs as ``(P, k)``, where k
# counts rows, features or is 1. All values are checked but the labels, whose rule is the method's.
Method = Callable[[Features, Inputs, Options, Shards, Callback | None], Outputs]

METHODS: dict[str, Method] = {
    "accelerated": solve_accelerated,
    "paper": solve_binary,
    "joint": solve_joint,
}


def run(
    inputs: Inputs,
    options: Options,
    shards: Shards,
    callback: Callback | None,
) -> Outputs:
    """Cut the batch into flat chunks, give each to the method, and restore the batch's shape."""
    device = inputs.X.device
    if inputs.X.layout != torch.strided and not has_sparse_products(device):
        outputs = run(inputs.on_cpu(), options, shards, callback)
        return Outputs(*(field.to(device) for field in outputs))
    if inputs.X.is_sparse:
        inputs = inputs._replace(X=inputs.X.coalesce())
    X, method = inputs.X, solve_smoothed if options.smoothing else METHODS[options.method]
    with shards.together():
        check_values(inputs)
    kind = X.shape[-1], X.dtype, X.layout == torch.strided, inputs.batch()
    init = inputs.init_weight, inputs.init_bias
    shards.require_same(options, kind, inputs.C, inputs.v, inputs.eps, *init)
    with torch.inference_mode(), no_autocast(device), full_products():
        m = shards.most(X.shape[-2], device)
        require(m > 0, "X has no rows; a classifier needs at least one of each class")
        batch = Batch(X, inputs.batch(), working_dtype(X, m))
        parts = []
        for features, places in batch.chunks(m, shards):
            flat = Inputs(X, *(t if t is None else batch.flatten(t, places) for t in inputs[1:]))  # type: ignore[arg-type]
            parts.append(method(features, flat, options, shards, callback))
    outputs = Outputs(*(batch.restore(list(field)) for field in zip(*parts, strict=True)))
    complain(outputs, options)
    return outputs


def complain(outputs: Outputs, options: Options) -> None:
    """Give the one warning of a solve, if any. A result that is not finite is an error."""
    total = outputs.weight.sum() + outputs.bias.sum() + outputs.objective.amax()
    counts = [~total.isfinite(), (~outputs.converged).sum(), outputs.constant.sum()]
    overflowed, unfinished, constant = torch.stack(counts).tolist()
    require(not overflowed, "the solve overflowed; scale the features to about [-1, 1], or lower C")
    problems = outputs.converged.numel()

    def which(count: int) -> str:
        return "The solve" if problems == 1 else f"{count} of {problems} solves"

    messages = []
    if unfinished:
        remedy = (
            "The printed iteration seldom does: use method='accelerated'"
            if options.method == "paper"
            else "Scale the features to about [-1, 1], lower C, or raise max_iter or tol"
        )
        messages.append(
            f"{which(unfinished)} did not converge. {remedy}. "
            "For a fixed budget of steps, pass warn=False."
        )
    if constant:
        messages.append(
            f"{which(constant)} ended at a constant classifier, which gives all rows one class. "
            "Raise C or v, balance the class weights, or scale the features to about [-1, 1]; "
            "or let the head's tune() choose C and v. A C from a search goes with all of "
            "its best_params_ or tuning.params."
        )
    if messages and options.warn:
        warn(" ".join(messages))
