"""The commands that make a model or use one. Each parses, calls and prints."""

import shutil
import sys
import tempfile
import warnings
from argparse import Namespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.output import write_csv
from torch_slide._core.progress import showing_progress
from torch_slide.cli._arguments import keywords
from torch_slide.cli._console import check_output, check_plot, show, tell, tell_about
from torch_slide.data.columns import texts_of
from torch_slide.data.tags import tag_cells
from torch_slide.io.cells import TEXT, category
from torch_slide.model.fitting import read_to_fit, train
from torch_slide.model.model import NO_PROBABILITIES, Model, load_model
from torch_slide.model.options import Options, check_device
from torch_slide.model.predictions import Block
from torch_slide.model.report import describe_data

# More output than this waits on the disk.
_HELD_CHARACTERS = 2**20


def fit(arguments: Namespace) -> None:
    options, shown = Options.of(**keywords(arguments)), not arguments.quiet
    inputs = [*arguments.paths, arguments.labels, arguments.test, arguments.test_labels]
    check_output(arguments.output, *inputs, *arguments.checked)
    check_plot(arguments.plot, *inputs, *arguments.checked, arguments.output)
    with showing_progress(shown):
        data, checked = read_to_fit(arguments.data, options)
    # Before the wait, so that a wrong guess about the file can be seen and stopped.
    show(read := list(describe_data(data)))
    with showing_progress(shown):
        fitted = train(data, options, checked)
    fitted.model.save(arguments.output)
    show([*fitted.report.lines[len(read) :], ("Saved", arguments.output)])
    if arguments.plot is not None:
        with showing_progress(shown):
            fitted.draw(arguments.plot)
        show([("Plot", arguments.plot)])


def predict(arguments: Namespace) -> None:
    model = load_model(arguments.model, encoder=arguments.encoder, device=arguments.device)
    if arguments.device is not None:
        check_device(arguments.device)
    least = _least_confidence(arguments, model)
    if arguments.details and model._calibration is None:
        tell(arguments, f"{arguments.model}: {NO_PROBABILITIES}")
    rows = undecided = 0
    # The output waits for the last row, so that a fault in a late row leaves no half a result.
    with tempfile.SpooledTemporaryFile(
        _HELD_CHARACTERS, "w+", encoding="utf-8", errors="backslashreplace", newline=""
    ) as held:
        with showing_progress(not arguments.quiet):
            predictions = model._predictions(
                arguments.data, Options.of(**keywords(arguments)).reading
            )
            for block in predictions:
                decided = ~np.isnan(block.scores.reshape(len(block.lines), -1)[:, 0])
                if least is not None:
                    decided &= model._confidence(block.scores) >= least
                write_csv(_columns(model, block, decided, arguments.details), held, header=not rows)
                rows, undecided = rows + len(decided), undecided + int((~decided).sum())
        tell_about(arguments, predictions.remarks)
        if least is not None:
            tell(arguments, f"left {undecided:,} of {rows:,} rows undecided")
        held.seek(0)
        shutil.copyfileobj(held, sys.stdout)


def _least_confidence(arguments: Namespace, model: Model) -> float | None:
    """Below this, `--min-accuracy` leaves a row undecided."""
    if (wanted := arguments.min_accuracy) is None:
        return None
    if (thresholds := model._thresholds) is None:
        raise ValueError(
            f"{arguments.model} has no record of its accuracy, which --min-accuracy needs: it is "
            "of an older format, or had too few rows to hold some out; fit it again"
        )
    least, labels = thresholds.least_confidence(wanted), "true" if thresholds.checked else "given"
    reach = f"reach {wanted:.1%} on the {labels} labels"
    if least == np.inf:
        remedy = "check more rows" if thresholds.checked else "fit with --checked"
        warnings.warn(
            f"at no confidence do held-out predictions {reach}, so all rows are undecided; ask "
            f"for {thresholds.accuracy[-1]:.1%} or less, or {remedy}",
            stacklevel=1,
        )
        return least
    tell(arguments, f"from a confidence of {least:.3f}, held-out predictions {reach}")
    if not thresholds.checked:
        warnings.warn(
            "--min-accuracy goes by the given labels; if those err in a pattern, the accuracy on "
            "true labels is lower than asked, and only fit --checked can tell",
            stacklevel=1,
        )
    return least


def _columns(
    model: Model, block: Block, decided: NDArray[np.bool_], details: bool
) -> dict[str, NDArray[Any]]:
    """The identifiers come last, so that they move no other column."""
    places = model._places(block.scores)
    labels = tag_cells(places > 0, model.classes) if model.has_tags else model.classes[places]
    columns = {"prediction": np.where(decided, labels.astype(object), "")}
    if details:
        columns = {"line": block.lines, **columns, **_details(model, block.scores)}
    for name, cells in block.identifiers.items():
        while name in columns:
            name += " (data)"
        if cells.dtype.kind == "f":  # whole numbers, as a rule, with a gap among them
            cells = np.array([category(t) for t in texts_of(cells)], dtype=TEXT)
        columns[name] = cells
    return columns


def _details(model: Model, scores: NDArray[np.float64]) -> dict[str, NDArray[Any]]:
    names = ["score"] if scores.ndim == 1 else [f"score {name}" for name in model.classes]
    values = scores.reshape(len(scores), -1)
    if model._calibration is not None:
        values = np.hstack([values, model._probabilities(scores)])
        names += [f"probability {name}" for name in model.classes]
    cells = np.where(np.isnan(values), "", values.round(6).astype(object))
    return dict(zip(names, cells.T, strict=True))
