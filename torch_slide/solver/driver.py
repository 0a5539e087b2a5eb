"""From checked inputs to a solution's tensors, without gradients, by any of the methods.

A broadcast batch is cut into flat chunks of problems, in which those that share an X lie together.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_slide._core.messages import option, warn
from torch_slide._core.terms import remedy
from torch_slide._core.validation import require
from torch_slide.solver.binary.methods import solve_accelerated, solve_binary
from torch_slide.solver.inputs import Callback, Inputs, Options, check_values
from torch_slide.solver.joint import solve_joint
from torch_slide.solver.matrix.features import Dense, Features, Sparse, has_sparse_products
from torch_slide.solver.matrix.precision import full_products, no_autocast, working_dtype
from torch_slide.solver.matrix.shards import Shards
from torch_slide.solver.smoothed.method import solve_smoothed
from torch_slide.solver.solution import Outputs

# Elements of state in one chunk. A CPU is quickest within its cache; a GPU wants more at once.
CPU_CHUNK, DEVICE_CHUNK = 2**18, 2**25

# A method solves P problems. It gets X as an operator, and the other inputs as ``(P, k)``, where k
# counts rows, features or is 1. All values are checked but the labels, whose rule is the method's.
Method = Callable[[Features, Inputs, Options, Shards, Callback | None], Outputs]

METHODS: dict[str, Method] = {
    "accelerated": solve_accelerated,
    "paper": solve_binary,
    "joint": solve_joint,
}


class Batch:
    def __init__(self, X: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> None:
        self.shape, (m, n) = shape, X.shape[-2:]
        own: list[int] = []
        if X.layout == torch.strided:
            # An expanded dimension holds one matrix, however long it is.
            X = X[tuple(slice(1 if stride == 0 else None) for stride in X.stride()[:-2])]
            own = [dim for dim in range(len(shape)) if X.shape[dim] > 1]
        self.order = own + [dim for dim in range(len(shape)) if dim not in own]
        self.groups = math.prod(shape[dim] for dim in own)
        self.copies = math.prod(shape) // self.groups
        self.X: Tensor | Sparse
        if X.layout == torch.strided:
            X = X.reshape(self.groups, m, n).to(dtype)
            self.X = X if 1 in X.stride()[1:] else X.contiguous()
        else:
            self.X = Sparse.from_tensor(X, dtype)
        self.device = X.device

    def chunks(self, m: int, shards: Shards) -> Iterator[tuple[Features, Tensor | None]]:
        """Each chunk's features, and its problems' places in the flat order (None for all).

        ``m`` is the most rows that any process holds, so that all cut alike.
        """
        if isinstance(self.X, Sparse):  # alone, a problem multiplies by its own working rows only
            each = m + self.X.n + shards.most(self.X.stored, self.device)
        else:
            each = m + self.X.shape[2] + min(m, self.X.shape[2]) ** 2 // 4
        size = max(1, (CPU_CHUNK if self.device.type == "cpu" else DEVICE_CHUNK) // each)
        if size >= self.groups * self.copies:
            yield self._features(slice(None), self.copies), None
            return
        places = torch.arange(self.groups * self.copies, device=self.device).view(self.groups, -1)
        step = max(1, size // self.copies)
        for first in range(0, self.groups, step):
            some = slice(first, first + step)
            features = self._features(some, self.copies)  # a cut in the copies leaves one group
            for part in places[some].tensor_split(math.ceil(self.copies / size), 1):
                yield features, part.flatten()

    def flatten(self, values: Tensor, places: Tensor | None) -> Tensor:
        """``values (..., k)`` as ``(P, k)`` for one chunk."""
        values = values.expand(*self.shape, values.shape[-1]).permute(*self.order, -1)
        if places is None:
            return values.reshape(self.groups * self.copies, values.shape[-1])
        index = []
        for size in reversed(values.shape[:-1]):
            index.append(places % size)
            places = places // size
        return values[tuple(reversed(index))]

    def restore(self, parts: list[Tensor]) -> Tensor:
        """The chunks' results, each ``(P, ...)``, in the batch's shape, as ordinary tensors."""
        flat, rank = parts[0] if len(parts) == 1 else torch.cat(parts), len(self.shape)
        values = flat.reshape((*(self.shape[dim] for dim in self.order), *flat.shape[1:]))
        if self.order != sorted(self.order):
            values = values.movedim(tuple(range(rank)), tuple(self.order))
        return values.clone(memory_format=torch.contiguous_format)

    def _features(self, groups: slice, copies: int) -> Features:
        return self.X if isinstance(self.X, Sparse) else Dense(self.X[groups], copies)


def run(inputs: Inputs, options: Options, shards: Shards, callback: Callback | None) -> Outputs:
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
        advice = (
            "The printed iteration seldom does: use method='accelerated'"
            if options.method == "paper"
            else "Scale the features to about [-1, 1], lower C, or raise max_iter or tol"
        )
        advice = remedy(
            f"{advice}. For a fixed budget of steps, pass warn=False.",
            raw=f"Scale the features, or lower {option('C')}.",
        )
        messages.append(f"{which(unfinished)} did not converge. {advice}")
    if constant:
        advice = remedy(
            "Raise C or v, balance the class weights, or scale the features to about [-1, 1]; "
            "or leave C out, so that it is chosen. A C from a search goes with all of "
            "its best_params_ or tuning.params.",
            raw=f"Raise C or v, pass {option('balanced', True)}, or leave out {option('C')} and "
            f"{option('v')}. A C from a search goes with its report's {option('multi_class')}.",
        )
        messages.append(
            f"{which(constant)} ended at a constant classifier, which gives all rows one class. "
            + advice
        )
    if messages and options.warn:
        warn(" ".join(messages))
