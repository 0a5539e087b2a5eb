"""Labels inside objects, and the exports of annotation tools, in each container that they use."""

import io
import json

import pandas as pd
import pytest

from torch_slide.io.options import Hints
from torch_slide.io.sources import read_rows, read_splits

TEXTS = [f"this is message number {k}" for k in range(12)]
LABELS = ["bug", "docs"] * 6


def parquet(records):
    arrow = pytest.importorskip("pyarrow", reason="needs the tables extra")
    pytest.importorskip("pyarrow.parquet").write_table(
        arrow.Table.from_pylist(records), stream := io.BytesIO()
    )
    return stream.getvalue()


FORMS = {
    "JSON": lambda records, save: save(json.dumps(records, indent=1)),
    "JSON Lines": lambda records, save: save("\n".join(map(json.dumps, records))),
    "Parquet": lambda records, save: save(parquet(records)),
    "a DataFrame": lambda records, save: pd.DataFrame(records),
    "a list": lambda records, save: records,
}


@pytest.fixture(params=FORMS)
def read(request, save):
    """The labels of these records, and the names of the other columns in use."""

    def read(records, **hints):
        (table,) = read_splits(FORMS[request.param](records, save), hints=Hints(**hints))
        return labels_and_inputs(table)

    return read


def labels_and_inputs(table):
    left_out = {table.label_column, *table.unused}
    inputs = [name for place, name in enumerate(table.header) if place not in left_out]
    return table.columns[table.label_column].tolist(), inputs


def annotation(*choices, question="topic", **more):
    result = {"from_name": question, "type": "choices", "value": {"choices": list(choices)}}
    return {"completed_by": 1, "was_cancelled": False, "result": [result], **more}


def tasks(annotations):
    return [
        {"id": k, "data": {"text": text}, "annotations": own, "total_annotations": len(own)}
        | {"predictions": [annotation("guess")], "updated_at": "2024-05-01T10:00:00Z"}
        for k, (text, own) in enumerate(zip(TEXTS, annotations, strict=False))
    ]


def test_label_studios_tasks_give_the_answer_that_stands(read):
    cases = [
        ("bug", [annotation("bug")]),
        ("", []),
        ("", [annotation("bug", was_cancelled=True)]),
        ("docs", [annotation("docs"), annotation("docs"), annotation("bug")]),
        ("bug", [annotation("docs"), annotation("bug")]),
        ("bug", [annotation("bug", ground_truth=True), annotation("docs"), annotation("docs")]),
    ]
    for _, own in cases:
        for each in own:
            each.setdefault("ground_truth", False)
    assert read(tasks([own for _, own in cases])) == ([label for label, _ in cases], ["text"])


def test_several_choices_are_tags(read):
    labels, _ = read(tasks([[annotation("ui", "bug")], [annotation("docs")], []]))
    assert labels == ['["bug", "ui"]', '["docs"]', ""]


def test_each_question_is_a_column_and_the_others_are_no_features(read, save):
    both = [[annotation(label)] for label in LABELS]
    for k, (each,) in enumerate(both):
        each["result"] += annotation(f"mood {k % 3}", question="mood")["result"]
    assert read(tasks(both)) == (LABELS, ["text"])
    moods = [f"mood {k % 3}" for k in range(12)]
    assert read(tasks(both), label="mood", names={"mood"}) == (moods, ["text"])
    (warning,) = read_splits(tasks(both))[0].warnings
    assert "the questions 'topic', 'mood'" in warning


def test_tasks_to_predict_need_no_annotations(columns):
    new = [{"data": {"text": text}} for text in TEXTS]
    assert columns(read_rows(new, hints=Hints({"text", "topic"}))) == {"text": TEXTS}
    assert list(columns(read_rows(new, hints=Hints({"data.text"})))) == ["data.text"]


@pytest.mark.parametrize("tagged", [False, True])
def test_label_studios_flat_exports_leave_out_the_timings(save, tagged):
    topics = [{"choices": ["bug", "ui"]} if tagged else "bug", *LABELS[1:]]
    records = [
        {"annotation_id": k, "annotator": k % 2, "id": k, "lead_time": k % 2 + 0.5}
        | {"score": k, "topic": topic, "text": text, "updated_at": "2024-05-01"}
        for k, (text, topic) in enumerate(zip(TEXTS, topics, strict=True))
    ]
    frame = pd.DataFrame(records)
    frame["topic"] = [json.dumps(each) if isinstance(each, dict) else each for each in topics]
    expected = ['["bug", "ui"]', *(f'["{x}"]' for x in LABELS[1:])] if tagged else LABELS
    for content in frame.to_csv(index=False), json.dumps(records):
        assert labels_and_inputs(read_splits(save(content))[0]) == (expected, ["score", "text"])


def prodigy(labels, answers):
    return [
        {"text": text, "label": label, "_task_hash": k, "score": 0.5, "answer": answer}
        for k, (text, label, answer) in enumerate(zip(TEXTS, labels, answers, strict=False))
    ]


def test_a_rejected_suggestion_is_no_label(read):
    records = prodigy(LABELS, ["accept", "accept", "reject", "ignore"])
    assert read(records) == (["bug", "docs", "", ""], ["text"])


def test_one_suggested_class_is_a_question_of_yes_or_no(read):
    records = prodigy(["bug"] * 3, ["accept", "reject", "ignore"])
    assert read(records)[0] == ["bug", "not bug", ""]
    assert read(records, labels={"bug", "docs"})[0] == ["bug", "", ""]


def test_prodigys_choices_are_in_accept(read):
    options = [{"id": "bug", "text": "Bug"}, {"id": "docs", "text": "Docs"}]
    records = [
        {"text": text, "options": options, "accept": [label], "answer": answer}
        for text, label, answer in zip(TEXTS, LABELS, ["accept", "accept", "reject"], strict=False)
    ]
    assert read(records) == (["bug", "docs", ""], ["text"])


def test_a_table_that_only_has_such_names_is_left_alone(columns):
    frame = pd.DataFrame({"answer": TEXTS, "status": ["draft", "late"] * 6, "label": LABELS})
    for each in frame, frame.rename(columns={"label": "annotation"}):
        (table,) = read_splits(each)
        assert (columns(table), table.unused) == (each.to_dict("list"), {})
    verdicts = frame.assign(answer=["accept", "reject"] * 6)
    (table,) = read_splits(verdicts, hints=Hints(label="answer"))
    assert (columns(table), table.unused) == (verdicts.to_dict("list"), {})


VOTES = [[("bug", "submitted")], [("bug", "discarded")], [("bug", "draft"), ("docs", "submitted")]]
ARGILLA = {
    "records": lambda votes: {
        "fields": {"text": "some text"},
        "suggestions": {"topic": {"value": "guess"}},
        "responses": {"topic": [{"value": v, "user_id": s, "status": s} for v, s in votes]},
    },
    "a data set": lambda votes: {
        "text": "some text",
        "topic.responses": [value for value, _ in votes],
        "topic.responses.status": [status for _, status in votes],
        "topic.suggestion": "guess",
    },
    "feedback": lambda votes: {
        "text": "some text",
        "topic": [{"user_id": s, "value": v, "status": s} for v, s in votes],
        "topic-suggestion": "guess",
        "topic-suggestion-metadata": {"score": 0.5},
    },
    "version 1": lambda votes: {
        "text": "some text",
        "prediction": [{"label": "guess", "score": 0.9}],
        "annotation": votes[-1][0],
        "status": "Validated" if votes[-1][1] == "submitted" else "Discarded",
    },
}


@pytest.mark.parametrize("layout", ARGILLA)
def test_argillas_discarded_answers_and_its_suggestions_are_no_labels(read, layout):
    assert read(list(map(ARGILLA[layout], VOTES))) == (["bug", "", "docs"], ["text"])


def test_doccanos_comments_are_no_features(read):
    records = [
        {"id": k, "text": text, "label": [label], "Comments": ["hard"]}
        for k, (text, label) in enumerate(zip(TEXTS, LABELS, strict=True))
    ]
    assert read(records) == ([str([label]) for label in LABELS], ["text"])


@pytest.mark.parametrize("write", [json.dumps, str])
@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        ([{"label": "a, b", "score": 0.2}, {"label": "c", "score": 0.9}], ["a, b", "c"]),
        ([[{"id": 1, "name": "a"}, {"id": 2, "name": "b"}], []], ['["a", "b"]', "[]"]),
        ([{"mood": "a", "confidence": 0.9}, {"mood": "b", "confidence": 0.1}], ["a", "b"]),
        ([{"a": True, "b": True}, {"a": 0, "b": 1}], ['["a", "b"]', '["b"]']),
        ([{"a": 0.4, "b": 0.3, "c": 0.3}, {"a": 0.1, "b": 0.9, "c": 0}], ["a", "b"]),
        ([[{"label": "a", "score": 0.3}, {"label": "b", "score": 0.7}]], ["b"]),
        ([{"taxonomy": [["pets", "cat"]]}, {"value": "a", "status": "rejected"}], ["pets/cat", ""]),
    ],
)
def test_an_object_in_a_cell_gives_its_labels(save, write, cells, labels):
    frame = pd.DataFrame({"text": TEXTS[: len(cells)], "label": list(map(write, cells))})
    (table,) = read_splits(save(frame.to_csv(index=False)), hints=Hints({"label"}))
    assert labels_and_inputs(table) == (labels, ["text"])


def test_the_other_fields_of_a_label_do_not_give_it_away(read):
    records = [{"text": "some text", "label": {"id": k, "name": n}} for k, n in enumerate(LABELS)]
    assert read(records) == (LABELS, ["text"])


def test_braces_that_hold_no_object_stay_as_they_are(columns):
    frame = pd.DataFrame({"x": [1, 2, 3], "label": ["{bug,ui}", "{}", "{{"]})
    assert columns(read_splits(frame)[0]) == frame.to_dict("list")


def test_choices_beside_a_column_of_labels_are_no_labels():
    records = [{"question": {"choices": ["a", "b"]}, "target": {"name": "x"}, "label": "a"}] * 2
    (table,) = read_splits(records)
    assert table.header == ["question.choices", "target.name", "label"]
    assert table.label_column is None


def test_a_task_keeps_only_its_identifier_inputs_and_answers():
    """Written out again as a flat table, the tool's counts would pass for features."""
    (table,) = read_splits(tasks([[annotation(label)] for label in LABELS]))
    assert table.header == ["id", "text", "topic"]


def test_a_later_file_of_the_same_export_is_unpacked_alike(save):
    frame = pd.DataFrame({"text": TEXTS, "topic": [json.dumps({"choices": [x]}) for x in LABELS]})
    paths = [save(frame.to_csv(index=False), name) for name in ("may", "june")]
    assert labels_and_inputs(read_splits(paths)[0]) == (LABELS * 2, ["text"])


def test_the_labels_that_tasks_were_imported_with_are_no_features(read, save):
    records = tasks([[annotation(label)] for label in LABELS])
    for task, label in zip(records, LABELS, strict=True):
        task["data"]["topic"] = label
    assert read(records) == (LABELS, ["text"])
    flat = {"_data_topic": LABELS, "annotation_id": range(12), "lead_time": 1.5}
    content = pd.DataFrame(flat | {"text": TEXTS, "topic": LABELS}).to_csv(index=False)
    assert labels_and_inputs(read_splits(save(content))[0]) == (LABELS, ["text"])


def test_a_flat_export_tells_answers_from_inputs_by_their_order_or_warns(save):
    spans = [{"start": 0, "end": 4, "labels": ["word"]}]
    records = [
        {"text": text, "source": "ab"[k % 2], "id": k, "topic": label, "mood": "xyz"[k % 3]}
        | {"label": spans, "annotator": 1, "annotation_id": k, "lead_time": 2.5}
        for k, (text, label) in enumerate(zip(TEXTS, LABELS, strict=True))
    ]
    (table,) = read_splits(save(json.dumps(records)))
    assert labels_and_inputs(table) == (LABELS, ["text", "source"])
    (table,) = read_splits(save(pd.DataFrame(records).sort_index(axis=1).to_csv(index=False)))
    assert "which of 'mood', 'source', 'topic' are answers" in table.warnings[0]
