"""What release 0.1.0 made public still works: names, arguments, attributes, flags and configs.

Its manual's programs run in test_docs.py, and what it stored opens in test_pickles.py.
"""

import inspect
import json
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.datasets import load_iris

from torch_slide import SlideADMMLinear, SlideSVC, SlideSVCCV
from torch_slide.cli import main
from torch_slide.selection import cross_validate, out_of_fold_scores

FIXTURES = Path(__file__).parents[1] / "fixtures"
INTERFACE = json.loads((FIXTURES / "interface-0.1.0.json").read_text())
# The defaults that have changed on purpose, as they are now. The changelog has their upgrade steps.
NEW_DEFAULTS = {
    "torch_slide:SlideLoss": {"warmup_steps": "auto"},
    "torch_slide:SlideADMMLinear": {"C": None, "v": None},
    "torch_slide:SlideSVC": {"C": None, "v": None, "scale": None},
    "torch_slide:SlideSVCCV": {"cv": None, "scale": None},
    "torch_slide.selection:cross_validate": {"cv": None, "scale": None},
    "torch_slide.audit:audit_labels": {"cv": "auto", "scale": None},
    "torch_slide.lightning:SlideClassifier": {"C": None, "v": None, "warmup": "auto"},
    "torch_slide.lightning:SlideDataModule": {"scale": None},
}
IRIS = load_iris(return_X_y=True)


def broken_calls(released, function):
    """The parameters of the signature `released` that `function` no longer takes as it did."""
    names = {}
    exec(f"def released{released}: pass", names)
    old, new = (inspect.signature(f).parameters for f in (names["released"], function))
    broken = []
    for place, (name, was) in enumerate(old.items()):
        now = new.get(name)
        if was.kind == was.KEYWORD_ONLY:
            reachable = now is not None and now.kind in (
                now.KEYWORD_ONLY,
                now.POSITIONAL_OR_KEYWORD,
            )
        else:
            same_place = was.kind == was.VAR_KEYWORD or list(new)[place : place + 1] == [name]
            reachable = now is not None and now.kind == was.kind and same_place
        if not reachable or was.default not in (was.empty, now.default):
            broken.append(name)
    variadic = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    required = [name for name, p in new.items() if p.default is p.empty and p.kind not in variadic]
    return broken + [name for name in required if name not in old]


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_a_name_takes_its_arguments_with_their_defaults(name):
    found, signature = pkgutil.resolve_name(name), INTERFACE["signatures"][name]
    for argument, default in NEW_DEFAULTS.get(name, {}).items():
        signature = re.sub(rf"\b{argument}=[^,)]+", f"{argument}={default!r}", signature)
    assert signature is None or broken_calls(signature, found) == []


@pytest.mark.parametrize("options", [{"cv": 5}, {"Cs": [1.0], "vs": [2.0]}])
def test_a_search_has_five_folds_if_asked_or_given_a_grid(options):
    assert cross_validate(*map(torch.tensor, IRIS), **options).fold_scores.shape[-1] == 5
    assert "split4_test_score" in SlideSVCCV(**options).fit(*IRIS).cv_results_


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1, new=0, *, newer=0, c=2: None, []),
        (lambda a, new=0, b=1, *, c=2: None, ["b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, b=1, *, c=3: None, ["c"]),
        (lambda a, b=1, *, d: None, ["c", "d"]),
    ],
)
def test_what_breaks_a_call(function, broken):
    assert broken_calls("(a, b=1, *, c=2)", function) == broken


def shapes(owner, expected):
    return {name: tuple(np.shape(getattr(owner, name))) for name in expected}


@pytest.mark.parametrize("classes", [2, 3])
def test_results_keep_their_attributes_and_shapes(classes):
    X, y = IRIS[0], IRIS[1] % classes
    planes, grid = (3 if classes == 3 else 1), {"Cs": [1, 4, 16], "vs": [1.5, 2], "cv": 4}
    search = SlideSVCCV(**grid, starts=["ridge"], scale=True).fit(X, y)
    for model in SlideSVC(4, 2, scale=True).fit(X, y), search:
        expected = {"coef_": (planes, 4), "intercept_": (planes,), "classes_": (classes,)}
        expected |= {"n_iter_": (), "converged_": ()}
        assert shapes(model, expected) == expected
        assert model.support_.ndim == model.outliers_.ndim == model.scaler_.scale.ndim == 1
    assert search.best_params_.items() >= {"C": search.C_, "v": search.v_, "start": "ridge"}.items()
    assert search.start_ == "ridge"
    assert search.best_score_ == pytest.approx(search.cv_results_["mean_test_score"].max())
    keys = ["params", "param_C", "param_v", "param_start"]
    keys += [f"{kind}_test_score" for kind in ("mean", "std", "rank", "split0", "split3")]
    assert {len(search.cv_results_[key]) for key in keys} == {6}

    X, y = torch.tensor(X), torch.tensor(y)
    result = cross_validate(X, y, **grid, starts=["ridge"], scale=True)
    expected = {"fold_scores": (1, 2, 3, 4), "mean_scores": (1, 2, 3), "weight": (planes, 4)}
    expected |= {"bias": (planes,), "Cs": (3,), "vs": (2,), "starts": (1,), "score": ()}
    assert shapes(result, expected) == expected
    assert result.solution.weight.shape == (planes, 4)
    batch = (3,) if classes == 3 else ()
    assert out_of_fold_scores(X, y, 4, 2, scale=True).shape == (150, *batch)

    head = SlideADMMLinear(4, planes, C=4, v=2).fit(X.float(), y)
    assert head.solution.weight.shape == (*batch, 4)
    assert head.support_mask.shape == head.outlier_mask.shape == (*batch, 150)
    assert list(head.state_dict()) == ["weight", "bias"]


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_a_command_keeps_its_flags(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    offered = set(re.findall(r"(?<![\w-])--?[\w-]+", capsys.readouterr().out))
    assert set(INTERFACE["flags"][command].split()) <= offered


@pytest.mark.parametrize(
    "line",
    [
        "recipes.train --config ijcnn1.yaml --model.cv=5 --model.Cs=[1,2] --model.vs=[1]",
        "recipes.train --config ijcnn1-mlp.yaml --data.flip_rate=0.3 --repeats=3",
        "recipes.train --config ijcnn1-end-to-end.yaml --trainer.precision=64-true",
        "recipes.digits --config digits.yaml",
        "recipes.digits --config mnist.yaml --data.folder=FOLDER --repeats=3",
        "recipes.text --config text.yaml",
        "recipes.few_shot --config few-shot.yaml",
        "benchmarks.audit_benchmark --config audit-benchmark.yaml",
    ],
)
@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_a_script_reads_its_released_config(line, monkeypatch):
    script, *arguments = line.split()
    monkeypatch.chdir(FIXTURES / "configs-0.1.0")
    monkeypatch.setattr(sys, "argv", [script, *arguments, "--print_config"])
    with pytest.raises(SystemExit, match=r"^0$"):
        runpy.run_module(script, run_name="__main__")
