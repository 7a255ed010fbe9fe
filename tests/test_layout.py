"""Which package may import which."""

import ast
import re
import sys
import textwrap
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name

import pytest
from support import ROOT, finish, start

import tams_hpc

LAYERS = [
    "__main__",
    "cli",
    "__init__",
    "api",
    "study",
    "report loading",
    "blackbox equations",
    "checks projection",
    "guidance",
    "problem",
    "config learning scores",
    "equilibria sampling",
    "stepping",
    "storage system",
    "linalg",
    "model",
    "farm",
    "compiling",
    "results",
    "bindings",
    "errors clock messages",
]
"""A package may import from those below it, and from none beside it."""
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
    for parts, text in files.items():
        assert "tams_models" not in text, f"{parts} names the built-in models"
        for top, *rest in imports("tams_hpc", parts, text):
            if top == "tams_hpc":
                other = rest[0] if rest and rest[0] in DEPTH else "__init__"
                is_below = DEPTH[other] > DEPTH[parts[0]]
                assert is_below or other == parts[0], f"{parts} imports {other}, not below it"
    check_cycles("tams_hpc", files)


def check_cycles(package, files):
    """Between files, also where an import is only for type checking or inside a function."""
    needs = {parts: set() for parts in files}
    for parts, text in files.items():
        for top, *rest in imports(package, parts, text):
            if top == package:
                needs[parts] |= {tuple(rest), tuple(rest[:-1])} & files.keys()
    TopologicalSorter(needs).prepare()


def test_imports_point_one_way():
    files = sources("tams_hpc")
    assert {parts[0] for parts in files} == DEPTH.keys()
    check_direction(files)
    check_cycles("tams_models", sources("models"))


@pytest.mark.parametrize(
    "files",
    [
        {("sampling", "a"): "from ..study.study import Study"},
        {("sampling", "a"): "def late():\n    from .. import report"},
        {("report", "a"): "import tams_hpc.cli.main"},
        {("model", "a"): "from tams_hpc import estimate"},
        {("study", "a"): "import tams_models"},
        {("farm", "a"): "from ..model import b"},
        {("results", "a"): "from . import b", ("results", "b"): "if T:\n    from .a import A"},
    ],
)
def test_an_import_the_wrong_way_is_caught(files):
    with pytest.raises((AssertionError, CycleError)):
        check_direction(files)


def test_no_module_outside_their_package_knows_of_black_boxes():
    """Only the loading of a job has to find them by name."""
    for parts, text in sources("tams_hpc").items():
        if parts[0] not in ("blackbox", "__init__") and parts != ("loading", "models"):
            assert not any("blackbox" in name for name in imports("tams_hpc", parts, text)), parts
            assert not re.search(r"is_black_box|BlackBox|\"black_box\"|== \"program\"", text), parts


def test_an_import_starts_compiles_and_patches_nothing():
    script = """
        import pkgutil, sys, importlib
        from numba.core.ccallback import CFunc
        from numba.core.dispatcher import Dispatcher
        CFunc.compile = Dispatcher.compile = None
        hook = sys.excepthook
        from tams_hpc import *
        import tams_hpc.cli.job_commands, tams_hpc.blackbox.problem, tams_hpc.report.charts
        assert not {"mpi4py.MPI", "petsc4py.PETSc"} & sys.modules.keys()
        import tams_hpc
        for module in pkgutil.walk_packages(tams_hpc.__path__, "tams_hpc."):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)
        assert not {"mpi4py.MPI", "petsc4py.PETSc"} & sys.modules.keys()
        assert sys.excepthook is hook
    """
    done = finish(start([sys.executable, "-c", textwrap.dedent(script)]))
    assert done.returncode == 0, done.stderr


def test_the_first_line_of_each_docstring_names_its_subject():
    pronoun = r"(That|Those|These|It|Its|They|Some|None|The same|Of|This(?! rank's| process's)|"
    pronoun += r"One (if|of|for|where|that)) "
    for parts, text in (sources("tams_hpc") | sources("models")).items():
        for line in re.findall(r'^ *"""(.*)', text, re.MULTILINE):
            assert not re.match(pronoun, line), (parts, line)


def test_the_tests_mirror_the_packages():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders - {"models", "benchmarks"} <= DEPTH.keys()


def test_built_in_models_use_only_public_names():
    for parts, text in sources("models").items():
        for top, *rest in imports("tams_models", parts, text):
            assert top != "tams_hpc" or set(rest) <= set(tams_hpc.__all__), parts
    assert len((ROOT / "models/allen_cahn.py").read_text().splitlines()) < 100
