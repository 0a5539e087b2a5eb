"""Labels that are given in memory come back from a model as they were given."""

import numpy as np
import pandas as pd
import pytest

from torch_slide import fit_model, load_model

pytestmark = pytest.mark.filterwarnings("ignore:.*gives the label away")
SIZES = np.tile([-2.0, 2.0], 15) + np.linspace(0, 1, 30) ** 2


@pytest.mark.parametrize(
    "pair", [(False, True), (3, 10), (0.5, 1.5), ("3", "10"), ("False", "True")]
)
@pytest.mark.parametrize("form", [list, np.array, pd.Series, None])
def test_a_model_predicts_labels_of_the_given_type(tmp_path, pair, form):
    labels, rows = [*pair] * 15, pd.DataFrame({"size": SIZES})
    given = {"labels": form(labels)} if form else {}
    whole = rows.assign(label=labels)
    model = fit_model(rows if form else whole, C=1, v=1, **given)
    model.save(tmp_path / "model.json")
    for each in model, load_model(tmp_path / "model.json"):
        assert list(map(repr, each.predict(rows).tolist())) == list(map(repr, labels))
    if form is None:
        assert model.evaluate(whole).accuracy.estimate == 1
