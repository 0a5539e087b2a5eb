"""Which rows to check next: those whose answers teach most about the doubtful rows.

Rows are taken one by one. Each is the one that most lowers the variance of the mistakes' pattern,
summed over all rows by their doubt (an A-optimal design). So they are doubtful, typical and varied.
Some rows are drawn at random instead, which keeps the model from being sure and wrong unnoticed,
and the intervals narrow. The choice uses no unknown answer, so it does not bias the fit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_slide.audit.label_model import LabelModel
from torch_slide.audit.posterior import sample
from torch_slide.audit.sampling import BLIND, blind_order
from torch_slide.solver.matrix.precision import no_autocast

# The rows that the design chooses among, and how many it chooses. Later ones are drawn by doubt.
_POOL, _DESIGNED = 600, 150
# The earlier checks that the design allows for.
_EARLIER = 1000
# No row is beyond doubt.
_LEAST_DOUBT = 1e-3


@dataclass(frozen=True, eq=False)
class Queue:
    """The unchecked rows, ready to be put in order."""

    rows: Tensor  # in a random order that favours doubt; the first P are the pool
    shuffled: Tensor  # places in `rows`, in an order that favours none
    covariance: Tensor  # (P, P): of the pattern, after the earlier checks
    information: Tensor  # (P,): what an answer tells about a row's logits
    importance: Tensor  # (P,): the doubt of the rows that each stands for
    answered: int = 0  # the rows that have an answer already

    @classmethod
    @torch.autocast("cpu", enabled=False)
    def of(cls, models: Sequence[LabelModel], off_topic: Tensor) -> "Queue":
        """``off_topic (m,)`` is the probability of no class, and 1 where that was the answer."""
        geometry, checked = models[0].evidence.geometry, models[0].checks.rows.cpu()
        weights = geometry.weights.cpu()
        spread = torch.stack([1 - each.posterior.probabilities.square().sum(1) for each in models])
        # A row that clearly has no class teaches nothing about the classes.
        information = ((spread.mean(0) + 2 * off_topic) * (1 - off_topic)).cpu() / 2 + _LEAST_DOUBT
        unknown = (weights > 0) & (off_topic.cpu() < 1)
        chances = (information.sqrt() * unknown).index_fill(0, checked, 0)
        random = torch.Generator().manual_seed((geometry.seed + len(checked)) % 2**63)
        waits = torch.empty_like(chances).exponential_(generator=random) / chances
        rows = waits.argsort()[: int(chances.count_nonzero())]

        pool, earlier = rows[:_POOL], checked[sample(torch.ones_like(checked), 1, _EARLIER)]
        both, places = torch.cat([earlier, pool]).unique(return_inverse=True)
        both = both.to(off_topic.device)
        prior = sum(each.evidence.kernel(both, both) for each in models) / len(models)
        prior, n = torch.as_tensor(prior).cpu()[places][:, places], len(earlier)
        # A checked row was in doubt when it was chosen, like the pool's rows now.
        noise = prior.new_ones(n).diag() / information[pool].mean().nan_to_num(1)
        explained = prior[n:, :n] @ torch.linalg.solve(prior[:n, :n] + noise, prior[:n, n:])
        importance = (information * weights / chances)[pool]
        shuffled, answered = blind_order(rows, len(weights)), int((weights > 0).sum()) - len(rows)
        covariance = prior[n:, n:] - explained
        return cls(rows, shuffled, covariance, information[pool], importance, answered)

    @torch.autocast("cpu", enabled=False)
    def first(self, count: int, skip: Tensor) -> Tensor:
        """The next ``count`` rows but ``skip``, or all that are left. More extend the same list."""
        skipped = torch.isin(self.rows, skip)
        taken = dict.fromkeys(skipped.nonzero()[:, 0].tolist())
        first, drawn = len(taken), iter(self.shuffled.tolist())
        designed = self._designed(skipped[: len(self.covariance)])
        for turn in range(1, min(count, len(self.rows) - first) + 1):
            places = designed if (self.answered + turn) % BLIND else drawn
            taken[next(place for place in places if place not in taken)] = None
        return self.rows[list(taken)[first:]]

    def _designed(self, skipped: Tensor) -> Iterator[int]:
        covariance = self.covariance * ~skipped[:, None]
        for _ in range(min(_DESIGNED, len(covariance))):
            variance = covariance.diagonal() + 1 / self.information
            best = int((covariance.square() @ self.importance / variance).argmax())
            yield best
            shared = covariance[best].clone()
            covariance.addr_(shared, shared, alpha=-1 / float(variance[best]))
            covariance[best] = 0  # it has nothing more to tell
        yield from range(len(self.rows))


@dataclass(frozen=True, eq=False)
class LazyQueue:
    """The queue of these models, made when it is first used or pickled. Many audits need none."""

    models: Sequence[LabelModel]
    off_topic: Tensor

    @cached_property
    def _queue(self) -> Queue:
        with torch.no_grad(), no_autocast(self.off_topic.device):
            return Queue.of(self.models, self.off_topic)

    def first(self, count: int, skip: Tensor) -> Tensor:
        return self._queue.first(count, skip)

    def __reduce__(self) -> tuple[Any, ...]:
        return Queue, tuple(vars(self._queue).values())
