"""`torch-slide audit`."""

from argparse import Namespace

from torch_slide.cli._common import (
    check_device,
    check_folds,
    check_plot,
    read_training_data,
    tell,
    tell_about,
    write_csv,
)
from torch_slide.data._filling import filled, medians


def run(arguments: Namespace) -> None:
    check_plot(arguments.plot, arguments.data)
    data = read_training_data(arguments)
    train = data.train
    tell_about(arguments, train.rows)
    check_folds(data, "add rows")

    # torch takes seconds to load, so a faulty file is refused first.
    from torch_slide.audit import audit_labels

    check_device(arguments.device)
    audit = audit_labels(
        filled(train.X, medians(train.X)),
        train.y,
        C=arguments.C,
        v=arguments.v,
        cv=arguments.folds,
        scale=arguments.scale,
        seed=arguments.seed,
        device=arguments.device,
        progress=not arguments.quiet,
    )
    share = f"{len(audit):,} of {len(train.y):,} rows are suspect"
    tell(arguments, f"{share}, worst first (C = {audit.C:.4g}, v = {audit.v:.4g})")
    if arguments.plot is not None:
        from torch_slide.cli._pictures import draw_audit

        draw_audit(arguments.plot, audit)
    columns = {
        "line": train.rows.lines[audit.rows],
        "given": data.classes[audit.given],
        "suggested": data.classes[audit.suggested],
        "score": audit.score.round(4),
    }
    shown = (column[: arguments.top].tolist() for column in columns.values())
    write_csv(list(columns), zip(*shown, strict=True))
