"""`torch-slide fit`."""

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace

from torch_slide._core.progress import report
from torch_slide.cli._common import (
    check_folds,
    check_kernel,
    check_output,
    check_plot,
    read_training_data,
)
from torch_slide.cli._fit_report import (
    Line,
    describe_checks,
    describe_data,
    describe_fit,
    describe_repeats,
    describe_score,
)
from torch_slide.cli._output import tell, warn_about
from torch_slide.cli._progress import showing_progress
from torch_slide.cli._streams import drop_unwritten_output, printable
from torch_slide.cli._warnings import in_users_terms, warn_of_chance, warn_of_leaked_rows
from torch_slide.data._training import TrainingData
from torch_slide.review.sheet import read_checked


def run(arguments: Namespace) -> None:
    _check_arguments(arguments)
    data = read_training_data(arguments)
    checked = read_checked(arguments.checked, data)
    _give_warnings(data)
    # Before the wait, so that a wrong guess about the file can be seen and stopped.
    _show(describe_data(data))
    if checked or None in (arguments.C, arguments.v):
        check_folds(data, "add rows" if checked else "add rows, or give both -C and -v")
    check_kernel(data, arguments.kernel)
    with showing_progress(arguments):
        # torch takes seconds to load, so a faulty file is refused first.
        report("Loading PyTorch", None)
        from torch_slide.cli._score import score_on_folds, score_on_test_rows, thresholds
        from torch_slide.cli._training import Training

        training = Training.of(data, arguments)
        repeats = training.repeats()
    _show(describe_repeats(data, repeats))
    warn_of_leaked_rows(data, repeats.leaked)
    _give_warnings(data)

    tell(arguments, f"Fitting on {len(data.train.y):,} rows")
    with showing_progress(arguments), in_users_terms(data):
        result = training.solve(checked)
        report("Scoring", None)
        # With checks the folds are scored on mended labels, and the assessment takes their place.
        score = None if checked else score_on_folds(result, data.train.y)
        model = replace(training.model(result), _thresholds=thresholds(result, score))
    model.save(arguments.output)
    _show([*describe_fit(model, result, arguments), ("Saved", arguments.output)])
    if data.test is not None:
        with showing_progress(arguments):
            score = score_on_test_rows(model, data.test)
    if score is not None or not checked:
        _show(describe_score(data, score))
    _show(describe_checks(data, checked, result))
    if score is not None and not data.has_tags:
        warn_of_chance(data, score.given, score.right)
    _give_warnings(data)
    if arguments.plot is not None:
        with showing_progress(arguments):
            report("Drawing", None)
            from torch_slide.cli._pictures import draw_fit

            draw_fit(arguments.plot, data.classes, result)
        _show([("Plot", arguments.plot)])


def _check_arguments(arguments: Namespace) -> None:
    if arguments.gamma is not None and arguments.kernel == "linear":
        raise ValueError("--gamma belongs to a kernel; add --kernel rbf")
    inputs = [arguments.data, arguments.labels, arguments.test, arguments.test_labels]
    check_output(arguments.output, *inputs, *arguments.checked)
    check_plot(arguments.plot, *inputs, *arguments.checked, arguments.output)


def _give_warnings(data: TrainingData) -> None:
    for split in filter(None, (data.train, data.test)):
        warn_about(split.rows)


def _show(lines: Iterable[Line]) -> None:
    """A reader who leaves early, like `head`, must not cost the user the model."""
    try:
        for title, text in lines:
            print(f"{title:<10}{printable(text)}", flush=True)
    except BrokenPipeError:
        drop_unwritten_output()
