"""A task with checked rows: relabel it, tune a model on the new labels, and assess that model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_slide._core.estimate import Estimate
from torch_slide._core.progress import between
from torch_slide._core.validation import require
from torch_slide.audit.checks import Answers, Checked, read_checks
from torch_slide.audit.estimates import (
    UNLIKE,
    AccuracyCurve,
    Assessment,
    Correction,
    drawn,
    on_new_rows,
    share_of,
    summary,
)
from torch_slide.audit.evidence import Evidence
from torch_slide.audit.first_search import FirstSearch, evidence_of_model, held_out_logits
from torch_slide.audit.label_model import LabelModel, off_topic
from torch_slide.audit.posterior import Logits, in_blocks, log_of, sample
from torch_slide.audit.sampling import ERROR_RATES, checker_errors, mistaken
from torch_slide.selection.extremes import ExtremeColumns
from torch_slide.selection.fitting import Result, tune
from torch_slide.selection.plan import Plan
from torch_slide.selection.task import Task
from torch_slide.solver.matrix.precision import no_autocast
from torch_slide.solver.matrix.shards import Shards

# The temperature is sought within 2 to the power of plus or minus this of the search's own.
_TEMPERATURE_RANGE = 4.0


@torch.no_grad()
def tune_with_checks(task: Task, plan: Plan, checked: Checked | None) -> Result:
    """``tune``, on the labels that a first search and the ``checked`` rows make likeliest."""
    task = task.on_able_device()
    answers = read_checks(task, checked)
    if not answers.size:
        return tune(task, plan)
    plan = replace(plan, cv=list(plan.cv)) if isinstance(plan.cv, Iterable) else plan
    with no_autocast(task.X.device):
        ordinary = ~ExtremeColumns.of(task).far(task).any(1)
        seen = task if ordinary.all() or not plan.scaling(task) else _treated(task)
        first = FirstSearch.of(seen, replace(plan, report=between(plan.report, 0, 0.2)))
        learned = CheckedTask.of(task, first.evidence(first.search(answers)), answers)
        relabelled = learned.relabelled()
    result = tune(relabelled, replace(plan, report=between(plan.report, 0.4, 1)))
    choice, settings = result.choice, result.settings
    assert choice is not None
    if len(answers.checks[0].rows) == 0:
        return result
    # The new labels were made to agree with the features, and would flatter the calibration.
    with no_autocast(task.X.device):
        heads, fitted = (
            held_out_logits(task, choice),
            ordinary if result.scale == "robust" else None,
        )
        found = learned.assess(heads, choice.settings.temperature, ordinary=fitted)
    factor = found.temperature / choice.settings.temperature
    return replace(
        result,
        settings=settings._replace(temperature=factor * settings.temperature),
        choice=choice._replace(settings=choice.settings._replace(temperature=found.temperature)),
        assessment=found,
    )


def _treated(task: Task) -> Task:
    """Without extreme cells, as the audit sees the rows. The evidence need not be linear."""
    from torch_slide.audit.inputs import features_of  # which loads scikit-learn

    in_memory = isinstance(task.X, Tensor)
    return replace(task, X=features_of(task.X, True, None)) if in_memory else task


@torch.no_grad()
def assess_predictions(y: Tensor, probabilities: Tensor, checked: Checked) -> Assessment:
    """How a finished model's ``probabilities (m, K)`` score on the true labels of these rows."""
    logs, classes = log_of(probabilities), probabilities.shape[1]
    task = Task.pose(logs, y, None, classes, None, True, Shards())
    answers, heads = read_checks(task, checked), [logs.__getitem__]
    require(len(answers.checks[0].rows) > 0, "checked must give the true class of a row or more")
    evidence = evidence_of_model(task, heads, Plan())
    return CheckedTask.of(task, evidence, answers).assess(heads, tuned=False)


@dataclass(frozen=True, eq=False)
class CheckedTask:
    """A task with its given labels, and the models of its true ones."""

    task: Task
    answers: Answers
    models: Sequence[LabelModel]  # of its one label, or of each tag
    off_topic: Tensor  # (m,): the probability that a row belongs to no class

    @classmethod
    def of(cls, task: Task, evidence: Sequence[Evidence], answers: Answers) -> "CheckedTask":
        pairs = zip(evidence, answers.checks, strict=True)
        models = [LabelModel.fit(*pair, answers.no_class) for pair in pairs]
        return cls(task, answers, models, off_topic(models, answers.no_class))

    def relabelled(self) -> Task:
        """The task with each row's likeliest label, weighted by how clear that is.

        Rows that seem to have no class leave it. Unlabelled ones stay so, unless checked.
        """
        task, in_scope = self.answers.filled_into(self.task), self.off_topic <= 0.5
        labels, leads = [], []
        weights = task.sample_weight * in_scope
        unlabelled = None if task.unlabelled is None else task.unlabelled * in_scope
        for model, counted in zip(self.models, weights > 0, strict=True):
            best, lead = model.targets()
            if len(best[counted & (lead > 0)].unique()) < 2:  # nothing would be left to tell apart
                best = model.evidence.given.clamp(min=0).index_copy(0, *model.checks)
                lead = torch.ones_like(lead)
            labels.append(best * counted)
            leads.append(lead)
        weights = weights * torch.stack(leads).to(weights)
        return replace(
            task, labels=torch.stack(labels), sample_weight=weights, unlabelled=unlabelled
        )

    def noise_rate(self) -> Estimate:
        """The share of wrong labels among the labelled rows of some class."""
        given = torch.stack([model.evidence.given for model in self.models])
        weights = self._weights() * (given >= 0).flatten().cpu()
        return summary(1 - self._right(given, weights, unlike=UNLIKE)[0])

    def assess(
        self,
        heads: Sequence[Logits],
        temperature: float = 1.0,
        *,
        tuned: bool = True,
        ordinary: Tensor | None = None,
    ) -> Assessment:
        """Judge the given labels, and held-out logits at that ``temperature``.

        ``tuned`` says that they are those of folds which have learned from the checks. The
        temperature is fitted to the ``ordinary (m,)`` rows: those with an extreme cell may be
        certain at any, and the others must not make up for it.
        """
        geometry, classes = self.models[0].evidence.geometry, self.task.classes
        blocks = [(head, block) for head in heads for block in in_blocks(geometry.rows, classes)]
        predicted = torch.cat([head(b).argmax(1) for head, b in blocks]).view(len(heads), -1)
        weights = self._weights()
        draws, right = self._right(predicted, weights, flattered=tuned)
        labels = self.answers.filled_into(self.task).counted_rows / classes
        accuracy = summary(on_new_rows(draws, weights, labels) if tuned else draws)

        if ordinary is None or not geometry.weights[ordinary].any():
            ordinary = geometry.rows >= 0
        counted = weights * ordinary.repeat(len(heads)).cpu()
        mean = float(right @ counted / counted.sum())
        some = sample(geometry.weights * (self.off_topic <= 0.5) * ordinary, classes)
        factor = _matching_factor(torch.cat([head(some) for head in heads]), mean)
        confidence = torch.cat([(factor * head(b)).softmax(1).amax(1) for head, b in blocks])
        curve = AccuracyCurve.of(confidence, right, weights)
        by_class = self._by_class(predicted[0].cpu(), right, weights) if len(heads) == 1 else ()
        return Assessment(self.noise_rate(), accuracy, curve, factor * temperature, by_class)

    def _weights(self) -> Tensor:
        """``(L m,)`` on the CPU: what each label counts for, as far as its row has a class."""
        weights = self.task.sample_weight
        if self.task.unlabelled is not None:
            weights = weights + self.task.unlabelled
        return (weights * (1 - self.off_topic)).flatten().cpu().float()

    def _right(
        self, claims: Tensor, weights: Tensor, *, unlike: float = 0.0, flattered: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Draws of the share of the labels ``claims (L, m)`` that are true, and each one's chance.

        The checks tell how often the checker would give such a label as the answer. Then the
        checker's slips are taken out, and the doubt about how rows were picked is added.
        """
        models, classes = self.models, self.task.classes
        logits = torch.cat([model.regression.held_out for model in models]).cpu()
        answers = torch.cat([model.fitted.labels for model in models]).cpu()
        rates = logits.new_tensor(ERROR_RATES)[drawn(checker_errors(logits, answers), 3)]
        rate, pairs = float(rates.median()), list(zip(models, claims, strict=True))

        def correction_of(named: Sequence[Tensor]) -> Correction:
            labels = torch.cat(list(named)).cpu()
            stated = logits.softmax(1).gather(1, labels.clamp(min=0)[:, None])[labels >= 0, 0]
            return Correction.of(mistaken(stated, rate, classes), (labels == answers)[labels >= 0])

        correction = correction_of([labels[model.fitted.rows] for model, labels in pairs])
        if flattered:
            # The head has learned from the checks, and an expert that has not is weaker than the
            # head. The accuracy lies between, so the interval takes in both.
            guesses = [m.evidence.prediction(m.fitted.rows).argmax(1) for m in models]
            correction = Correction.either(correction, correction_of(guesses))
        stated = torch.cat([model.posterior.of(labels, classes) for model, labels in pairs]).cpu()
        known = torch.cat([torch.isin(m.evidence.geometry.rows, m.checks.rows) for m in models])
        known = known.cpu()
        answered = stated.where(known, mistaken(stated, rate, classes))
        draws = _without_slips(correction.shares(answered, known, weights, unlike), rates, classes)
        for (model, labels), part in zip(pairs, weights.view(len(pairs), -1), strict=True):
            shifts = _by_beta(model, labels, part / weights.sum())
            draws += shifts[drawn(model.sampling.chances, 4)]
        right = _without_slips(correction.mean(answered), rate, classes).clamp(0, 1)
        return draws.clamp(0, 1), stated.where(known, right)

    def _by_class(
        self, predicted: Tensor, right: Tensor, weights: Tensor
    ) -> tuple[tuple[Estimate | None, Estimate | None], ...]:
        """Each class's precision and recall, with intervals as wide as its own checks leave."""
        (model,), classes = self.models, self.task.classes
        named, shares = (part.cpu() for part in model.posterior)
        rivals = shares * (named != predicted[:, None]) + 1e-9
        rivals *= (weights * (1 - right) / rivals.sum(1))[:, None]
        hits, misses = predicted.bincount(weights * right, classes), rivals.flatten()
        precisions = hits / predicted.bincount(weights, classes).clamp(min=1e-9)
        recalls = hits / (hits + named.flatten().bincount(misses, classes)).clamp(min=1e-9)
        checks = predicted[model.checks.rows.cpu()], model.checks.labels.cpu()
        columns = (
            map(share_of, values.clamp(0, 1).tolist(), labels.bincount(minlength=classes).tolist())
            for values, labels in zip((precisions, recalls), checks, strict=True)
        )
        return tuple(zip(*columns, strict=True))


def _without_slips(shares: Tensor, rate: Tensor | float, classes: int) -> Tensor:
    """The inverse of ``mistaken``."""
    return (shares - rate / (classes - 1)) / (1 - rate * classes / (classes - 1))


def _by_beta(model: LabelModel, claims: Tensor, weights: Tensor) -> Tensor:
    """``(B,)``: how the weight of the true ``claims`` changes if beta is not at its mean."""
    given, classes, sampling = model.evidence.given, model.evidence.classes, model.sampling
    claimed, kept = (model.posterior.of(labels, classes).cpu() for labels in (claims, given))
    labelled, same = (given >= 0).cpu(), (claims == given).cpu()
    shifts = []
    for factor in (sampling.betas - sampling.beta[0]).exp():  # on the odds of the given label
        moved = claimed * factor.where(same & labelled, 1) / (1 + (factor - 1) * kept * labelled)
        shifts.append((moved - claimed) @ weights)
    return torch.stack(shifts)


def _matching_factor(logits: Tensor, accuracy: float) -> float:
    """The factor on ``logits (m, K)`` with which the mean confidence is ``accuracy``."""
    power, step = 0.0, _TEMPERATURE_RANGE / 2
    while step > 0.005:
        power += step if (2**power * logits).softmax(1).amax(1).mean() < accuracy else -step
        step /= 2
    return float(2**power)
