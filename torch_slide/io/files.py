"""A user's file as bytes or as text, decompressed and within the limits on size."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any

from torch_slide._core.messages import DataError, FilePath, OptionError, file_error, gist, option
from torch_slide._core.progress import report
from torch_slide.io import limits

_BLOCK = 2**22
_CHUNK = 2**16
_ARCHIVES = {rb"\x1f\x8b": gzip, rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2, rb"\xfd7zXZ\0": lzma}
# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}


class File:
    """A file or a pipe, plain or compressed, that can be read more than once.

    Attributes:
        size: Its bytes, once decompressed.
        stored_size: Its bytes as they came.
        head: Its first bytes.
        encoding: That of its byte-order mark, else the given one, else UTF-8.
    """

    def __init__(self, path: FilePath, encoding: str | None = None) -> None:
        self.name = os.fspath(path)
        self._content: bytes | None = None  # held when it cannot be read again, or only slowly
        self._archive: Any = None
        if not os.path.isfile(path) or self.name == "/dev/stdin":
            with open(path, "rb") as pipe:
                self._content = pipe.read(limits.FREE_BYTES + 1)
            if len(self._content) > limits.FREE_BYTES:
                most = limits.FREE_BYTES >> 20
                raise self.error(f"a pipe may carry {most} MiB; save it as a file")
        self.size = os.path.getsize(path) if self._content is None else len(self._content)
        self.stored_size, self.head = self.size, self._read_head()
        if archive := next((a for magic, a in _ARCHIVES.items() if re.match(magic, self.head)), 0):
            self._expand(archive)
            self.head = self._read_head()
        marked = (name for marks, name in _MARKS.items() if self.head.startswith(marks))
        self.encoding = next(marked, encoding or "utf-8")

    @property
    def can_map(self) -> bool:
        """Whether the content lies on the disk as it is."""
        return self._content is None and self._archive is None

    def open(self) -> Any:
        """A binary stream of the content."""
        source = self.name if self._content is None else io.BytesIO(self._content)
        if self._archive is not None:
            return self._archive.open(source)
        return open(source, "rb") if isinstance(source, str) else source

    def start(self) -> str:
        """The first text, to tell the format by. Bytes that cannot be decoded are replaced."""
        with self._open_text("replace") as text:
            return text.read(_CHUNK).lstrip("\ufeff")

    def text(self) -> str:
        """All of the text, however long its lines are."""
        return "".join(self._chunks(self.size + 1))

    def lines(self, skip: int = 0) -> Iterator[str]:
        """The lines after the first `skip`, each with its newline."""
        chunks = self._chunks(limits.MAX_LINE_CHARACTERS)
        return islice(chain.from_iterable(map(io.StringIO, chunks)), skip, None)

    def numbered(self, skip: int) -> Iterator[tuple[int, str]]:
        """The lines after the first `skip`, trimmed, and their numbers."""
        return enumerate(map(str.strip, self.lines(skip)), skip + 1)

    def error(self, cause: str, line: int | None = None) -> DataError:
        """The error for a fault in the file, or in one of its lines."""
        return file_error(self.name, line, cause)

    def check_real_size(self, size: int) -> None:
        """Refuse a container whose content takes `size` bytes, if that is past the limit."""
        if size > self.size and size > (allowed := limits.allowed_bytes(self.stored_size)):
            raise self.error(
                f"expands past the limit, here {allowed >> 20:,} MiB; "
                "if you trust it, save it without compression, as a CSV or npy file"
            )

    def zip_members(self) -> list[str]:
        """The names in a ZIP container. `zipfile` holds each member to the size checked here."""
        if not self.head.startswith(b"PK\x03\x04"):
            return []
        with self.reading("ZIP archive or workbook"), self.open() as stream:
            members = zipfile.ZipFile(stream).infolist()
        self.check_real_size(sum(member.file_size for member in members))
        return [member.filename for member in members]

    @contextmanager
    def reading(self, kind: str) -> Iterator[None]:
        """Turn whatever another library raises on a broken file into one line."""
        try:
            yield
        except (MemoryError, ImportError, DataError, OptionError):
            raise
        except Exception as error:
            cause = f"is a damaged or cut short {kind} ({gist(error)}); copy or save it again"
            raise self.error(cause) from error

    def report(self, share: float) -> None:
        """Say how much of the file has been read."""
        report(f"Reading {self.name}", share)

    def _open_text(self, errors: str) -> Any:
        return io.TextIOWrapper(self.open(), self.encoding, errors)

    def _chunks(self, longest: int) -> Iterator[str]:
        """Runs of whole lines, composed (NFC), with every kind of line end as a newline."""
        line = 1
        with self.reading(f"{self.encoding} text"), self._open_text("surrogateescape") as text:
            while chunk := text.read(_CHUNK) + text.readline(longest + 1):
                if len(chunk) > longest:
                    for number, each in enumerate(chunk.split("\n"), line):
                        if len(each) >= longest:
                            cause = f"is longer than the limit, {longest:,} characters"
                            raise self.error(cause, number)
                if not chunk.isascii():
                    try:
                        chunk.encode()  # fails at a byte that was escaped
                    except UnicodeEncodeError as stray:
                        raise self.error(
                            f"byte 0x{ord(chunk[stray.start]) & 0xFF:02x} is not valid "
                            f"{self.encoding}; save the file as UTF-8, or name its encoding, as in "
                            f"{option('encoding', 'cp1252')}",
                            line + chunk.count("\n", 0, stray.start),
                        ) from None
                    chunk = unicodedata.normalize("NFC", chunk.replace("\ufeff", ""))
                if line > 1:
                    self.report(text.buffer.tell() / self.size)
                line += chunk.count("\n")
                if self.head.startswith(b"```"):  # copied from Markdown with its fences
                    chunk = re.sub(r"(?m)\A```\w*$|^```\s*\Z", "", chunk)
                # Fixed-width exports pad with NUL, and DOS tools end a file with Ctrl-Z.
                yield chunk.replace("\0", "").removesuffix("\x1a")

    def _read_head(self) -> bytes:
        with self.open() as stream:
            return stream.read(4096)

    def _expand(self, archive: Any) -> None:
        """Measure the archive before any of it is parsed, and keep its content if it is small."""
        blocks, size, limit = [], 0, 0
        try:
            with self.open() as packed, archive.open(packed) as stream:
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
