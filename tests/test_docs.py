"""The manual and the layout, kept true."""

import ast
import re

import numpy as np
import pytest
from exact import Chain
from support import ROOT

LAYERS = [
    "cli",
    "job",
    "farm results",
    "sampling",
    "scores reduction equilibria stepping",
    "model errors",
]
DEPTH = {package: depth for depth, names in enumerate(LAYERS) for package in names.split()}


def test_the_tutorial_runs_and_gets_the_exact_answer():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    names = {}
    exec("\n".join(blocks), names)
    exact = Chain(0.12, 1.5, 0.05, drift=names["drift"], bottom=-0.1).probability(20.0, start=0.45)
    for result in names["result"], names["check"]:
        assert abs(result.mean - exact) < 3 * result.standard_error < 0.5 * exact
    assert np.abs(names["drift"](np.array([0.45, 1.94]))).max() < 0.005


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def imports(path):
    return [
        node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
    ]


def test_imports_point_one_way():
    for path in (ROOT / "tams_hpc").glob("*/**/*.py"):
        parts = path.relative_to(ROOT / "tams_hpc").parts
        assert "tams_models" not in path.read_text()
        for node in imports(path):
            if node.level == len(parts):
                assert DEPTH[node.module.split(".")[0]] >= DEPTH[parts[0]], path


def test_built_in_models_use_only_public_names():
    for path in (ROOT / "models").rglob("*.py"):
        assert not [n.module for n in imports(path) if (n.module or "").startswith("tams_hpc.")], (
            path
        )
    assert len((ROOT / "models/allen_cahn.py").read_text().splitlines()) < 100
