"""Which package may import which."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name

import pytest
from support import ROOT

import tams_hpc

LAYERS = [
    "__main__",
    "cli",
    "__init__",
    "job",
    "farm results",
    "sampling",
    "scores reduction equilibria stepping",
    "model",
    "errors bindings",
]
DEPTH = {package: depth for depth, names in enumerate(LAYERS) for package in names.split()}


def sources(folder):
    """The text of each file, by the parts of its path without the ending."""
    return {
        path.relative_to(ROOT / folder).with_suffix("").parts: path.read_text("utf-8")
        for path in (ROOT / folder).rglob("*.py")
    }


def imports(top, parts, text):
    """The full name of all that a file imports, in whatever way and wherever in it, as lists."""
    package = ".".join([top, *parts[:-1]])
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


def check_direction(files):
    needs = {package: set() for package in DEPTH}
    for parts, text in files.items():
        assert "tams_models" not in text, f"{parts} names the built-in models"
        for top, *rest in imports("tams_hpc", parts, text):
            if top == "tams_hpc":
                other = rest[0] if rest and rest[0] in DEPTH else "__init__"
                assert DEPTH[other] >= DEPTH[parts[0]], f"{parts} imports {other}, above it"
                needs[parts[0]] |= {other} - {parts[0]}
    TopologicalSorter(needs).prepare()


def test_imports_point_one_way():
    files = sources("tams_hpc")
    assert {parts[0] for parts in files} == DEPTH.keys()
    check_direction(files)


@pytest.mark.parametrize(
    "files",
    [
        {("sampling", "a"): "from ..job.study import Study"},
        {("sampling", "a"): "def late():\n    from .. import farm"},
        {("results", "report", "a"): "import tams_hpc.cli.main"},
        {("model", "a"): "from tams_hpc import estimate"},
        {("job", "a"): "import tams_models"},
        {("farm", "a"): "from ..results import b", ("results", "b"): "from ..farm import a"},
    ],
)
def test_an_import_the_wrong_way_is_caught(files):
    with pytest.raises((AssertionError, CycleError)):
        check_direction(files)


def test_built_in_models_use_only_public_names():
    for parts, text in sources("models").items():
        for top, *rest in imports("tams_models", parts, text):
            assert top != "tams_hpc" or set(rest) <= set(tams_hpc.__all__), parts
    assert len((ROOT / "models/allen_cahn.py").read_text().splitlines()) < 100
