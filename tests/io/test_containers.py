"""One table in each container, written by that container's own library."""

import gzip
import io
import json
import os
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import save as safetensors_bytes
from scipy import sparse

from torch_slide.io import limits

openpyxl = pytest.importorskip("openpyxl", reason="needs the tables extra")
pa = pytest.importorskip("pyarrow", reason="needs the tables extra")
pq = pytest.importorskip("pyarrow.parquet")

X = np.random.default_rng(0).integers(-40, 40, (30, 3)) / 4  # exact in bfloat16 too
Y = np.arange(30) % 3
NUMBERS = pd.DataFrame(X, columns=["a", "b b", "c"]).assign(label=Y)
MIXED = NUMBERS.assign(
    c=["Zürich", "a, b", None] * 10, a=np.where(np.arange(30) == 4, np.nan, X[:, 0])
)


def written(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def npy(array):
    return written(lambda file: np.save(file, array))


def npz(**arrays):
    return written(lambda file: np.savez_compressed(file, **arrays))


def pt(content):
    return written(lambda file: torch.save(content, file))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return written(book.save)


def cells(frame):
    return [list(frame), *frame.astype(object).to_numpy().tolist()]


def arff(frame):
    head = [
        f"@attribute '{n}' {'numeric' if frame[n].dtype.kind in 'if' else 'string'}" for n in frame
    ]
    rows = frame.to_csv(index=False, header=False, na_rep="?", quotechar="'")
    return "\n".join(["% a comment", "@RELATION t", *head, "@data", rows]).encode()


TABLES = {
    "parquet": lambda frame: frame.to_parquet(),
    "xlsx": lambda frame: written(lambda file: frame.to_excel(file, index=False)),
    "jsonl": lambda frame: frame.to_json(orient="records", lines=True).encode(),
    "arff": arff,
}
FILES = {
    **{kind: write(NUMBERS) for kind, write in TABLES.items()},
    "npz": npz(X=X, y=Y),
    "pt": pt({"features": torch.tensor(X).half(), "labels": torch.tensor(Y)}),
    "safetensors": safetensors_bytes(
        {"embeddings": torch.tensor(X).bfloat16(), "y": torch.tensor(Y)}
    ),
}


def assert_clean(data):
    np.testing.assert_array_equal(data.train.X, X)
    assert data.classes[data.train.y].tolist() == Y.tolist()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("kind", FILES)
def test_each_container_gives_the_same_rows(load, kind, pack):
    data = load(pack(FILES[kind]), test=FILES["npz"])
    assert_clean(data)
    np.testing.assert_array_equal(data.test.X, X)


@pytest.mark.parametrize("kind", TABLES)
def test_tables_share_the_rules_for_columns(load, kind):
    frame = MIXED.assign(serial=np.arange(30) + 7, same=1)
    expected, found = load(frame.to_csv(index=False)), load(TABLES[kind](frame))
    assert found.featurizer.feature_names == ["a", "b b", "c=Zürich", "c=a, b"]
    np.testing.assert_array_equal(found.train.X, expected.train.X)


@pytest.mark.parametrize("write", [TABLES["parquet"], TABLES["jsonl"], pd.DataFrame.to_csv])
def test_a_column_of_lists_is_an_embedding(load, write):
    assert_clean(load(write(pd.DataFrame({"label": Y, "vector": X.tolist()}))))
    ragged = pd.DataFrame({"label": Y, "vector": [*X[:-1].tolist(), [1.0]]})
    with pytest.raises(ValueError, match="'vector' has 1 number, but the training lists have 3"):
        load(write(ragged))


@pytest.mark.parametrize(
    ("content", "taken"),
    [
        (npz(arr_0=X, arr_1=Y), "features 'arr_0' (30, 3), labels 'arr_1'"),
        (npz(ids=Y + 5, codes=Y[:, None], vectors=X), "features 'vectors' (30, 3), labels 'codes'"),
        (npz(x_train=X, y_train=np.eye(3)[Y], x_test=X[:3], y_test=Y[:3]), "labels 'y_train'"),
        (npz(X=X[:, :, None], y=Y.astype(str)), "features 'X' (30, 3, 1)"),
        (pt((torch.tensor(X), torch.tensor(Y))), "features '0' (30, 3), labels '1'"),
        (pt({"train": {"X": torch.tensor(X), "y": Y.tolist()}}), "labels 'train.y'"),
    ],
    ids=range(6),
)
def test_arrays_are_found_by_name_or_shape_and_named_in_the_notes(load, content, taken):
    data = load(content)
    assert_clean(data)
    assert taken in " ".join(data.train.rows.notes)


def test_a_doubt_about_arrays_is_settled_by_options(load):
    content = npz(first=X + 1, second=X, crowd=Y, truth=Y[::-1])
    with pytest.raises(ValueError, match=r"pass --features; it has 'first' \(30, 3\)"):
        load(content)
    with pytest.raises(ValueError, match="pass --label"):
        load(content, features="second")
    assert_clean(load(content, features="second", label="crowd"))


@pytest.mark.parametrize(
    "labels", [npy(Y), "\n".join(map(str, Y)), NUMBERS[["label"]].to_csv()], ids=range(3)
)
def test_labels_may_come_in_a_file_of_their_own(load, save, labels):
    assert_clean(load(npy(X), labels=save(labels, "labels")))
    matrix = written(lambda file: sparse.save_npz(file, sparse.csr_array(X)))
    assert_clean(load(matrix, labels=save(labels, "labels")))
    with pytest.raises(ValueError, match=r"has 3[01] labels, but .* has 20 rows"):
        load(npy(X[:20]), labels=save(labels, "labels"))
    with pytest.raises(ValueError, match="--labels"):
        load(npy(X))


def test_nothing_is_unpickled(load, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    objects = np.array([MakesAFolder()] * 30)
    for content in npy(objects), npz(X=X, y=objects), pt({"X": objects[0]}), pickle.dumps(objects):
        with pytest.raises(ValueError, match="pickle"):
            load(content)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("kind", [*FILES, "npy"])
def test_a_cut_empty_or_foreign_file_gets_one_line(load, kind):
    whole = FILES.get(kind) or npy(X)
    # Text that is cut between two rows is a shorter table.
    ends = [30, whole.rindex(b",")] if kind in ("jsonl", "arff") else [12, len(whole) // 2, -9]
    foreign = [b"%PDF-1.7\n\0\xff", b"Not found\n", b"<html><body>Sign in</body></html>"]
    for content in [b"", *(whole[:end] for end in ends), *foreign]:
        with pytest.raises(
            ValueError, match=rf"\A\S+data\.{kind}[:,] .*(empty|cut short|save).*\Z"
        ):
            load(content, name=f"data.{kind}")


def test_a_zip_archive_of_something_else_is_named(load):
    def archive(file):
        with zipfile.ZipFile(file, "w") as packed:
            packed.writestr("loans.csv", "a,b\n")

    with pytest.raises(ValueError, match=r"ZIP archive of 'loans.csv'.*unpack"):
        load(written(archive))


@pytest.mark.parametrize(
    "write",
    [
        lambda: npz(X=np.zeros((9000, 30)), y=Y),
        lambda: pt({"X": torch.zeros(1, 1).expand(9000, 30)}),
        lambda: pd.DataFrame(np.zeros((90_000, 2)), columns=["a", "b"]).to_parquet(),
        lambda: pd.DataFrame({"a": ["long " * 9000] * 90}).to_parquet(),
        lambda: workbook(data=[["long " * 6000, 1]] * 90),
        lambda: gzip.compress(b"[" + b"{}," * 9000 + b"{}]"),
        lambda: "\n".join(json.dumps({f"key {k}": 1}) for k in range(900)),
    ],
)
def test_the_limit_is_on_the_real_size(load, monkeypatch, write):
    monkeypatch.setattr(limits, "FREE_BYTES", 2**16)
    monkeypatch.setattr(limits, "MAX_EXPANSION", 5)
    with pytest.raises(ValueError, match="expands past the limit"):
        load(write())


def test_a_workbooks_table_is_found_behind_a_cover_a_title_and_a_margin(load):
    table = [[None, *row] for row in cells(NUMBERS)]
    data = load(workbook(Cover=[["Loans"], ["By", "us"]], Data=[["Loans of 2024"], [], *table]))
    assert_clean(data)
    assert data.train.rows.lines[0] == 4


def test_a_choice_between_sheets_is_warned_of_or_made(load):
    content = workbook(Old=cells(NUMBERS.assign(a=X[:, 1])), New=cells(NUMBERS))
    assert "not 'New'; --sheet" in load(content).train.rows.warnings[0]
    assert_clean(load(content, sheet="new"))
    assert_clean(load(content, sheet="2"))
    with pytest.raises(ValueError, match="no sheet 'Newer'; it has 'Old', 'New'"):
        load(content, sheet="Newer")


@pytest.mark.parametrize("count", [12, 45])
def test_a_first_sheet_of_notes_is_passed_over(load, count):
    notes = [["label", "The class"], *([f"Note {k}", f"It says {k} things"] for k in range(count))]
    data = load(workbook(Notes=notes, Data=cells(NUMBERS)))
    assert_clean(data)
    assert "read the sheet 'Data', not 'Notes'" in data.train.rows.warnings[0]


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])  # one stores no result, one 0
def test_formulas_without_results_are_never_numbers(load, engine):
    pytest.importorskip(engine)

    def book(frame):
        return written(lambda file: frame.to_excel(file, index=False, engine=engine))

    with pytest.raises(ValueError, match="line 2: has formulas without their results"):
        load(book(NUMBERS.assign(c="=A2+1")))
    train = load(book(NUMBERS.assign(c=[*X[:-1, 2], "=A2+1"]))).train
    assert np.argwhere(np.isnan(train.X)).tolist() == [[29, 2]]
    assert "line 31 has formulas" in train.rows.warnings[0]


def test_formulas_with_results_are_read(load):
    xlsxwriter = pytest.importorskip("xlsxwriter")
    with xlsxwriter.Workbook(stream := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for k, row in enumerate(cells(NUMBERS)):
            sheet.write_row(k, 0, row)
            sheet.write_formula(k, 2, "=A1", value=row[2])
    assert_clean(load(stream.getvalue()))


def with_formulas(**results):
    """A workbook of NUMBERS, and for each name a column of formulas with these stored results."""
    xlsxwriter = pytest.importorskip("xlsxwriter")
    with xlsxwriter.Workbook(stream := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for k, row in enumerate(cells(NUMBERS)):
            sheet.write_row(k, 0, row)
        for j, (name, values) in enumerate(results.items(), 4):
            sheet.write(0, j, name)
            for k, value in enumerate(values, 1):
                sheet.write_formula(k, j, "=A1", value=value)
    return stream.getvalue()


def test_a_column_of_formulas_with_results_does_not_vouch_for_another(load):
    with pytest.raises(ValueError, match="line 2: has formulas without their results"):
        load(with_formulas(known=X[:, 0], unknown=[0] * 30))


def test_formulas_that_a_spreadsheet_found_to_be_empty_are_read(load):
    made = zipfile.ZipFile(io.BytesIO(with_formulas(remark=["?"] * 30)))
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as saved:
        for name in made.namelist():
            content = made.read(name).replace(b"<v>?</v>", b"<v></v>")
            saved.writestr(name, content.replace(b' fullCalcOnLoad="1"', b""))
    assert_clean(load(stream.getvalue()))


def test_a_merged_cell_holds_its_value_in_every_place(load):
    book = openpyxl.Workbook()
    head = [["Loans"], ["Size", None, "label"], ["a", "b"]]
    for row in [*head, [1.5, 2, "no"], [3, None, None], [5, 6, "yes"], [None, 7, None]]:
        book.active.append(row)
    for area in ("A1:C1", "A2:B2", "C2:C3", "C4:C5", "A5:B5", "C6:C7", "A6:A7"):
        book.active.merge_cells(area)
    data = load(written(book.save))
    assert (data.featurizer.feature_names, data.featurizer.label) == (["a", "b"], "label")
    assert data.train.X.tolist() == [[1.5, 2], [3, 3], [5, 6], [5, 7]]
    assert data.train.y.tolist() == [0, 0, 1, 1]


def test_a_workbooks_escapes_are_the_characters_they_stand_for(load):
    pytest.importorskip("xlsxwriter")
    frame = pd.DataFrame({"town": ["New\r\nYork", "Oslo\r"] * 2, "label": ["a\r", "b", "a", "b"]})
    data = load(written(lambda file: frame.to_excel(file, index=False, engine="xlsxwriter")))
    assert data.featurizer.feature_names == ["town=New\nYork", "town=Oslo"]
    assert data.classes.tolist() == ["a", "b"]


@pytest.mark.parametrize("kind", ["xlsx", "jsonl", "parquet"])
def test_the_decimal_mark_of_text_cells_leaves_typed_numbers_alone(load, kind):
    columns = {"a": ["1,5", "2,5"], "b": ["1.250", "7"], "c": [1.125, 2.375], "label": [0, 1]}
    content = TABLES[kind](pd.DataFrame(columns))
    with pytest.raises(ValueError, match=r"'1\.250' in column 'b' can be read in two ways"):
        load(content)
    assert load(content, decimal=",").train.X.tolist() == [[1.5, 1250, 1.125], [2.5, 7, 2.375]]


@pytest.mark.parametrize(
    ("kind", "option", "flag"),
    [
        ("parquet", {"skip": 1}, "--skip"),
        ("jsonl", {"header": False}, "--no-header"),
        ("xlsx", {"separator": ";"}, "--separator"),
        ("arff", {"sheet": 2}, "--sheet"),
        ("npz", {"index_base": 0}, "--index-base"),
    ],
)
def test_an_option_that_does_not_apply_is_named(load, kind, option, flag):
    data = load(FILES[kind], **option)
    assert_clean(data)
    (warning,) = data.train.rows.warnings
    assert warning.startswith(f"ignored {flag}, which does not apply")


@pytest.mark.parametrize("kind", [*TABLES, "csv"])
def test_a_very_long_text_is_read_whole(load, kind):
    texts = ["the parcel is very late"] * 3 + [
        "word " * (6000 if kind == "xlsx" else 30_000) + "end"
    ]
    write = TABLES.get(kind, lambda frame: frame.to_csv(index=False))
    data = load(write(pd.DataFrame({"text": texts, "label": [0, 1, 0, 1]})), text=["text"])
    assert data.train.rows.columns[0].tolist() == texts


@pytest.mark.parametrize(
    "write",
    [
        pd.DataFrame.to_parquet,
        pd.DataFrame.to_csv,
        lambda frame: frame.rename_axis("source").to_parquet(),
        lambda frame: frame.set_index(Y.astype(str), append=True).to_parquet(),
        lambda frame: pd.read_csv(io.StringIO(frame.to_csv())).to_parquet(),
    ],
)
def test_a_frames_index_is_no_feature_even_where_it_repeats(load, write):
    assert_clean(load(write(NUMBERS.rename(columns={"label": "kind"}).set_axis(Y * 7 + 1))))


def hugging_face(columns, **features):
    metadata = {"huggingface": json.dumps({"info": {"features": features}})}
    return written(lambda file: pq.write_table(pa.table(columns, metadata=metadata), file))


def test_hugging_faces_classes_have_their_names_and_its_minus_one_is_no_label(load):
    names = {"_type": "ClassLabel", "names": ["eel", "cat", "NA"]}
    content = hugging_face({"x": X[:, 0], "label": [-1, *Y[1:]]}, label=names, x={"_type": "Value"})
    data = load(content).labelled()
    assert data.classes[data.train.y].tolist() == [names["names"][k] for k in Y[1:]]
    numbered = load(pd.DataFrame({"x": X[:, 1], "label": Y}).to_csv(), test=content)
    assert numbered.test.y.tolist() == Y[1:].tolist()


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_each_encoding_of_parquet_is_read(load, encoding):
    encodings = {"c": encoding, "label": "DELTA_BINARY_PACKED", "a": "BYTE_STREAM_SPLIT"}
    content = MIXED.to_parquet(use_dictionary=False, column_encoding=encodings, row_group_size=7)
    np.testing.assert_array_equal(load(content).train.X, load(MIXED.to_csv()).train.X)


def test_parquets_structs_are_columns_and_its_bytes_are_skipped(load):
    inner = [{"bytes": b"\1\0", "a": a, "town": "ab"[k % 2]} for k, a in enumerate(X[:, 0])]
    data = load(pd.DataFrame({"of": inner, "label": Y}).to_parquet(row_group_size=7))
    assert sorted(data.featurizer.feature_names) == ["of.a", "of.town=a", "of.town=b"]
    assert "skipped 'of.bytes'" in " ".join(data.train.rows.notes)


@pytest.mark.parametrize("indent", [0, 2])
def test_an_array_of_objects_is_read_and_other_layouts_of_json_are_named(load, indent):
    for orient in "records", "table":
        assert_clean(load(NUMBERS.to_json(orient=orient, indent=indent, index=False)))
    for orient in "columns", "split", "index", "values":
        with pytest.raises(ValueError, match="save it as JSON Lines"):
            load(NUMBERS.to_json(orient=orient, indent=indent))


def test_a_json_array_may_be_one_line_of_any_length_and_a_fault_has_its_line(load, monkeypatch):
    with pytest.raises(ValueError, match="line 4: is not valid JSON"):
        load('[\n{"a": 1},\n{"a": 2}\n{"a": 3}\n]')
    monkeypatch.setattr(limits, "MAX_LINE_CHARACTERS", 100)
    assert_clean(load(NUMBERS.to_json(orient="records")))


def test_a_final_zero_of_a_json_number_tells_labels_apart(load):
    content = "".join(f'{{"x": {k}.50, "label": 1.{"10"[: 1 + k % 2]}}}\n' for k in range(6))
    assert load(content).classes.tolist() == ["1.1", "1.10"]


def test_json_keys_may_be_nested_absent_or_in_any_order(load):
    rows = [
        {"label": int(y), "of": {"a": a, "b": b}, "c": c} for (a, b, c), y in zip(X, Y, strict=True)
    ]
    rows[1] = dict(reversed(rows[1].items()))
    del rows[2]["c"]
    data = load("\ufeff// An export\n" + "\r\n\r\n".join(map(json.dumps, rows)))
    assert data.featurizer.feature_names == ["of.a", "of.b", "c"]
    assert np.argwhere(data.train.X != X).tolist() == [[2, 2]]


def test_arff_has_nominal_numbers_sparse_rows_and_comments(load):
    head = "@relation r\n@attribute size real\n@attribute zone {1,2}\n@attribute class {'a b',c}\n"
    data = load(head + "@data\n1.5,2,c % why\n{0 3, 2 'a b'}\n% note\n{1 2}\n")
    assert data.train.X.tolist() == [[1.5, 0, 1], [3, 1, 0], [0, 0, 1]]
    assert data.classes[data.train.y].tolist() == ["c", "a b", "a b"]
    with pytest.raises(ValueError, match="line 6: '3' is not among the declared values of 'zone'"):
        load(head + "@data\n1,3,c\n")


@pytest.mark.parametrize("gap", [",", " ", "\t", " , "])
def test_arff_values_may_stand_between_spaces_be_named_na_or_be_dates(load, gap):
    kinds = {"x": "real", "day": "date yyyyMMdd", "aid": "{none,'a, b'}", "class": "{NA EU}"}
    head = "".join(f"@attribute {name} {kind}\n" for name, kind in kinds.items())
    rows = [["1.5", "20240105", "none", "NA"], ["2", "20240301", "'a, b'", "EU"], ["3", *"???"]]
    data = load(f"@relation r\n{head}@data\n" + "\n".join(map(gap.join, rows))).labelled()
    assert data.featurizer.feature_names == ["x", "aid=a, b", "aid=none"]
    assert data.train.X.tolist() == [[1.5, 0, 1], [2, 1, 0]]
    assert data.classes[data.train.y].tolist() == ["NA", "EU"]


def test_a_key_of_one_row_is_no_feature(load):
    assert_clean(load(FILES["jsonl"].replace(b"{", b'{"remark": "new",', 1)))


@pytest.mark.parametrize("part", ["val", "valid", "validation", "dev", "test"])
def test_features_go_with_the_labels_of_their_own_part(load, part):
    arrays = {"X_train": X + 1, "y_train": Y[::-1], f"X_{part}": X}
    assert_clean(load(npz(**arrays, **{f"y_{part}": Y}), features=f"X_{part}"))
    with pytest.raises(ValueError, match="cannot tell which array holds the labels"):
        load(npz(**arrays), features=f"X_{part}")


def test_a_list_of_the_classes_is_not_taken_for_the_labels(load):
    assert_clean(load(npz(feats=X, gt=Y, classes=["a", "b", "c"])))


def test_a_test_file_of_arrays_is_scored_on_its_test_rows(load):
    content = npz(X_train=X, y_train=Y, X_test=X[:7] + 1, y_test=Y[:7])
    data = load(content, test=content)
    np.testing.assert_array_equal(data.test.X, X[:7] + 1)
    assert not data.test.rows.warnings


@pytest.mark.parametrize(
    "content", [MIXED.to_csv(), "".join(f"{k % 2} {k + 1}:1\n" for k in range(30))], ids=range(2)
)
def test_a_score_on_the_training_rows_is_not_passed_off_as_held_out(load, content):
    assert "are the training rows" in load(content, test=content).test.rows.warnings[-1]


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_a_table_of_labels_is_matched_to_the_rows_by_a_shared_key(load, save, write):
    frame = NUMBERS.assign(id=np.arange(30) + 100)
    features = frame.drop(columns="label").to_csv()
    labels = frame[["id", "label"]].sort_values("label").reset_index(drop=True)
    assert_clean(load(features, labels=save(write(labels), "labels")))
    strangers = save(write(labels.assign(id=labels.id + 1)), "labels")
    assert "by position" in load(features, labels=strangers).train.rows.warnings[0]


def test_a_header_that_looks_like_a_label_is_named(load, save):
    with pytest.raises(ValueError, match="the first, '0', is a header"):
        load(npy(X), labels=save(pd.Series(Y).to_csv(index=False), "labels"))
