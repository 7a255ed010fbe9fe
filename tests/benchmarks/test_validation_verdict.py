"""The verdict of the validation benchmark, on estimates that are made up or were recorded."""

import math
import sys
from importlib import import_module
from types import SimpleNamespace

import pytest
from manual import read, section, tables
from support import ROOT, finish, start


@pytest.fixture
def judge(monkeypatch, capsys):
    """Gives the exit status and the output, for probabilities and relative errors by β."""
    monkeypatch.syspath_prepend(ROOT)

    def run(values):
        sweep = {b: SimpleNamespace(mean=p, relative_error=e) for b, (p, e) in values.items()}
        with pytest.raises(SystemExit) as end:
            import_module("benchmarks.accuracy.validation").judge({"importance": sweep})
        return end.value.code, capsys.readouterr().out

    return run


def documented():
    (_, rows), *_ = tables(section(read("validation.md"), "The seven probabilities"))
    cells = {float(row[0]): row[2].rstrip("%").split(" ± ") for row in rows[1:]}
    return {beta: (float(mean), float(percent) / 100) for beta, (mean, percent) in cells.items()}


def test_the_documented_values_pass_and_the_gap_is_stated(judge):
    status, output = judge(documented())
    assert not status
    assert "about 10% below it at β = 0.22" in output.splitlines()[-1]


@pytest.mark.parametrize(
    ("beta", "value"),
    [
        (0.22, (0.13, 0.012)),
        (0.22, (0.175, 0.012)),
        (0.2, (4.49e-6, 0.027)),  # only the independent value is precise enough to tell
        (0.195, (1.74e-9, 0.057)),  # only the paper has a value
        (0.21, (5.18e-3, 0.3)),
        (0.19, (0.0, math.nan)),
    ],
)
def test_one_wrong_or_vague_probability_fails(judge, beta, value):
    status, output = judge(documented() | {beta: value})
    assert status
    assert "MISSED" in output


def test_the_benchmarks_let_warnings_through():
    script = "import benchmarks.harness, warnings; warnings.warn('heed me')"
    done = finish(start([sys.executable, "-c", script], cwd=ROOT))
    assert "heed me" in done.stderr
