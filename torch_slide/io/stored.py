"""The bytes of a user's file: pipes, decompression, and the limits on real size."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from torch_slide._core.messages import FilePath, file_error, gist
from torch_slide._core.progress import report
from torch_slide.io import limits

_BLOCK = 2**22
_ARCHIVES = {rb"\x1f\x8b": gzip, rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2, rb"\xfd7zXZ\0": lzma}


class StoredFile:
    """A file or a pipe, plain or compressed, that can be opened more than once.

    Attributes:
        size: Its bytes, once decompressed.
        stored_size: Its bytes as they came.
        head: The first of them, by which its kind is told.
    """

    def __init__(self, path: FilePath) -> None:
        self.name = os.fspath(path)
        self._content: bytes | None = None  # held when it cannot be read again, or only slowly
        self._archive: Any = None
        if not os.path.isfile(path) or self.name == "/dev/stdin":
            with open(path, "rb") as pipe:
                self._content = pipe.read(limits.FREE_BYTES + 1)
            if len(self._content) > limits.FREE_BYTES:
                raise self.error(
                    f"a pipe may carry {limits.FREE_BYTES >> 20} MiB; save it as a file"
                )
        self.size = os.path.getsize(path) if self._content is None else len(self._content)
        self.stored_size, self._allowed = self.size, limits.allowed_bytes(self.size)
        self.head = self._read_head()
        for magic, archive in _ARCHIVES.items():
            if re.match(magic, self.head):
                self._expand(archive)
                self.head = self._read_head()
                break

    @property
    def can_map(self) -> bool:
        """Whether the content lies on the disk as it is."""
        return self._content is None and self._archive is None

    def open(self) -> Any:
        """A binary stream of the content."""
        if self._archive is None:
            return self._open_stored()
        return self._archive.open(self.name if self._content is None else self._open_stored())

    def error(self, cause: str) -> ValueError:
        """The error for a fault in the file as a whole."""
        return file_error(self.name, None, cause)

    def check_real_size(self, size: int) -> None:
        """Refuse a container whose content takes `size` bytes, if that is past the limit."""
        if size > max(self._allowed, self.size):
            raise self.error(
                f"expands past the limit, here {self._allowed >> 20:,} MiB; "
                "if you trust it, save it without compression, as a CSV or npy file"
            )

    def zip_members(self) -> list[str]:
        """The names in a ZIP container. `zipfile` holds each member to the size checked here."""
        with self.reading("ZIP archive or workbook"), self.open() as stream:
            members = zipfile.ZipFile(stream).infolist()
        self.check_real_size(sum(member.file_size for member in members))
        return [member.filename for member in members]

    @contextmanager
    def reading(self, kind: str) -> Iterator[None]:
        """Turn whatever another library raises on a broken file into one line."""
        try:
            yield
        except (MemoryError, ImportError):
            raise
        except Exception as error:
            if str(error).startswith((f"{self.name}: ", f"{self.name}, line ")):
                raise
            cause = f"is a damaged or cut short {kind} ({gist(error)}); copy or save it again"
            raise self.error(cause) from error

    def report(self, share: float) -> None:
        """Say how much of the file has been read."""
        report(f"Reading {self.name}", share)

    def _open_stored(self) -> BinaryIO:
        return open(self.name, "rb") if self._content is None else io.BytesIO(self._content)

    def _read_head(self) -> bytes:
        with self.open() as stream:
            return stream.read(4096)

    def _expand(self, archive: Any) -> None:
        """Measure the archive before any of it is parsed, and keep its content if it is small."""
        blocks, size, limit = [], 0, 0
        try:
            with self._open_stored() as packed, archive.open(packed) as stream:
                while size <= limit and (block := stream.read(_BLOCK)):
                    size += len(block)
                    # By the part read so far, so that a long archive is refused as soon as a short.
                    limit = limits.allowed_bytes(packed.tell())
                    report(f"Unpacking {self.name}", packed.tell() / self.size)
                    if size <= limits.FREE_BYTES:
                        blocks.append(block)
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise self.error(f"the archive is damaged or cut short ({error})") from error
        if size > limit:
            raise self.error(
                f"expands past the limit, here {limit >> 20:,} MiB; "
                "if you trust it, decompress it first"
            )
        self.size = size
        if size <= limits.FREE_BYTES:
            self._content = b"".join(blocks)
        else:
            self._archive = archive
