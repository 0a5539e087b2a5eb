"""Text with one row a line: a label, a space and a sentence, as in SST-2; or the sentence alone."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from torch_slide.data._ngrams import words_per_text
from torch_slide.io.cells import LABEL_NAMES, TEXT, is_number, name_key
from torch_slide.io.csv import head_lines
from torch_slide.io.layout import Hints, usual_width
from torch_slide.io.options import ReadOptions
from torch_slide.io.records import head_records
from torch_slide.io.rows import Table, in_blocks, line_cells
from torch_slide.io.text import TextFile

_LABELLED = re.compile(r"\s*([^\s,;|\"]+)(?:[ \xa0]+(.*?))?\s*")
_FASTTEXT = re.compile(r"(?<!\S)__label__([^\s,]+(?:,[^\s,]+)*),?")
# Of a table's lines, at least this share split alike; of sentences, far fewer.
_ALIKE = 0.8
# Words that open the lines are labels if each opens this many, on average.
_LINES_PER_LABEL = 4
# The least words that a sentence has on average.
_WORDS = 3


def parse_sentences(file: TextFile, options: ReadOptions, hints: Hints) -> Iterator[Table] | None:
    """The file's rows, or None if it is not of this kind."""
    head = [line for line in head_lines(islice(file.lines(), options.skip, None)) if line.strip()]
    rows = file.numbered(options.skip)
    filled = (row for row in rows if row[1])
    cells: Iterator[tuple[Any, ...]]
    if _is_fasttext(head):
        has_tags = any(len(_FASTTEXT.findall(line)) > 1 for _, line in file.numbered(options.skip))
        cells = ((number, *_split_fasttext(line, has_tags)) for number, line in filled)
        return _tables(file, cells, ["label", "text"], hints)
    if not head or "\t" in head[0] or _has_known_header(head[0], hints):
        return None
    first = head[0].split()
    is_header = len(first) == 2 and first[0].lower() in LABEL_NAMES and options.header is not False
    if _are_labelled(head[is_header:], hints):
        cells = ((n, *line.split(None, 1), "")[:3] for n, line in islice(filled, is_header, None))
        return _tables(file, cells, first if is_header else ["label", "text"], hints)
    if options.header or not hints.only_text or _is_table(head, hints):
        return None
    return _tables(file, rows if hints.every_row else filled, None, hints)


def _tables(
    file: TextFile, rows: Iterable[tuple[Any, ...]], header: list[str] | None, hints: Hints
) -> Iterator[Table]:
    """`rows` hold a line's number and then its cells."""
    note = "each line is a label and a text" if header else "each line is a text"
    for block in in_blocks(rows, line_cells, hints.block_cells):
        lines, *cells = zip(*block, strict=True)
        columns = [np.array([cell.strip() for cell in column], dtype=TEXT) for column in cells]
        numbers = np.array(lines, dtype=np.int64)
        yield Table(name=file.name, lines=numbers, notes=[note], columns=columns, header=header)


def _is_fasttext(head: list[str]) -> bool:
    """With one label a line and a tab or a comma after it, the file is a table like any other."""
    labelled = [line for line in head if _FASTTEXT.search(line)]
    is_table = all(re.match(r"__label__[^\s,;]+[\t,;]", line) for line in labelled)
    is_ragged = len({len(_FASTTEXT.findall(line)) for line in labelled}) > 1
    return 2 * len(labelled) > len(head) and (is_ragged or not is_table)


def _split_fasttext(line: str, as_list: bool) -> tuple[str, str]:
    labels = _FASTTEXT.findall(line)
    cell = json.dumps(labels, ensure_ascii=False) if as_list else "".join(labels)
    return cell, _FASTTEXT.sub("", line)


def _has_known_header(line: str, hints: Hints) -> bool:
    cells = {name_key(cell.strip(' "')) for cell in re.split("[,;|]", line.strip())}
    return bool(cells.intersection(hints.names))


def _are_labelled(lines: list[str], hints: Hints) -> bool:
    rows = [row for line in lines if (row := _LABELLED.fullmatch(line))]
    if (
        not rows
        or len(rows) < len(lines)
        or words_per_text([row[2] or "" for row in rows]) < _WORDS
    ):
        return False
    words = {row[1] for row in rows}
    is_few = len(rows) >= _LINES_PER_LABEL * len(words)
    if hints.only_text:  # sentences to predict may all open alike, and a few with a label's word
        is_telling = is_few or len(words) > 1 or all(map(is_number, words))
        return is_telling and words <= set(hints.labels)
    return (is_few or all(map(is_number, words))) and not any(_splits(lines, s) for s in ",;|\t ")


def _is_table(lines: list[str], hints: Hints) -> bool:
    """Whether lines to predict have the training file's columns, with or without the label."""
    rows = head_records(lines, ",", 1)
    if all(len(row.cells) == 1 for row in rows) and any("\n" in row.cells[0] for row in rows):
        return True  # one column of a CSV file, in which a quoted text goes over several lines
    return any(
        _splits(lines, separator) and usual_width(head_records(lines, separator, 1)) in widths
        for separator, widths in [("\t", range(2, hints.width + 1))]
        + [(each, (hints.width - 1, hints.width)) for each in ",;|" if f"{each} " not in lines[0]]
    )


def _splits(lines: list[str], separator: str) -> bool:
    head = head_records(lines, separator, 1)
    width = usual_width(head)
    return width > 1 and sum(len(record.cells) == width for record in head) >= _ALIKE * len(head)
