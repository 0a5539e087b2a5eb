"""Checks of the paths to write, made before any work is done."""

import os
from pathlib import Path

from torch_slide._core.messages import FilePath, OptionError, option
from torch_slide.data.sheets import refuse_to_overwrite
from torch_slide.io.sources import is_part_of

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def check_output(path: FilePath, *others: FilePath | None, may_hold_answers: bool = False) -> None:
    """Refuse a path that cannot be written, is one of `others`, or is a sheet with answers."""
    path = os.fspath(path)
    target = Path(path).resolve()
    if target.is_dir() or path.endswith(("/", os.sep)):
        raise OptionError(f"{path} is a folder; name a file to write")
    if any(other is not None and Path(other).resolve() == target for other in others):
        raise OptionError(f"{path} is also another argument and would be lost; name a new file")
    if any(other is not None and is_part_of(path, other) for other in others):
        raise OptionError(f"{path} is part of the data and would be lost; name a new file")
    if os.path.exists(path) and not os.path.isfile(path):
        return
    if not target.parent.is_dir():
        raise OptionError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not all(os.access(each, os.W_OK) for each in (target.parent, target) if each.exists()):
        raise OptionError(f"cannot write {path}: permission denied")
    if not may_hold_answers:
        refuse_to_overwrite(path)


def check_plot(path: FilePath | None, *others: FilePath | None) -> None:
    if path is not None:
        if not os.fspath(path).lower().endswith(_PICTURES):
            raise OptionError(
                f"{option('plot', os.fspath(path))}: the name must end in {', '.join(_PICTURES)}"
            )
        check_output(path, *others)


def check_export(path: FilePath) -> None:
    """By its ending, a slip in the name cannot replace a model or the data."""
    check_output(path)
    if not os.fspath(path).lower().endswith(".onnx"):
        raise OptionError(f"{os.fspath(path)}: the name of an ONNX file must end in .onnx")
