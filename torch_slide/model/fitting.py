"""`fit_model`: from raw data to a model, with its report."""

from typing import TYPE_CHECKING, Any

from torch_slide._core.messages import FilePath, option
from torch_slide._core.progress import report, showing_progress
from torch_slide.model.model import Model
from torch_slide.model.options import Columns, Options
from torch_slide.model.outputs import PLOT
from torch_slide.model.preparation import PreparedData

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
    PLOT.check(plot)
    with showing_progress(progress):
        model, result = fit_prepared(PreparedData.read(data, settled, verbatim=False))
        if plot is not None:
            from torch_slide.model.plots import draw_fit

            draw_fit(plot, model.classes, result)
    return model


def fit_prepared(prepared: PreparedData) -> tuple[Model, "Result"]:
    """The model, and the search's result. torch takes seconds to load, so faults come first."""
    if prepared.answers.labels:
        prepared.require_folds()
    elif None in (prepared.options.C, prepared.options.v):
        prepared.require_folds(f"add rows, or give both {option('C')} and {option('v')}")
    report("Loading PyTorch", None)
    from torch_slide.model.training import train

    return train(prepared)
