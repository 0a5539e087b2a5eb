"""Imports point one way and load little, and the libraries' private names stay in one file."""

import ast
import graphlib
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
# A part of the package may import from itself and from the layers before its own.
LAYERS = [
    {"_core"},
    {"functional", "embedding"},
    {"loss", "solver", "io"},
    {"kernel"},
    {"selection"},
    {"data"},
    {"audit"},
    {"head"},
    {"estimator", "plot", "lightning"},
    {"model"},
    {"model_file", "review"},
    {"torch_slide"},
    {"cli"},
]
HEAVY = {"torch", "sklearn", "scipy", "pandas", "lightning", "torchmetrics", "matplotlib", "rich"}
# Public in spite of the underscore.
NAMED_TUPLE = {"_replace", "_fields", "_asdict", "_make", "_field_defaults"}


@cache
def modules():
    """Each module's dotted name and syntax tree."""
    trees = {}
    for path in (ROOT / "torch_slide").rglob("*.py"):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        trees[name] = ast.parse(path.read_bytes())
    return trees


def imported_names(tree):
    """The full name of all that is imported, also inside functions or only for annotations."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def import_graph():
    def module_of(name):
        return name if name in modules() else name.rpartition(".")[0]

    return {
        name: {module_of(other) for other in imported_names(tree)} & set(modules())
        for name, tree in modules().items()
    }


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names_of_libraries(tree, ours):
    """Private imports from other packages, and private attributes that are not among `ours`."""
    found = set()
    for name in imported_names(tree):
        if not name.startswith("torch_slide") and any(map(is_private, name.split("."))):
            found.add(name)
    for node in ast.walk(tree):
        name = node.attr if isinstance(node, ast.Attribute) else ""
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr"):
            name = str(getattr(node.args[1], "value", ""))
        if is_private(name) and name not in ours | NAMED_TUPLE:
            found.add(name)
    return found


def defined_names(tree):
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            names |= {node.attr} if ast.unparse(node.value) == "self" else set()
    return names


def test_imports_point_one_way():
    def part(name):
        return name.split(".")[:2][-1]

    level = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    assert set(map(part, modules())) <= set(level), "give the new module its place in LAYERS"
    upward = [
        f"{name} imports {other}"
        for name, others in import_graph().items()
        for other in others
        if part(other) != part(name) and level[part(other)] >= level[part(name)]
    ]
    assert upward == []


def test_only_the_command_knows_argparse():
    users = {name for name, tree in modules().items() if "argparse" in str([*imported_names(tree)])}
    assert {name.split(".")[1] for name in users} == {"cli"}


def test_no_pattern_repeats_a_group_possessively():
    """Python 3.11.2, which Debian 12 ships, matches that wrongly. An atomic group does the same."""
    files = (ROOT / "torch_slide").rglob("*.py")
    assert [file.name for file in files if re.search(r"\)[*+?]\+", file.read_text("utf-8"))] == []


def test_there_is_no_import_cycle():
    graph = import_graph()
    assert "torch_slide.functional" in graph["torch_slide.loss"]
    graphlib.TopologicalSorter(graph).prepare()  # its error names the cycle


def test_private_names_of_libraries_are_used_in_one_file():
    ours = set().union(*map(defined_names, modules().values()))
    found = {name: private_names_of_libraries(tree, ours) for name, tree in modules().items()}
    assert found.pop("torch_slide._core.private")
    assert {name: names for name, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("from torch.utils._pytree import tree_map", {"torch.utils._pytree.tree_map"}),
        ("def f():\n    from sklearn.base import _fit_context", {"sklearn.base._fit_context"}),
        ("torch._C.go(x._base, getattr(x, '_version'))", {"_C", "_base", "_version"}),
        ("trainer._state = self._modules", {"_state", "_modules"}),
        ("from torch_slide._core import a\nself._b = x._replace(c=self._b.__name__)", set()),
    ],
)
def test_what_counts_as_a_private_name(code, expected):
    tree = ast.parse(code)
    assert private_names_of_libraries(tree, defined_names(tree)) == expected


@pytest.mark.slow
def test_the_package_loads_nothing_heavy_and_the_head_loads_torch_alone():
    script = f"""
import sys
def report():
    print(sorted({HEAVY} & set(sys.modules)))
import torch_slide
report()
import torch
X, y = torch.randn(60, 4), torch.arange(60)
for outputs, labels in (1, y % 2), (3, y % 3):
    head = torch_slide.SlideADMMLinear(4, outputs).fit(X + labels[:, None], labels)
    head.tune(torch_slide.KernelFeatures(4, 4).fit(X)(X) + labels[:, None], labels)
    torch_slide.SlideLoss()(head(X), labels)
report()
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert run.stdout.splitlines() == ["[]", "['torch']"], run.stderr
