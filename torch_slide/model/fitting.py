"""`fit_model`: from raw data to a model, with its report."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import FilePath, listing, option
from torch_slide._core.progress import report, showing_progress
from torch_slide._core.terms import ChanceWarning
from torch_slide.data.sheets import read_checked
from torch_slide.data.training import TrainingData
from torch_slide.model.evaluation import Evaluation
from torch_slide.model.model import Model
from torch_slide.model.options import Columns, Options
from torch_slide.model.outputs import check_plot
from torch_slide.model.report import (
    Report,
    describe_checks,
    describe_data,
    describe_fit,
    describe_repeats,
    describe_score,
)
from torch_slide.model.training import (
    check_folds,
    check_kernel,
    in_users_terms,
    read_training_data,
    warn_about,
    warn_of_chance,
)

if TYPE_CHECKING:
    from torch_slide.selection.fitting import Result


def fit_model(
    data: Any,
    *,
    label: Columns = None,
    labels: Any = None,
    encoder: str | None = None,
    checked: Any = None,
    test: Any = None,
    plot: FilePath | None = None,
    progress: bool = False,
    **options: Any,
) -> Model:
    """Fit a classifier on raw data, as `torch-slide fit` does. What is not given is chosen.

    Args:
        data: The path of a file or folder, or several; a benchmark set's name; a DataFrame or a
            Hugging Face `Dataset`; or, with `labels`, texts, paths of images, an array, a tensor or
            a sparse matrix.
        label: The column of the labels, by name or by number from 1. Several columns of 0 and 1
            are tags. By default it is the one named like "label" or "class", or else the last.
        labels: A label for each row, or the path of a file of them, if they come apart.
        encoder: A pretrained model that embeds the texts or images: a hub name or a folder.
            Without one, texts are read as words and pairs of words.
        checked: True labels: the path of a sheet of answers, several, or a dict from a row's
            position to its label.
        test: Data to score on, in place of held-out rows.
        plot: A picture to write (.png, .svg, .pdf or .jpg) of the margins and the search.
        progress: Show progress on standard error.
        options: Any other flag of the command, with underscores. For columns: `drop`, `numeric`,
            `categorical`, `text`, `image` and `group`. For training: `C`, `v`, `kernel`, `gamma`,
            `multi_class`, `balanced`, `folds`, `seed`, `scale` and `device`. For reading:
            `encoding`, `separator`, `decimal`, `header`, `skip`, `index_base`, `sheet`,
            `features`, `test_labels`, `test_sheet` and `test_index_base`.

    Returns:
        The model. Its `report` says what was read, and gives the held-out score.

    Raises:
        DataError: if the data cannot be read, or nothing can be learned from it.
        OptionError: if an option is invalid. Both are kinds of `ValueError`.
    """
    settled = Options.of(
        label=label, labels=labels, encoder=encoder, checked=checked, test=test, **options
    )
    check_plot(plot)
    with showing_progress(progress):
        rows, answers = read_to_fit(data, settled)
        fitted = train(rows, settled, answers)
        if plot is not None:
            fitted.draw(plot)
    return fitted.model


def read_to_fit(source: Any, options: Options) -> tuple[TrainingData, Mapping[int, Any]]:
    """The encoded rows, and the true labels of those that were checked."""
    data = read_training_data(source, options, verbatim=False)
    checked = read_checked(options.checked, data, options.reading.encoding).labels
    _give_warnings(data)
    return data, checked


@dataclass(frozen=True, eq=False)
class Fit:
    """A model, its report, and the search's result that its pictures are drawn from."""

    model: Model
    report: Report
    result: "Result"

    def draw(self, path: FilePath) -> None:
        report("Drawing", None)
        from torch_slide.model.pictures import draw_fit

        draw_fit(path, self.model.classes, self.result)


def train(data: TrainingData, options: Options, checked: Mapping[int, Any]) -> Fit:
    """Choose what the options leave open, solve on all rows, and score the model."""
    if checked or None in (options.C, options.v):
        both = f", or give both {option('C')} and {option('v')}"
        check_folds(data, "add rows" if checked else f"add rows{both}")
    check_kernel(data, options.kernel)
    # torch takes seconds to load, so a faulty file is refused first.
    report("Loading PyTorch", None)
    from torch_slide.model.held_out import HeldOut
    from torch_slide.model.solving import Training

    training = Training.of(data, options)
    repeats = training.repeats()
    _warn_of_leaked_rows(data, repeats.leaked)
    _give_warnings(data)
    with in_users_terms(data), warnings.catch_warnings():
        if not checked and not data.has_tags:  # `warn_of_chance` takes its place
            warnings.simplefilter("ignore", ChanceWarning)
        result = training.solve(checked)
    report("Scoring", None)
    model, score = training.model(result), None
    if result.choice is not None:
        held_out = HeldOut(data, result, result.choice, checked)
        model = held_out.completed(model)
        # With checks the folds are scored on mended labels, and the assessment takes their place.
        score = None if result.assessment or data.test else held_out.evaluation()
    if data.test is not None:
        predicted = model._places(model._all_scores(data.test.X))
        score = Evaluation(model.classes, data.test.y, predicted)
    if score is not None and not data.has_tags:
        warn_of_chance(data, score.given, score.right)
    _give_warnings(data)
    was_open = training.plan.kernel in ("auto", "curve")
    lines = (
        *describe_data(data),
        *describe_repeats(data, repeats.copies, repeats.originals),
        *describe_fit(data, model.parameters, result, options, was_open),
        *(describe_score(data, score) if score or not result.assessment else ()),
        *describe_checks(data, checked, result),
    )
    found = result.assessment
    summary = Report(lines, score, *((found.noise_rate, found.accuracy) if found else ()))
    return Fit(replace(model, report=summary), summary, result)


def _warn_of_leaked_rows(data: TrainingData, leaked: NDArray[np.intp]) -> None:
    """`leaked` are the test rows that repeat a training row."""
    if len(leaked) and data.test is not None and not data.test.is_training:
        rows = data.test.rows
        rows.warnings.append(
            f"{len(leaked):,} of its {len(rows.lines):,} rows are exact or near copies of training "
            f"rows ({rows.unit} {listing(rows.lines[leaked], 3)}), so the score is too high; "
            "remove them from one of the two"
        )


def _give_warnings(data: TrainingData) -> None:
    for split in filter(None, (data.train, data.test)):
        warn_about(split.rows)
