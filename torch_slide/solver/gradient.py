"""The implicit derivative of a solution, in plain tensor operations with fixed shapes.

With each row's zone held fixed, the solution obeys ``(w, 0) = B' alpha`` and has the kink rows at
``t = eps``. Newton corrections of that system have the value 0 here, and the solution's derivative.
Nothing of the iteration that found it is kept.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_slide._core.validation import to_signs
from torch_slide.solver.binary.certificate import to_middle
from torch_slide.solver.inputs import Inputs
from torch_slide.solver.matrix.features import BLOCK
from torch_slide.solver.matrix.precision import precise_dtype
from torch_slide.solver.matrix.products import solve_factored
from torch_slide.solver.matrix.shards import Shards
from torch_slide.solver.solution import Outputs

# The kink rows are held by a penalty this many times stiffer than that on w. That keeps the
# system regular when rows repeat or outnumber the features, and bounds the gradient near such ties.
STIFFNESS = {torch.float64: 1e8, torch.float32: 1e4}
# The second correction removes that penalty's bias, and makes second derivatives right.
CORRECTIONS = 2


def differentiate(inputs: Inputs, outputs: Outputs, bias: bool) -> tuple[Tensor, Tensor, Tensor]:
    """``weight``, ``bias`` and ``objective`` with the same values, and with gradients."""
    dtype, precise = outputs.weight.dtype, precise_dtype(inputs.X.device)
    X, signs = inputs.X.to(precise), to_signs(inputs.y, precise)
    target, width = 1 - inputs.eps, inputs.v - inputs.eps
    bounds = inputs.C / width * torch.ones_like(signs)
    if inputs.sample_weight is not None:
        bounds = bounds * inputs.sample_weight.to(precise)
    w, b = outputs.weight.to(precise), outputs.bias.to(precise)[..., None]
    alpha = -outputs.multipliers.to(precise)

    def slack_at(w: Tensor, b: Tensor) -> Tensor:
        return target - signs * (_times(X, w) + b)

    slack = slack_at(w, b)
    outliers = outputs.outlier_mask | ((bounds == 0) & (slack > width))
    sloped = ~outputs.kink_mask & ~outliers & (slack > 0)
    moved = _change(bounds) * sloped
    # By the envelope theorem the objective moves as the Lagrangian does, with w and b at rest.
    lagrangian = ((alpha + moved) * slack + bounds * width * outliers).sum(-1)
    objective = outputs.objective + _change(lagrangian).to(dtype)

    frozen, dead = X.detach(), outputs.dead[..., None]
    present = bounds.detach() > 0
    held = torch.where(dead, present, outputs.kink_mask).to(precise)
    squared_norms = torch.linalg.vector_norm(frozen, dim=-1).square()
    size = (held * squared_norms).sum(-1, keepdim=True) / _count(held)
    size = torch.where(size > 0, size, 1)
    # Where a class is all outliers, a ridge fit with balanced classes lends its gradient. It
    # is so weak that w follows the difference of the class means: a larger w then parts them.
    positive = held * (signs > 0)
    balanced = positive / _count(positive) + (held - positive) / _count(held - positive)
    stiffness = torch.where(dead, balanced, held * STIFFNESS[dtype]) / size
    # An unfinished solve has a band for a kink: four times its rows' mean slack, if they are even.
    unfinished = ~outputs.converged[..., None] & ~dead
    band = 4 * (slack.detach().abs() * held).sum(-1, keepdim=True) / _count(held)
    stiffness = torch.where(
        unfinished & (band > 0), stiffness.minimum(bounds.detach() / band), stiffness
    )
    correct = _corrector(frozen, signs, stiffness, bias)

    fit = correct(torch.zeros_like(w), torch.zeros_like(b), target.detach() * held)
    w0, b0, alpha = (torch.where(dead, *pair) for pair in zip(fit, (w, b, alpha), strict=True))
    give = torch.where(dead | unfinished, held / torch.where(stiffness > 0, stiffness, 1), 0)
    w1, b1, alpha = w0, b0, alpha + moved * ~dead
    for _ in range(CORRECTIONS):
        signed = alpha * signs
        descent = _transposed_times(X, signed) - w1, signed.sum(-1, keepdim=True)
        slack = slack_at(w1, b1)
        dw, db, dalpha = correct(*map(_change, (*descent, slack - give * alpha)))
        w1, b1, alpha = w1 + dw, b1 + db, alpha + dalpha
    if bias:  # with no row held, the first correction is exact, so `slack` is up to date
        free = ~(held > 0).any(-1, keepdim=True) & ~dead
        shift = to_middle(slack, width, signs, (present, sloped, outliers), Shards())
        b1 = b1 + torch.where(free, _change(shift), 0)
    weight = outputs.weight + _change(w1).to(dtype)
    return weight, outputs.bias + _change(b1).squeeze(-1).to(dtype), objective


def _corrector(
    X: Tensor, signs: Tensor, stiffness: Tensor, bias: bool
) -> Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]:
    """Factor ``(dw, 0) - B' da = right, da = stiffness (slack - B d)`` on the smaller side."""
    m, n = X.shape[-2:]
    roots = stiffness.sqrt() * signs
    if n <= m:
        size = max(n, BLOCK // n)
        parts = zip(X.split(size, -2), stiffness.split(size, -1), strict=True)
        matrix = sum(torch.einsum("...mi,...mj->...ij", x, x * s[..., None]) for x, s in parts)
    else:
        matrix = X @ X.mT * roots[..., :, None] * roots[..., None, :]
    factor = torch.linalg.cholesky_ex(
        matrix + torch.eye(min(m, n), dtype=X.dtype, device=X.device)
    )[0]

    def inverse(vector: Tensor) -> Tensor:
        return solve_factored(factor, vector[..., None])[..., 0]

    def with_fixed_bias(right: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
        if n <= m:
            dw = inverse(right + _transposed_times(X, stiffness * signs * slack))
            return dw, stiffness * (slack - signs * _times(X, dw))
        signed = roots * inverse(roots * (signs * slack - _times(X, right)))
        return right + _transposed_times(X, signed), signed * signs

    # The response to a unit step of the bias gives its Schur complement.
    unit_w, unit_alpha = with_fixed_bias(X.new_zeros((*stiffness.shape[:-1], n)), -signs)
    schur = -(unit_alpha * signs).sum(-1, keepdim=True)
    yielding = torch.where(schur > 0, float(bias) / schur, 0)

    def correct(right: Tensor, balance: Tensor, slack: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        dw, dalpha = with_fixed_bias(right, slack)
        db = (balance + (dalpha * signs).sum(-1, keepdim=True)) * yielding
        return dw + db * unit_w, db, dalpha + db * unit_alpha

    return correct


def _change(value: Tensor) -> Tensor:
    """Zero, with the derivative of ``value``."""
    return value - value.detach()


def _count(mask: Tensor) -> Tensor:
    return mask.sum(-1, keepdim=True).clamp(min=1)


# Unlike matmul, einsum does not expand an X that the batch shares.
def _times(X: Tensor, w: Tensor) -> Tensor:
    return torch.einsum("...mn,...n->...m", X, w)


def _transposed_times(X: Tensor, a: Tensor) -> Tensor:
    return torch.einsum("...mn,...m->...n", X, a)
