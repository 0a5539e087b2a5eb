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
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_slide._core.messages import listing, option, quote
from torch_slide.io.cells import LABEL_NAMES, TEXT, category, name_key
from torch_slide.io.options import Hints
from torch_slide.io.rows import ROW_NUMBERS, Table, cell_text

Columns = dict[str, NDArray[Any]]

# The keys under which an object holds its labels, the likeliest first.
_VALUE_KEYS = ("choices", "taxonomy", "rating", "result", "value", "labels", "label", "name")
_ANNOTATOR_KEYS = ("completed_by", "user_id", "user")
_REJECTED = ("reject", "rejected", "ignore", "discarded", "draft")
_VERDICTS = {"accept", "reject", "ignore", ""}  # in Prodigy's column "answer"
# Columns of answers. Where there is a group, it names the question.
_ANSWERS = re.compile(r"annotations?|accept|(.+)\.responses|responses\.([^.]+)")
# Columns that only an export has, and those that are no input in one.
_MARKERS = re.compile(
    r"annotation_(?:id|agent|approver)|_(?:task_hash|input_hash|server_id)|.+\.responses\.status"
    r"|.+-suggestion-metadata"
)
_RECORDS = re.compile(
    r"_.*|annotat(?:or|ion_.*)|agreement|lead_time|(?:cre|upd)ated_at|event_timestamp|status"
    r"|predictions?(?:_agent)?|(?:.+[.-])?suggestions?(?:[.-].*)?|.+\.responses\..*|answer|options"
    r"|(?:meta\.)?(?:score|pattern)|(?:config|metrics)\..*|multi_label|explanation|Comments"
)
# The objects in which Label Studio and Argilla keep a row's inputs.
_INPUTS = re.compile(r"(?:data|fields)\.(.+)")
_RECORDED = "kept by the annotation tool"


def may_hold_labels(name: str, hints: Hints) -> bool:
    """Whether a column's name says that it holds labels or annotations."""
    return _is_label(name, hints) or bool(_ANSWERS.fullmatch(name))


def unpack_annotations(table: Table, hints: Hints) -> Table:
    """The table with plain labels in place of objects: one label, a JSON list, or '' for none."""
    if table.header is None or len({*table.header}) < len(table.header) or not len(table.lines):
        return table
    columns = dict(zip(table.header, table.columns, strict=True))
    unused = {table.header[place]: reason for place, reason in table.unused.items()}
    inputs = {name: found[1] for name in columns if (found := _INPUTS.fullmatch(name))}
    has_verdicts = "answer" in columns and hints.label != "answer"
    has_verdicts = has_verdicts and {*_texts(columns["answer"])} <= _VERDICTS
    is_export = (
        any(map(_MARKERS.fullmatch, columns))
        or (has_verdicts and any(may_hold_labels(name, hints) for name in columns))
        or (bool(inputs) and any(map(_ANSWERS.fullmatch, columns)))
    )
    questions = _questions(columns, unused, is_export, hints)
    if is_export:
        others = [n for n in columns if (n not in inputs if inputs else _RECORDS.fullmatch(n))]
        unused |= {name: _RECORDED for name in others if not _is_label(name, hints)}
        unused |= {"id": ROW_NUMBERS}
        if not questions:
            questions = _plain_questions(columns, unused, hints)
        for name in questions:
            columns[name] = _without_rejected(columns[name], columns, has_verdicts, hints)
    # Rows to predict may be tasks that nobody has annotated.
    if not (is_export or hints.count_names(inputs.values())) or hints.count_names(inputs):
        inputs = {}
    if not questions and not is_export and not inputs:
        return table

    label = next((name for name in questions if _is_label(name, hints)), [*questions, None][0])
    if (
        label is not None
        and questions[1:]
        and is_export
        and hints.label is None
        and not hints.names
    ):
        table.warnings.append(
            f"has answers to the questions {listing(map(quote, questions))}, and "
            f"{quote(label)} was taken for the labels; {option('label')} names another"
        )
    if is_export:
        unused |= dict.fromkeys(questions, "answers to another question")
        unused.pop(label or "", None)
    places = {name: place for place, name in enumerate(columns)}
    return replace(
        table,
        header=[n if inputs.get(n, n) in columns else inputs[n] for n in columns],
        columns=list(columns.values()),
        unused={places[name]: reason for name, reason in unused.items() if name in places},
        categorical={places[n] for j in table.categorical if (n := table.header[j]) in places},
        label_column=places[label]
        if label is not None and (is_export or not questions[1:])
        else None,
    )


def _is_label(name: str, hints: Hints) -> bool:
    key = name_key(name)
    return key == name_key(hints.label) if hints.label else key in (*LABEL_NAMES, "tags")


def _texts(cells: NDArray[Any]) -> list[str]:
    return cells.tolist() if cells.dtype == TEXT else list(map(cell_text, cells))


def _questions(
    columns: Columns, unused: dict[str, str], is_export: bool, hints: Hints
) -> list[str]:
    """Replace the columns that hold answers in objects by plain ones, and give their names."""
    questions, names = [], list(columns)
    for name in names:
        stem, _, key = name.rpartition(".")
        answers = _ANSWERS.fullmatch(name) if is_export else None
        found: dict[str, list[Any]] = {}
        if answers and (question := answers[1] or answers[2]):
            found = {question: _responses(columns, name)}
        elif answers:
            found = _by_question(name, list(map(_parsed, _texts(columns[name]))))
        elif stem and (key == "choices" or (key in _VALUE_KEYS and _is_label(stem, hints))):
            # An object that was read as columns; other rows may have a bare label in its place.
            if stem not in questions and name_key(name) not in hints.names:
                bare = _texts(columns.get(stem, columns[name]))
                pairs = zip(_texts(columns[name]), bare, strict=True)
                found = {stem: [_parsed(inner or outer) for inner, outer in pairs]}
                unused |= {other: "part of the labels" for other in names if f"{stem}." in other}
        elif columns[name].dtype == TEXT and name in columns and name not in questions:
            is_label = _is_label(name, hints)
            if is_label or is_export or name in (names[0], names[-1]):
                starts = ("{", "[{") if is_label else ('{"choices"', "{'choices'")
                if any(np.strings.startswith(columns[name], start).any() for start in starts):
                    values = list(map(_parsed, _texts(columns[name])))
                    found = {name: values} if any(map(_has_objects, values)) else {}
        if found:
            del columns[name]
        for question, values in found.items():
            columns[question] = _cells([_labels(value) for value in values])
            unused.pop(question, None)
            questions.append(question)
    return questions


def _plain_questions(columns: Columns, unused: dict[str, str], hints: Hints) -> list[str]:
    """In an export of bare answers: the column named like labels, or the only one that repeats."""
    free = [name for name, cells in columns.items() if name not in unused and cells.ndim == 1]
    if named := [name for name in free if _is_label(name, hints)]:
        return named[:1]
    values = {name: {*_texts(columns[name])} - {""} for name in free}
    repeating = [name for name in free if 1 < len(values[name]) <= len(columns[name]) / 4]
    return repeating if len(repeating) == 1 and not hints.names else []


def _responses(columns: Columns, name: str) -> list[Any]:
    """Argilla's answers, one for each annotator. Their states may be lists in another column."""
    answers = list(map(_parsed, _texts(columns[name])))
    if f"{name}.status" not in columns:
        return answers
    states = map(_parsed, _texts(columns[f"{name}.status"]))
    return [
        [{"value": v, "status": s, "user": k} for k, (v, s) in enumerate(zip(*row, strict=False))]
        if all(isinstance(each, list) and each for each in row)
        else None
        for row in zip(answers, states, strict=True)
    ]


def _by_question(name: str, rows: list[Any]) -> dict[str, list[Any]]:
    """Label Studio's annotations, each of which may answer several questions, sorted by those."""
    found: dict[str, list[Any]] = defaultdict(lambda: [None] * len(rows))
    for row, annotations in enumerate(rows):
        for number, each in enumerate(annotations if isinstance(annotations, list) else ()):
            for result in each.get("result") or () if isinstance(each, dict) else ():
                if isinstance(result, dict) and _labels(result) is not None:
                    answers = found[cell_text(result.get("from_name", name))]
                    vote = each | {"result": result, "completed_by": number}
                    answers[row] = [*(answers[row] or ()), vote]
    return found or {name: [None if name == "annotations" and not row else row for row in rows]}


def _without_rejected(
    cells: NDArray[Any], columns: Columns, has_verdicts: bool, hints: Hints
) -> NDArray[Any]:
    """A rejected suggestion is no label, unless one class is all that was ever suggested."""
    verdicts = columns.get("answer" if has_verdicts else "status")
    if verdicts is None or cells.ndim > 1:
        return cells
    rows = list(zip(_texts(cells), map(str.lower, _texts(verdicts)), strict=True))
    labels = {label for label, _ in rows} - {""}
    is_binary = (
        {f"not {x}" for x in labels} <= {*hints.labels} if hints.labels else len(labels) == 1
    )

    def label_of(label: str, verdict: str) -> str:
        if label and verdict == "reject" and is_binary:
            return f"not {label}"
        return "" if verdict in _REJECTED else label

    return np.array([label_of(*row) for row in rows], dtype=TEXT)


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
    votes = defaultdict(list)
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


def _cells(rows: list[list[str] | None]) -> NDArray[Any]:
    rows = [row and [category(cell_text(label)) for label in row] for row in rows]
    if all(row is None or len(row) == 1 for row in rows):
        return np.array([row[0] if row else "" for row in rows], dtype=TEXT)
    written = ["" if row is None else json.dumps(row, ensure_ascii=False) for row in rows]
    return np.array(written, dtype=TEXT)
