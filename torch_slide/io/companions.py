"""The files that a review leaves beside the data, which a folder or `*.csv` must not take in."""

import os
import re
from contextlib import suppress

# A sheet of checks is known by its header, whatever its name and its separator.
_SHEET_COLUMNS = {b"line", b"given", b"suggested", b"checked"}
_HEADER_BYTES = 4096
# What the page saves is named after its sheet.
_SAVED = re.compile(r"(.+)\.(?:corrected|model)(?:-[0-9]+)?\.(?:csv|jsonl?|parquet)")


def without_companions(files: list[str], folder: str = "") -> list[str]:
    """The files but for those of a review; or all, if there are no others."""
    return [file for file in files if not _is_companion(folder, file)] or files


def _is_companion(folder: str, file: str) -> bool:
    saved = _SAVED.fullmatch(file)
    sheets = [f"{saved[1]}.checked.csv", f"{saved[1]}.csv"] if saved else [file]
    return any(_is_sheet(folder, sheet) for sheet in sheets)


def _is_sheet(folder: str, file: str) -> bool:
    if file.lower().endswith(".csv") and os.path.isfile(path := os.path.join(folder, file)):
        with suppress(OSError), open(path, "rb") as stream:
            return _SHEET_COLUMNS.issubset(re.findall(rb"[\w ]+", stream.readline(_HEADER_BYTES)))
    return False
