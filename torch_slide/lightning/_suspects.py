"""Ranking the training samples by how likely their labels are to be wrong.

A sample's score is how far the best other class leads its label, under the refitted head. A
trained backbone learns some wrong labels, which then look right. So the scores of refits early in
the run are averaged in, as in the area under the margin (Pleiss and others, 2020).

Frozen features have seen no label, so they get the audit, which also asks each row's neighbours.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torch_slide._core.validation import require
from torch_slide.lightning._rows import UNKNOWN, Rows
from torch_slide.selection.sources import unlabelled_mask
from torch_slide.solver.matrix.shards import Shards

if TYPE_CHECKING:
    import pandas as pd

BLOCK = 8192  # rows that are scored at once


class Leads(NamedTuple):
    """One refit's view of this process's samples, on the CPU and in the order of ``row``."""

    row: Tensor
    given: Tensor
    rival: Tensor  # the best other class
    lead: Tensor  # its score less the label's
    tag: Tensor | None  # for multi-label targets, the sample's most doubtful one


def leads_of(rows: Rows, scorer: Callable[[Tensor], Tensor], dtype: torch.dtype) -> Leads:
    """By the ``scorer`` of features of this type."""
    features, parts = rows.features, []
    for block in torch.arange(len(features), device=features.device).split(BLOCK):
        scores = scorer(features.index_select(0, block).to(dtype)).float()
        parts.append(_leads(scores, rows.targets[block], rows.weights[block]))
    given, rival, lead, tag = (torch.cat(column).cpu() for column in zip(*parts, strict=True))
    return _by_sample(
        Leads(rows.samples, given, rival, lead, tag if rows.targets.dim() > 1 else None)
    )


def _audited(rows: Rows, outputs: int) -> Leads:
    """With the audit's suspicion as the lead."""
    from torch_slide.audit import audit_labels

    missing = unlabelled_mask(rows.targets, outputs, Shards())
    given = rows.targets.long().clamp(min=0)
    given = given if missing is None else given.masked_fill(missing, -1)
    audit = audit_labels(rows.features, given, unlabelled=-1, sample_weight=rows.weights)
    lead = torch.tensor(audit.suspicion).masked_fill((given < 0) | (rows.weights == 0), -torch.inf)
    # Not audit.labels, which keeps the label of a suspect that is no clear case.
    rival = given.index_put((torch.tensor(audit.rows),), torch.tensor(audit.suggested))
    return _by_sample(Leads(rows.samples, given, rival, lead, None))


def _by_sample(leads: Leads) -> Leads:
    """A sample of several rows, such as a sentence's tokens, counts by its worst."""
    order = leads.lead.argsort(descending=True)
    order = order[leads.row[order].argsort(stable=True)]
    order = order[leads.lead[order] > -torch.inf]
    kept = order[leads.row[order].diff(prepend=order.new_full((1,), UNKNOWN - 1)) != 0]
    return Leads._make(None if column is None else column[kept] for column in leads)


def _leads(scores: Tensor, targets: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    """The given labels, rivals, leads and tags. The lead is -inf where there is no label."""
    if targets.dim() > 1 or scores.shape[1] == 1:
        given = (targets > 0).long().reshape(scores.shape)
        leads = (scores * (1 - 2 * given)).masked_fill(
            weights.reshape(scores.shape) == 0, -torch.inf
        )
        lead, tag = leads.max(1)
        given = given.gather(1, tag[:, None])[:, 0]
        return given, 1 - given, lead, tag
    given = targets.long().clamp(min=0)
    best, rival = scores.scatter(1, given[:, None], -torch.inf).max(1)
    lead = best - scores.gather(1, given[:, None])[:, 0]
    return given, rival, lead.masked_fill((targets < 0) | (weights == 0), -torch.inf), given


class Ranking:
    """What the refits of one run have shown."""

    def __init__(self) -> None:
        self.earlier: list[Leads] = []
        self.latest: Leads | None = None
        # Frozen features and their head's number of outputs, until the table is asked for.
        self.to_audit: tuple[Rows, int] | None = None
        self.shards: list[dict[str, Tensor]] | None = None  # each process's columns, at the end

    def keep_latest(self) -> None:
        if self.latest is not None:
            self.earlier.append(self.latest)

    def gather(self, processes: int) -> None:
        """At the end of the run, on every process. Afterwards any of them can give the table."""
        self.shards = [] if self.to_audit else [self._columns()] * processes
        if processes > 1:
            dist.all_gather_object(self.shards, self.shards[0])

    def table(self) -> "pd.DataFrame":
        import pandas as pd

        require(
            self.shards is not None,
            "suspects() needs a trainer.fit that has ended in this process: it is not in a "
            'checkpoint, and under "ddp_spawn" it stays in the workers, so use strategy="ddp"',
        )
        if self.to_audit is not None:
            self.latest, self.to_audit = _audited(*self.to_audit), None
            self.gather(1)
        columns = [{name: c.numpy() for name, c in shard.items()} for shard in self.shards or ()]
        table = pd.concat(map(pd.DataFrame, columns))
        require(
            bool((table["row"] != UNKNOWN).all()),
            "the head's rows cannot be traced to samples: keep the batch as the first dimension "
            "of the head's input, and with several processes use a map-style data set",
        )
        table = table.sort_values("score", ascending=False, kind="stable")
        return table.drop_duplicates("row").reset_index(drop=True)

    def _columns(self) -> dict[str, Tensor]:
        last = self.latest
        assert last is not None
        refits = [*(leads for leads in self.earlier if torch.equal(leads.row, last.row)), last]
        leads = torch.stack([refit.lead for refit in refits])
        # Leads grow as the network memorises, and the late refits must not outvote the early.
        sizes = leads.abs().mean(1, keepdim=True).clamp(min=torch.finfo(leads.dtype).eps)
        leads = leads * (sizes[-1] / sizes)
        score, worst = leads.mean(0), leads.argmax(0, keepdim=True)

        def at_worst(name: str) -> Tensor:
            return torch.stack([getattr(refit, name) for refit in refits]).gather(0, worst)[0]

        given = at_worst("given")
        suggested = torch.where(score > 0, at_worst("rival"), given)
        tag = {} if last.tag is None else {"tag": at_worst("tag")}
        return {"row": last.row, **tag, "given": given, "suggested": suggested, "score": score}
