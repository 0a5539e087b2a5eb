"""The one place that turns a user's file into lines of text."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import count, islice

from torch_slide._core.messages import FilePath, file_error
from torch_slide.io import limits
from torch_slide.io.stored import StoredFile
from torch_slide.io.western import looks_western

_BLOCK = 2**22
_LINES_PER_REPORT = 1024
_FOREIGN = {
    b"PK\x03\x04": "a ZIP archive or a workbook",
    b"PAR1\x15": "a Parquet file",
    b"\x93NUMPY": "a NumPy file",
    b"\xd0\xcf\x11\xe0": "an old (.xls) or encrypted Excel workbook",
    b"%PDF-": "a PDF file",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"\x89HDF": "an HDF5 file",
    b"ARROW1\0": "a Feather file",
    **dict.fromkeys((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"), "a pickle, never opened"),
}
# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


class TextFile:
    """A text file, plain or compressed, whose lines can be read more than once.

    The encoding is that of the byte-order mark, else `encoding`, else UTF-8. With `guess`, Western
    text that is not UTF-8 is read as Windows-1252, and `notes` says so.
    """

    def __init__(
        self, source: FilePath | StoredFile, encoding: str | None = None, *, guess: bool = False
    ) -> None:
        self.stored = source if isinstance(source, StoredFile) else StoredFile(source)
        self.name = self.stored.name
        self.notes: list[str] = []
        self.encoding = self._find_encoding(encoding, guess)

    def lines(self) -> Iterator[str]:
        """Each line in turn, composed (NFC), with any kind of line end given as a newline."""
        with io.TextIOWrapper(self.stored.open(), self.encoding, "surrogateescape") as text:
            for number in count(1):
                try:
                    line = text.readline(limits.MAX_LINE_CHARACTERS + 1)
                except UnicodeError as error:
                    cause = f"is not valid {self.encoding} text; is it cut short?"
                    raise file_error(self.name, None, cause) from error
                if not line:
                    return
                if len(line) > limits.MAX_LINE_CHARACTERS:
                    cause = f"is longer than the limit, {limits.MAX_LINE_CHARACTERS:,} characters"
                    raise file_error(self.name, number, cause)
                if not line.isascii():
                    line = self._compose(line, number)
                if number % _LINES_PER_REPORT == 1:
                    self.stored.report(text.buffer.tell() / self.stored.size)
                # Fixed-width exports pad with NUL, and DOS tools end a file with Ctrl-Z.
                yield line.replace("\0", "").removesuffix("\x1a")

    def numbered(self, skip: int) -> Iterator[tuple[int, str]]:
        """The lines after the first `skip`, trimmed, and their numbers."""
        return islice(enumerate(map(str.strip, self.lines()), 1), skip, None)

    def _compose(self, line: str, number: int) -> str:
        if stray := _UNDECODED.search(line):
            cause = (
                f"byte 0x{ord(stray[0]) - 0xDC00:02x} is not valid {self.encoding}; save the file "
                "as UTF-8, or name its encoding, as in --encoding cp1252"
            )
            raise file_error(self.name, number, cause)
        return unicodedata.normalize("NFC", line.lstrip("\ufeff"))

    def _find_encoding(self, given: str | None, guess: bool) -> str:
        head = self.stored.head
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding
        for magic, kind in _FOREIGN.items():
            if head.startswith(magic):
                raise self.stored.error(f"is {kind}; save the data as a CSV file")
        if given is not None:
            try:
                "a".encode(given)
            except LookupError:
                raise ValueError(f"unknown encoding {given!r}; try cp1252 or utf-16") from None
            return given
        # Unmarked UTF-16 shows by the zero byte beside each ASCII character.
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
            return "utf-16-be" if even > odd else "utf-16-le"
        controls = len(re.findall(rb"[\x01-\x08\x0e-\x19]", head))
        if controls > len(head) / 50 or even + odd > len(head) * 0.8 or head[257:262] == b"ustar":
            raise self.stored.error("holds binary data of a kind that torch-slide does not read")
        if guess and not self._is_utf8() and looks_western(self._blocks()):
            self.notes.append("not UTF-8, so read as Windows-1252 (--encoding names another)")
            return "cp1252"
        return "utf-8"

    def _is_utf8(self) -> bool:
        try:
            for _ in codecs.iterdecode(self._blocks(), "utf-8"):
                pass
        except UnicodeDecodeError:
            return False
        return True

    def _blocks(self) -> Iterator[bytes]:
        with self.stored.open() as stream:
            while block := stream.read(_BLOCK):
                yield block
