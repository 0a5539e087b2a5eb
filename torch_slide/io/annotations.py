"""Labels inside a structure: objects in a cell, and the exports of annotation tools.

Label Studio, Prodigy, Argilla and doccano store the answers as objects, beside suggestions,
verdicts and timings. Here each question becomes one column of plain labels, and the rest is marked
as unused, since it would give the labels away and new rows do not have it.
"""

import json
import re
from ast import literal_eval
from collections import Counter, defaultdict
from contextlib import suppress
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import listing, option, quote
from torch_slide.io.cells import LABEL_NAMES, TEXT, category, cell_text, name_key
from torch_slide.io.options import Hints
from torch_slide.io.rows import ROW_NUMBERS, Table

Columns = dict[str, NDArray[Any]]

# The keys under which an object holds its labels, the likeliest first.
_VALUE_KEYS = ("choices", "taxonomy", "rating", "result", "value", "labels", "label", "name")
_ANNOTATOR_KEYS = ("completed_by", "user_id", "user")
_MOST_QUESTIONS = 100  # each is a column
_REJECTED = ("reject", "rejected", "ignore", "discarded", "draft")
_VERDICTS = {"", "accept", "submitted", "validated", "completed", "edited", "default", "pending"}
# The objects in which Label Studio and Argilla keep a row's inputs.
_INPUT = re.compile(r"(?:data|fields)\.(.+)")
# A column of answers, and the question's name in it.
_ANSWERS = re.compile(r"(annotations?|accept)|(.+)\.responses|responses\.([^.]+)")


class _Export(NamedTuple):
    """One layout of an annotation tool. Columns are given as regular expressions."""

    tool: str
    signs: tuple[str, ...]  # it has a column for each of these
    records: str  # the tool's own columns
    verdict: str = ""  # the column that says whether a row's answer stands

    @property
    def reason(self) -> str:
        return f"kept by {self.tool}"


_EXPORTS = (
    _Export("Label Studio", (r"data\..+", "annotations"), r"(?!data\.).*"),
    _Export(
        "Label Studio",
        ("annotation_id", "lead_time"),
        "_data_.+|annotation_id|annotator|agreement|lead_time|created_at|updated_at",
    ),
    _Export(
        "Prodigy",
        ("answer", "label|accept"),
        r"_.*|answer|options|config\..*|(meta\.)?(score|pattern)",
        "answer",
    ),
    _Export("Argilla", (r"fields\..+", r"responses\..+"), r"(?!fields\.).*", "status"),
    _Export(
        "Argilla",
        (r".+\.responses(\.status)?|.+-suggestion-metadata.*",),
        r"_.*|status|external_id|.+\.responses\..+|.+[.-]suggestion([.-].+)?",
        "status",
    ),
    _Export(
        "Argilla",
        ("annotation", "status"),
        r"status|prediction|.+_agent|multi_label|explanation|event_timestamp|metrics(\..+)?",
        "status",
    ),
    _Export("doccano", ("id", "Comments|annotation_approver"), "Comments|annotation_approver"),
)


def may_hold_labels(name: str, hints: Hints) -> bool:
    """Whether a column's name says that it holds labels or annotations."""
    return _is_label(name, hints) or bool(_ANSWERS.fullmatch(name))


def unpack_annotations(table: Table, hints: Hints) -> Table:
    """The table with plain labels in place of objects: one label, a JSON list, or '' for none."""
    if table.header is None or len({*table.header}) < len(table.header) or not len(table.lines):
        return table
    columns = dict(zip(table.header, table.columns, strict=True))
    unused = {table.header[place]: reason for place, reason in table.unused.items()}
    export = next((each for each in _EXPORTS if _matches(each, columns, hints)), None)
    if export:
        own = (name for name in columns if re.fullmatch(export.records, name))
        unused |= dict.fromkeys(own, export.reason) | {"id": ROW_NUMBERS}
    questions = []
    if export or not (hints.every_row and hints.names):  # a model's labels are not needed
        # Choices under any name are labels, unless something says that another column has those.
        is_open = not hints.label and not any(_is_label(name, hints) for name in columns)
        questions += _from_fields(columns, unused, is_open or bool(export), hints)
        questions += _from_objects(columns, unused, export, is_open, hints)
    if export:
        questions = questions or _bare_questions(table, columns, unused, hints)
        _apply(export, columns, unused, questions, hints)
    named = [name for name in questions if _is_label(name, hints)]
    label = next(iter(named if named or hints.label else questions), None)
    if export and label and questions[1:] and not hints.names:
        table.warnings.append(
            f"has answers to the questions {listing(map(quote, questions))}, and "
            f"{quote(label)} was taken for the labels; {option('label')} names another"
        )
    places = {name: place for place, name in enumerate(columns)}
    unused = {name: why for name, why in unused.items() if name in places and name != label}
    return replace(
        table,
        header=_plain_names(list(columns), export is not None, hints),
        columns=list(columns.values()),
        unused={places[name]: reason for name, reason in unused.items()},
        categorical={places[n] for j in table.categorical if (n := table.header[j]) in places},
        label_column=table.label_column if label is None else places[label],
    )


def _is_label(name: str, hints: Hints) -> bool:
    key = name_key(name)
    return key == name_key(hints.label) if hints.label else key in (*LABEL_NAMES, "tags")


def _texts(cells: NDArray[Any]) -> list[str]:
    return cells.tolist() if cells.dtype == TEXT else list(map(cell_text, cells))


def _matches(export: _Export, columns: Columns, hints: Hints) -> bool:
    if not all(any(map(re.compile(sign).fullmatch, columns)) for sign in export.signs):
        return False
    if export.verdict not in columns:
        return True
    verdicts = {text.lower() for text in _texts(columns[export.verdict])}
    return verdicts <= {*_VERDICTS, *_REJECTED} and not _is_label(export.verdict, hints)


def _apply(
    export: _Export, columns: Columns, unused: dict[str, str], questions: list[str], hints: Hints
) -> None:
    """Blank the rejected answers, and keep all but the inputs from becoming features."""
    unused |= dict.fromkeys(questions, "answers to another question")
    # Label Studio keeps the labels that the tasks were imported with, under the question's name.
    unused |= {f"data.{name}": export.reason for name in questions}
    for name in questions if export.verdict in columns else ():
        columns[name] = _without_rejected(columns[name], columns[export.verdict], hints)
    if any(map(_INPUT.fullmatch, columns)):
        # Written out again with plain names, these columns would pass for inputs.
        for name in list(columns):
            if unused.get(name) == export.reason and not hints.count_names([name]):
                del columns[name]


def _plain_names(names: list[str], is_export: bool, hints: Hints) -> list[str]:
    """`text` for `data.text`, also in tasks to predict, which have no annotations to show it."""
    plain = {name: found[1] for name in names if (found := _INPUT.fullmatch(name))}
    if hints.count_names(plain) or not (is_export or hints.count_names(plain.values())):
        return names
    return [name if plain.get(name, name) in names else plain[name] for name in names]


def _from_fields(
    columns: Columns, unused: dict[str, str], is_open: bool, hints: Hints
) -> list[str]:
    """Join labels that were read as a field of an object, such as `label.name`, to bare ones."""
    questions = []
    fields = [name.rpartition(".") for name in columns if name.endswith(_VALUE_KEYS)]
    for stem, _, key in fields:
        name, is_known = f"{stem}.{key}", hints.count_names([f"{stem}.{key}"])
        is_label = _is_label(stem, hints) and (is_open or stem in columns or bool(hints.label))
        is_answer = key in _VALUE_KEYS if is_label else key == "choices" and is_open
        if stem and is_answer and stem not in questions and name not in unused and not is_known:
            inner = _texts(columns.pop(name))
            bare = _texts(columns[stem]) if stem in columns else inner
            columns[stem] = _cells([_parsed(a or b) for a, b in zip(inner, bare, strict=True)])
            unused |= {other: "part of the labels" for other in columns if f"{stem}." in other}
            questions.append(stem)
    return questions


def _from_objects(
    columns: Columns, unused: dict[str, str], export: _Export | None, is_open: bool, hints: Hints
) -> list[str]:
    """Replace each column of answers by one of plain labels for each of its questions."""
    questions, names = list[str](), list(columns)
    for name in names:
        if answers := export and _ANSWERS.fullmatch(name):
            question, values = answers[answers.lastindex or 0], _answers(columns, name)
        elif _is_label(name, hints) or (export and name not in unused):
            question, values = name, _objects(columns[name], "{", "[{")
            values = values if export else list(map(_with_usual_key, values))
        elif is_open and name in (names[0], names[-1]):
            question, values = name, _objects(columns[name], '{"choices"', "{'choices'")
        else:
            continue
        found = {key: _cells(each) for key, each in _by_question(question, values).items()}
        if found := {key: cells for key, cells in found.items() if answers or (cells != "").any()}:
            del columns[name]
            columns |= found
            questions += found
        elif export and any(isinstance(each, list) for each in values):
            unused[name] = "spans or regions"
    return questions


def _bare_questions(
    table: Table, columns: Columns, unused: dict[str, str], hints: Hints
) -> list[str]:
    """In an export of bare answers: the columns named like labels, or that repeat as labels do."""
    names = list(columns)
    free = [name for name in names if name not in unused and columns[name].ndim == 1]
    counts = {name: len({*_texts(columns[name])} - {""}) for name in free}
    repeating = [name for name in free if 1 < counts[name] <= len(columns[name]) / 4]
    # Label Studio's JSON-MIN has the inputs, `id`, the answers and `annotator`, in that order.
    is_ordered = "id" in names[1:] and "annotator" in names[names.index("id") :]
    answers = [name for name in repeating if is_ordered and name in names[names.index("id") :]]
    named = [name for name in free if _is_label(name, hints)][:1]
    if named or answers or hints.label:
        return list(dict.fromkeys(named + answers))
    if repeating[1:] and not hints.names:
        table.warnings.append(
            f"does not say which of {listing(map(quote, repeating))} are answers; name the labels "
            f"with {option('label')}, and other answers with {option('drop')}"
        )
    return [] if repeating[1:] else repeating


def _objects(cells: NDArray[Any], *starts: str) -> list[Any]:
    """The parsed cells, if any is an object that begins in one of these ways; else none."""
    if cells.dtype != TEXT or not any(np.strings.startswith(cells, s).any() for s in starts):
        return []
    values = list(map(_parsed, cells.tolist()))
    return values if any(map(_has_objects, values)) else []


def _with_usual_key(value: Any) -> Any:
    """An object whose only text or list is under a key of its own, with that as its `value`."""
    if isinstance(value, list):
        return list(map(_with_usual_key, value))
    if not isinstance(value, dict) or any(key in value for key in _VALUE_KEYS):
        return value
    words = [
        each for each in value.values() if isinstance(each, str | list) and _share(each) is None
    ]
    return value | {"value": words[0]} if len(words) == 1 else value


def _answers(columns: Columns, name: str) -> list[Any]:
    """The parsed cells. Argilla may list the annotators' answers, and their states beside them."""
    answers = list(map(_parsed, _texts(columns[name])))
    if not name.endswith(".responses"):
        return [each or None for each in answers] if name == "annotations" else answers
    states = _texts(columns.get(f"{name}.status", np.full(len(answers), "", TEXT)))
    return [
        [
            {"value": value, "status": state, "user": number}
            for number, (value, state) in enumerate(zip_longest(values, _parsed(text) or ()))
        ]
        if isinstance(values, list) and values
        else None
        for values, text in zip(answers, states, strict=True)
    ]


def _by_question(name: str, rows: list[Any]) -> dict[str, list[Any]]:
    """Label Studio's annotations, each of which may answer several questions, sorted by those."""
    found: dict[str, list[Any]] = defaultdict(lambda: [None] * len(rows))
    for row, annotations in enumerate(rows):
        for number, each in enumerate(annotations if isinstance(annotations, list) else ()):
            results = each.get("result") if isinstance(each, dict) else None
            for result in results if isinstance(results, list) else ():
                if isinstance(result, dict) and _labels(result) is not None:
                    question = cell_text(result.get("from_name", name))
                    if question not in found and len(found) == _MOST_QUESTIONS:
                        continue
                    answers = found[question]
                    vote = each | {"result": result, "completed_by": number}
                    answers[row] = [*(answers[row] or ()), vote]
    return found or {name: rows}


def _without_rejected(cells: NDArray[Any], verdicts: NDArray[Any], hints: Hints) -> NDArray[Any]:
    """A rejected suggestion is no label, unless one class is all that was ever suggested."""
    labels = _texts(cells)
    opposites = {f"not {label}" for label in labels if label}
    is_binary = opposites <= {*hints.labels} if hints.labels else len(opposites) == 1

    def label_of(label: str, verdict: str) -> str:
        if label and verdict == "reject" and is_binary:
            return f"not {label}"
        return "" if verdict.lower() in _REJECTED else label

    return np.array(list(map(label_of, labels, _texts(verdicts))), dtype=TEXT)


def _parsed(text: str) -> Any:
    """The object or list that JSON or Python printed in a cell; else its text, or None."""
    for parse in (json.loads, literal_eval) if text.startswith(("{", "[")) else ():
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            if isinstance(value := parse(text), dict | list):
                return value
    return text or None


def _has_objects(value: Any) -> bool:
    items = value if isinstance(value, list) else [value]
    return any(isinstance(item, dict) and item for item in items)


def _labels(value: Any) -> list[str] | None:
    """The labels that a value stands for, or None if it is no answer."""
    if isinstance(value, list):
        if _has_objects(value):
            return _agreed([each for each in value if isinstance(each, dict)])
        # An inner list is a path in a taxonomy.
        return ["/".join(map(str, each)) if isinstance(each, list) else str(each) for each in value]
    if not isinstance(value, dict):
        return None if value is None else [str(value)]
    verdict = str(value.get("status", value.get("answer"))).lower()
    if verdict in _REJECTED or value.get("was_cancelled") or "start" in value:  # the last, a span
        return None
    if key := next((key for key in _VALUE_KEYS if key in value), None):
        return _labels(value[key])
    # Each class with a flag or a probability.
    shares = {name: _share(share) for name, share in value.items()}
    return None if None in shares.values() else _likely(shares)


def _agreed(answers: list[dict[str, Any]]) -> list[str] | None:
    """The answer marked as the truth; else that of most annotators, and of those the latest."""
    given = [(each, labels) for each in answers if (labels := _labels(each)) is not None]
    scores = {labels[0]: _share(each.get("score")) for each, labels in given if len(labels) == 1}
    if len(scores) == len(given) > 1 and None not in scores.values():
        return _likely(scores)
    votes = defaultdict[str, list[str]](list)
    for each, labels in [pair for pair in given if pair[0].get("ground_truth")] or given:
        votes[next((str(each[key]) for key in _ANNOTATOR_KEYS if key in each), "")] += labels
    counts = Counter(tuple(sorted(set(labels))) for labels in reversed(votes.values()))
    return list(counts.most_common(1)[0][0]) if counts else None


def _share(value: Any) -> float | None:
    with suppress(ValueError, TypeError):
        return float(value)
    return None


def _likely(shares: dict[Any, Any]) -> list[str]:
    """The classes with a share of a half or more; of shares that sum to 1, the greatest."""
    if abs(sum(shares.values()) - 1) < 0.01:
        return [str(max(shares, key=shares.__getitem__))]
    return [str(name) for name, share in shares.items() if share >= 0.5]


def _cells(values: list[Any]) -> NDArray[Any]:
    """Each value's labels: bare if no row has several or an empty list, and else as JSON lists."""
    rows = [row and [category(cell_text(label)) for label in row] for row in map(_labels, values)]
    if all(row is None or len(row) == 1 for row in rows):
        return np.array([row[0] if row else "" for row in rows], dtype=TEXT)
    written = ["" if row is None else json.dumps(row, ensure_ascii=False) for row in rows]
    return np.array(written, dtype=TEXT)
