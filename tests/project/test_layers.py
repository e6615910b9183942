"""Imports run one way, as docs/architecture.md says."""

import ast
import re
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

import siqr_cvx
from siqr_cvx._moved import MOVED

PACKAGE = Path(siqr_cvx.__file__).parent
LAYERS = [  # each may import from those after it
    "__init__ __main__ cli",
    "steps storage",
    "models",
    "verification",
    "base.estimator base.tools base.marginal base.multi_quantile base.neighbours base.shape"
    " base.backtest base.calibration base.refits",
    "plotting",
    "inference",
    "base",
    "smoothing",
    "problem",
    "solvers",
    "data tables datasets",
    "penalties constraints losses transformations",
    "support exceptions _moved storage.__init__",
]
DEPTHS = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imported(tree):
    """Yield the dotted name of everything that a module imports, also inside its functions."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports(tree):
    """Yield the modules of the package that a module imports."""
    for name in imported(tree):
        if name.startswith("siqr_cvx."):
            name = name.removeprefix("siqr_cvx.")
            parent = name.rpartition(".")[0]
            options = name, f"{name}.__init__", parent, f"{parent}.__init__".lstrip(".")
            yield next(option for option in options if option in SOURCES)


GRAPH = {name: set(own_imports(tree)) for name, tree in SOURCES.items()}


def test_imports_run_down_the_layers():
    depth = {name: DEPTHS.get(name, DEPTHS[name.split(".")[0]]) for name in GRAPH}
    assert [(a, b) for a in GRAPH for b in GRAPH[a] if depth[b] < depth[a]] == []


def test_no_shared_folder_names_a_family():
    """Not in its code, that is: docstrings and messages may give examples."""
    classes = {
        node.name
        for name, tree in SOURCES.items()
        for node in tree.body
        if name.startswith("models.") and getattr(node, "name", "").endswith(("Regressor", "Model"))
    }
    found = []
    for name, tree in SOURCES.items():
        for node in ast.walk(tree) if DEPTHS[name.split(".")[0]] > DEPTHS["models"] else ():
            word = getattr(node, "id", None) or getattr(node, "value", None)
            is_path = isinstance(word, str) and word.startswith("siqr_cvx.models")
            if is_path or (isinstance(word, str) and word in classes):
                found.append((name, word))
    assert "LinearModel" in classes and found == []


def test_there_is_no_import_cycle():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(GRAPH)


def test_the_solvers_know_arrays_only():
    engines = [tree for name, tree in SOURCES.items() if name.startswith("solvers.")]
    packages = {name.split(".")[0] for tree in engines for name in imported(tree)}
    assert "numba" in packages and not packages & {"cvxpy", "pandas"}


def test_shared_code_does_not_probe_estimators():
    """What it may ask of one is declared in `QuantileRegressor`, `OneModel` and `SeveralFits`."""
    probes = [
        (name, ast.unparse(node))
        for name, tree in SOURCES.items()
        if not name.startswith(("models.", "cli."))
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "hasattr"
        if re.search("model|estimator|fitted", ast.unparse(node.args[0]))
    ]
    assert probes == []


def test_one_module_reaches_into_cvxpy():
    inner = {
        name
        for name, tree in SOURCES.items()
        for each in imported(tree)
        if each.startswith("cvxpy.") and each.count(".") > 1
    }
    assert inner == {"problem.cvxpy_api"}


def test_every_old_path_leads_to_modules_that_exist():
    homes = {home for row in MOVED.values() for home in row.split()}
    assert homes <= set(SOURCES) and not set(MOVED) & set(SOURCES)
    assert import_module("siqr_cvx.tuning.link").Link is siqr_cvx.Link
    with pytest.raises(ImportError):
        from siqr_cvx.tuning.link import Lnik  # noqa: F401


@pytest.mark.parametrize("name", ["", ".steps", ".inference", ".plotting", ".datasets"])
def test_every_exported_name_exists(name):
    package = import_module(f"siqr_cvx{name}")
    assert all(getattr(package, item) is not None for item in package.__all__)
