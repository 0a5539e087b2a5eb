"""The kinds of file that the product writes, and which paths each may be written to.

An output replaces only an empty file or an earlier output of its own kind, so a slip in a name
cannot destroy other work. Paths are checked before any work is done. Someone may have edited that
earlier output, so a copy of it is kept unless it is exactly what was written.
"""

import hashlib
import os
import re
import shutil
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from torch_slide._core.files import is_stream, write_atomically
from torch_slide._core.messages import DataWarning, FilePath, OptionError, warn
from torch_slide.data.sheets import refuse_to_overwrite

# Written into the metadata of the formats that have no other sign of their origin.
CREATOR = "Written by torch-slide"
# A file's mark lies within so many bytes of its start or its end.
_MARKED_BYTES = 2**20
# The checksums of this process's outputs that the record did not take, as in a read-only home.
_unrecorded: set[bytes] = set()


class Output(NamedTuple):
    """A kind of output file."""

    title: str
    mark: bytes  # a pattern that the content of such a file matches
    name: str = ""  # a pattern that its name must match
    rule: str = ""  # that pattern in words

    def is_at(self, path: FilePath) -> bool:
        """Whether the file at `path` is of this kind."""
        if not os.path.isfile(path):
            return False
        with open(path, "rb") as file:
            head = file.read(_MARKED_BYTES)
            file.seek(max(len(head), os.path.getsize(path) - _MARKED_BYTES))
            return re.search(self.mark, head + file.read(), re.DOTALL) is not None

    def check(self, path: FilePath | None, *others: FilePath | None) -> None:
        """Refuse a path that cannot be written, is one of `others`, or holds something else."""
        if path is None:
            return
        path = os.fspath(path)
        target = Path(path).resolve()
        if target.is_dir() or path.endswith(("/", os.sep)):
            raise OptionError(f"{path} is a folder; name a file to write")
        if not re.search(self.name, os.path.basename(path), re.IGNORECASE):
            raise OptionError(f"{path}: {self.rule}")
        is_shared = any(other is not None and Path(other).resolve() == target for other in others)
        if is_shared and not target.is_char_device():  # such as /dev/null
            raise OptionError(f"{path} is also another argument and would be lost; name a new file")
        if is_stream(path):
            return
        if not target.parent.is_dir():
            raise OptionError(f"cannot write {path}: the folder {target.parent} does not exist")
        if not all(os.access(each, os.W_OK) for each in (target.parent, target) if each.exists()):
            raise OptionError(f"cannot write {path}: permission denied")
        is_foreign = target.exists() and target.stat().st_size > 0 and not self.is_at(target)
        if is_foreign or self is LIST:  # a list becomes a sheet when someone fills it in
            refuse_to_overwrite(path)
        if is_foreign:
            raise OptionError(
                f"{path} is no {self.title} that torch-slide wrote, and would be lost; name a new "
                "file, or delete that one"
            )

    def write(self, path: FilePath, content: bytes) -> None:
        """Write the file. If the one that it replaces may have been edited, keep a copy of that."""
        self.check(path)  # again, since the work may have taken long
        if is_stream(path):
            write_atomically(path, content)
            return
        target, copy = Path(path), None
        earlier = target.read_bytes() if target.exists() else b""
        try:
            if earlier not in (b"", content) and not _was_written(earlier):
                names = (target.with_stem(f"{target.stem}.kept-{number}") for number in count(1))
                shutil.copy(target, copy := next(n for n in names if not os.path.lexists(n)))
            write_atomically(path, content)
        except OSError:
            if copy:  # the file is as it was
                copy.unlink(missing_ok=True)
            raise
        try:
            _record().parent.mkdir(parents=True, exist_ok=True)
            with open(_record(), "ab") as record:
                record.write(_checksum(content))
        except OSError:
            _unrecorded.add(_checksum(content))
        if copy:
            warn(f"{path} may have been edited, so a copy is kept as {copy}", DataWarning)


def _record() -> Path:
    """The checksums of all outputs. They are kept apart, since a CSV file has no place for one."""
    from platformdirs import user_state_path

    return user_state_path("torch-slide") / "checksums"


def _was_written(content: bytes) -> bool:
    checksum = _checksum(content)
    with suppress(OSError):
        return checksum in _unrecorded or checksum in _record().read_bytes()
    return False


def _checksum(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest()[:32].encode() + b"\n"


# A formatter of JSON may have sorted the keys.
MODEL = Output("model", rb'\A[^\w{\[]*\{.*"format"\s*:\s*"torch-slide model"')
ONNX = Output("export", CREATOR.encode(), r"\.onnx$", "the name of an ONNX file must end in .onnx")
PLOT = Output(
    "plot",
    CREATOR.encode(),
    r"\.(png|svg|pdf|jpe?g)$",
    "the name of a plot must end in .png, .svg, .pdf or .jpg",
)
LIST = Output(
    "list of rows",
    rb"\A\W*line,given,suggested,score\b",
    r"^(?!.*\.(xlsx?|parquet|jsonl|html)$)",
    "the list is CSV, so end its name in .csv",
)
CORRECTED_TABLE = Output(
    "corrected table",
    # Parquet; JSON Lines; and a CSV header, in which a quoted name may hold a line break.
    rb'\A(PAR1.*best_label|\{[^\n]*"best_label|([^"\n]|"[^"]*")*?best_label2*\W+confidence)',
    r"^[^.]*$|\.(csv|jsonl|parquet)$",
    "the name of a corrected table must end in .csv, .jsonl or .parquet",
)
PAGE = Output(
    "review page",
    rb"<small>torch-slide review</small>",
    r"\.html?$",
    "the name of a page must end in .html",
)
# A review adds to its sheet, and reading the sheet refuses any other file.
ANSWER_SHEET = Output("sheet", b"", r"\.csv$", "the sheet is CSV, so end its name in .csv")
