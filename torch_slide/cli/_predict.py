"""`torch-slide predict`."""

from argparse import Namespace

from torch_slide.cli._common import read_options, tell_about, write_csv
from torch_slide.model_file import load_model


def run(arguments: Namespace) -> None:
    model = load_model(arguments.model)
    rows = model._read(arguments.data, read_options(arguments))
    scores = model._scores(model._encoder.encode(rows))
    tell_about(arguments, rows)
    columns = {"prediction": model._labels(scores)}
    if arguments.details:
        names = ["score"] if scores.ndim == 1 else [f"score {name}" for name in model.classes]
        shown = scores.reshape(len(scores), -1).round(6).T
        columns = {"line": rows.lines, **columns, **dict(zip(names, shown, strict=True))}
    write_csv(list(columns), zip(*(column.tolist() for column in columns.values()), strict=True))
