"""A weighted sample of the rows, on which the early, coarse stages cost little."""

import torch
from torch import Tensor

from torch_slide.solver.problem import Problem

# A sample stands for the whole only if it has each class's weight to within this share.
IMBALANCE = 0.1
# Turns of the hash across the typical size of a projection: many, yet within float32's digits.
TURNS = 1009.0


class Sampler:
    """Draws by the rows' content, so order, sharding and rows of weight 0 change nothing."""

    def __init__(self, problem: Problem, signs: Tensor) -> None:
        self.problem, self.signs = problem, signs
        self.draws: Tensor | None = None

    def sample(self, wanted: Tensor) -> tuple[Problem, Tensor]:
        """About ``wanted (P, 1)`` rows, half from each class, with their signs; or all rows."""
        problem, signs = self.problem, self.signs
        large = problem.count > 2 * wanted
        if not large.any():
            return problem, signs
        positive, negative = totals = self._class_totals(problem.bounds)
        high, low = (wanted / 2 / total for total in totals)
        middle, half = (((high + side * low) / 2).to(signs.dtype) for side in (1, -1))
        chance = torch.addcmul(middle, signs, half).mul_(problem.bounds).clamp_(1e-30, 1)
        bounds = self._draws().clone().lt_(chance).mul_(problem.bounds).div_(chance)
        drawn = self._class_totals(bounds)
        error = torch.maximum((drawn[0] / positive - 1).abs(), (drawn[1] / negative - 1).abs())
        usable = large & (error < IMBALANCE)
        if not usable.all():
            bounds = torch.where(usable, bounds, problem.bounds)
        sample, index, _ = problem.restrict(bounds)
        return sample, signs.gather(1, index).to(sample.bounds.dtype)

    def _class_totals(self, bounds: Tensor) -> tuple[Tensor, Tensor]:
        total, excess = self.problem.total(bounds), self.problem.total(bounds * self.signs)
        return (total + excess) / 2, (total - excess) / 2

    def _draws(self) -> Tensor:
        """A number in [0, 1) for each row: the low digits of a fixed projection."""
        if self.draws is None:
            problem = self.problem
            columns = torch.arange(1, problem.rows.n + 2, device=self.signs.device)
            direction = columns.to(problem.rows.precise).sqrt_().mul_(TURNS).sin_()
            sizes = problem.rows.margins(direction.expand_as(problem.folded)).abs_()
            typical = problem.total(sizes * problem.bounds) / problem.mass
            self.draws = sizes.mul_((TURNS / typical).to(sizes.dtype)).frac_()
        return self.draws
