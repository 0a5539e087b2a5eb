"""`fit_model`: the command's job, from Python."""

import numpy as np
import pandas as pd
import pytest

from torch_slide import fit_model, load_model
from torch_slide._core.messages import DataError, DataWarning, OptionError
from torch_slide.cli import main


def test_a_frame_a_file_and_the_command_give_one_model_and_one_report(tickets, capsys):
    tickets.to_csv("rows.csv", index=False)
    models = [fit_model(source, label="topic", drop="plan") for source in (tickets, "rows.csv")]
    assert capsys.readouterr() == ("", "")
    main(["fit", "rows.csv", "--label", "topic", "--drop", "plan", "-o", "model"])
    printed = capsys.readouterr().out.splitlines()
    for model in models:
        np.testing.assert_allclose(
            model.predict_proba(tickets), load_model("model").predict_proba(tickets)
        )
    with pytest.raises(OptionError, match='cannot use device="abacus"'):
        load_model("model", device="abacus")
    own = str(models[1].report).splitlines()
    assert [line for line in own if "=" not in line] == [
        line for line in printed[:-1] if "=" not in line and "--" not in line
    ]
    assert "pass checked=" in own[-1]
    assert 0.85 < models[0].report.held_out.accuracy.estimate < 1


def test_texts_with_their_labels_apart(tickets):
    model = fit_model(list(tickets.text), labels=tickets.topic)
    assert model.predict(["a late parcel", "refund the fee"]).tolist() == ["delivery", "billing"]
    with pytest.raises(FileNotFoundError, match=r"pass \[text\]"):
        model.predict("a late parcel")
    with pytest.raises(OptionError, match="must be a share"):
        model.predict(["a late parcel"], off_topic=True)
    assert model.predict([]).shape == (0,)
    assert model.predict_proba([]).shape == (0, 2)
    assert model.evaluate(["a late parcel"], labels=["delivery"]).accuracy.estimate == 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"lable": "topic"}, TypeError, "did you mean label"),
        ({"C": -1}, OptionError, "C= must be a number above 0"),
        ({"kernel": "poly"}, OptionError, "kernel= must be 'linear' or"),
        ({"folds": 1.5}, OptionError, "from 2 up"),
        ({"gamma": 1}, OptionError, 'add kernel="rbf"'),
        ({"test_labels": [1]}, OptionError, "needs test="),
        ({"plot": "picture"}, OptionError, "must end in .png"),
        ({"label": pd.Series(["a", "b"] * 60)}, OptionError, "label as labels="),
        ({"label": "colour"}, DataError, "no column 'colour'"),
    ],
)
def test_an_error_is_typed_and_names_no_flag(tickets, options, error, message):
    with pytest.raises(error, match=message) as caught:
        fit_model(tickets, **options)
    assert "--" not in str(caught.value)


def test_a_warning_is_typed_and_points_at_the_caller(clouds):
    X, y = clouds(200, 0, spread=0)
    with pytest.warns(DataWarning, match="could not be learned") as caught:
        fit_model(X, labels=y)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.slow
def test_unlabelled_rows_help_a_model_of_few_labels(clouds):
    (X, y), (X_new, y_new) = clouds(900, 0, spread=3), clouds(2000, 1, spread=3)
    known = np.concatenate([np.flatnonzero(y == k)[:5] for k in range(3)])
    labels = pd.Series(y).where(np.isin(np.arange(900), known))
    model, alone = fit_model(X, labels=labels), fit_model(X[known], labels=y[known])
    assert model.classes.tolist() == [0, 1, 2]
    assert len(model.report.held_out.given) == 15
    with_them, without = (each.evaluate(X_new, labels=y_new).accuracy for each in (model, alone))
    assert with_them.low > without.high


@pytest.mark.slow
def test_rows_of_no_class_leave_the_training(clouds):
    X, true = clouds(300, 0, classes=4)
    y, strays = true % 3, np.flatnonzero(true == 3)
    model = fit_model(X, labels=y, checked=dict.fromkeys(strays.tolist()))
    assert f"{len(strays)} of no class" in str(model.report)
    assert (fit_model(X, labels=y).predict(X[strays]) == 0).mean() > 0.9
    assert (model.predict(X[strays]) == 0).mean() < 0.7


def test_saving_keeps_a_sheet_of_answers(tickets):
    pd.DataFrame({"line": [2], "checked": ["billing"]}).to_csv("sheet.csv")
    with pytest.raises(OptionError, match="1 answer that would be lost"):
        fit_model(tickets, label="topic", C=1, v=1).save("sheet.csv")
    assert pd.read_csv("sheet.csv").checked.tolist() == ["billing"]
