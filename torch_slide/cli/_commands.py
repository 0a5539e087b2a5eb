"""The commands that make a model or use one. Each parses, calls and prints."""

import shutil
import sys
import tempfile
from argparse import Namespace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.output import Cells, csv_text, unique_names
from torch_slide._core.progress import showing_progress
from torch_slide.cli._arguments import keywords, source_of
from torch_slide.cli._console import show, tell, tell_about
from torch_slide.data.blocks import Block
from torch_slide.data.columns import texts_of
from torch_slide.data.tags import tag_cells
from torch_slide.io.cells import TEXT, category
from torch_slide.model.abstention import lacking
from torch_slide.model.fitting import fit_prepared
from torch_slide.model.model import Model, load_model
from torch_slide.model.options import READING, Options
from torch_slide.model.outputs import MODEL, PLOT
from torch_slide.model.preparation import PreparedData
from torch_slide.model.report import describe_data

# More output than this waits on the disk.
_HELD_CHARACTERS = 2**20


def fit(arguments: Namespace) -> None:
    options, shown = Options.of(**keywords(arguments)), not arguments.quiet
    MODEL.check(arguments.output)
    PLOT.check(arguments.plot, arguments.output)
    with showing_progress(shown):
        prepared = PreparedData.read(arguments.data, options, verbatim=False)
    # Before the wait, so that a wrong guess about the file can be seen and stopped.
    show(read := list(describe_data(prepared.data)))
    with showing_progress(shown):
        model, result = fit_prepared(prepared)
    model.save(arguments.output)
    assert model.report is not None
    show([*model.report.lines[len(read) :], ("Saved", arguments.output)])
    if arguments.plot is not None:
        with showing_progress(shown):
            from torch_slide.model.plots import draw_fit

            draw_fit(arguments.plot, model.classes, result)
        show([("Plot", arguments.plot)])


def predict(arguments: Namespace) -> None:
    model = load_model(arguments.model, encoder=arguments.encoder, device=arguments.device)
    shares = {name: getattr(arguments, name) for name in ("off_topic", "abstain", "min_accuracy")}
    limits = model._limits(**shares)
    if arguments.min_accuracy and limits.confidence != np.inf and not arguments.abstain:
        reach = f"reach {arguments.min_accuracy:.1%} on the true labels"
        tell(
            arguments, f"from a confidence of {limits.confidence:.3f}, held-out predictions {reach}"
        )
    if arguments.details and model._calibration is None:
        tell(arguments, f"{arguments.model}: {lacking('probabilities')}")

    @cache
    def line_of(place: int) -> str:
        """A label alone, formatted once. -1 is undecided."""
        return csv_text(
            {"": _labels(model, np.array([place]), np.array([place < 0]))}, header=False
        )

    rows = left = 0
    # The output waits for the last row, so that a fault in a late row leaves no half a result.
    with tempfile.SpooledTemporaryFile(
        _HELD_CHARACTERS, "w+", encoding="utf-8", errors="backslashreplace", newline=""
    ) as held:
        with showing_progress(not arguments.quiet):
            blocks = model._blocks(arguments.data, _reading(arguments))
            for block in blocks:
                places, undecided = model._decide(block, limits)
                if rows and not (arguments.details or block.identifiers or model.has_tags):
                    held.write("".join(map(line_of, np.where(undecided, -1, places).tolist())))
                else:
                    columns = _columns(arguments, model, block, _labels(model, places, undecided))
                    held.write(csv_text(columns, header=not rows))
                rows, left = rows + len(undecided), left + int(undecided.sum())
        tell_about(arguments, blocks.remarks)
        if any(shares.values()):
            tell(arguments, f"left {left:,} of {rows:,} rows undecided")
        held.seek(0)
        shutil.copyfileobj(held, sys.stdout)


def evaluate(arguments: Namespace) -> None:
    second, paths = arguments.against, arguments.paths
    if second is None and len(paths) > 1 and MODEL.is_at(paths[0]):
        second, *paths = paths
    PLOT.check(arguments.plot)
    model = load_model(arguments.model, encoder=arguments.encoder, device=arguments.device)
    other = second and load_model(second, device=arguments.device)
    with showing_progress(not arguments.quiet):
        scores = model.evaluate(
            source_of(paths),
            label=arguments.label,
            checked=arguments.checked or None,
            against=other,
            **_reading(arguments),
        )
    show([("Model", arguments.model), *([("Second", second)] if second else []), *scores.lines()])
    if arguments.plot is not None:
        scores.plot(arguments.plot)
        show([("Plot", arguments.plot)])


def export(arguments: Namespace) -> None:
    model = load_model(arguments.model, encoder=arguments.encoder)
    with showing_progress(not arguments.quiet):
        model.export(arguments.output, embeddings=arguments.embeddings)
    show([("Saved", arguments.output)])


def _reading(arguments: Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if name in READING}


def _labels(model: Model, places: NDArray[np.intp], undecided: NDArray[np.bool_]) -> NDArray[Any]:
    labels = tag_cells(places > 0, model.classes) if model.has_tags else model.classes[places]
    return np.where(undecided, "", labels.astype(object))


def _columns(arguments: Namespace, model: Model, block: Block, labels: NDArray[Any]) -> Cells:
    columns = {"prediction": labels}
    if arguments.details:
        columns = (
            {"line": block.lines} | columns | _details(model, block, bool(arguments.off_topic))
        )
    # The identifiers come last, so that they move no other column.
    keys = ((name, _identifiers(cells)) for name, cells in block.identifiers.items())
    return columns | unique_names(keys, columns)


def _identifiers(cells: NDArray[Any]) -> NDArray[Any]:
    """Floats are whole numbers as a rule, with a gap among them."""
    return np.array([*map(category, texts_of(cells))], TEXT) if cells.dtype.kind == "f" else cells


def _details(model: Model, block: Block, novelty: bool) -> dict[str, NDArray[Any]]:
    scores = model._block_scores(block)
    names = ["score"] if scores.ndim == 1 else [f"score {name}" for name in model.classes]
    values = scores.reshape(len(scores), -1)
    if model._calibration is not None:
        values = np.hstack([values, model._probabilities(scores)])
        names += [f"probability {name}" for name in model.classes]
    if novelty:
        values = np.column_stack([values, model._novelties(block.X, scores)])
        names.append("novelty")
    cells = np.where(np.isnan(values), "", values.round(6).astype(object))
    return dict(zip(names, cells.T, strict=True))
