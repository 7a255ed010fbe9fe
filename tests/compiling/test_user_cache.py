"""A user's compiled functions are kept on disk, and never served after the function has changed."""

import numpy as np
import pytest

from tams_hpc.clock import Clock
from tams_hpc.compiling import code_cache, translate
from tams_hpc.compiling.kernel import invoke

SOURCE = """
import numpy as np
RATE, TABLE = 2.0, np.array([1.0, 5.0])

def helper(x):
    return x + 0.25

def drift(x, power=2):
    return RATE * helper(x) ** power + TABLE[1]
"""


@pytest.fixture
def in_a_new_process(tmp_path, monkeypatch):
    """Checks the routine of a source against Python, and says whether it had to be compiled."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    compiled, forget = [], code_cache._forget_powers
    monkeypatch.setattr(code_cache, "_forget_powers", lambda c: compiled.append(forget(c)))

    def run(source):
        monkeypatch.setattr(translate, "_known", {})
        exec(source, names := {"__name__": "__main__"})
        x, out, before = np.array([0.5]), np.zeros(1), len(compiled)
        routine = translate.translate(names["drift"], 1, (1,), None, Clock.of(1.0), False)
        assert invoke(routine, x, out, 0)
        assert out == pytest.approx(names["drift"](x), rel=1e-14)
        return len(compiled) > before

    return run


def test_a_second_run_compiles_nothing_unless_the_file_is_damaged(in_a_new_process, tmp_path):
    assert [in_a_new_process(SOURCE) for _ in range(2)] == [True, False]
    (path,) = tmp_path.glob("tams_hpc/*.code")
    assert path.parent.stat().st_mode & 0o077 == 0
    path.write_bytes(path.read_bytes()[:-9])
    assert [in_a_new_process(SOURCE) for _ in range(2)] == [True, False]


@pytest.mark.long(but=1)
@pytest.mark.parametrize(
    "edit", [("0.25", "0.5"), ("2.0,", "3.0,"), ("5.0", "6.0"), ("power=2", "power=3")], ids=str
)
def test_an_edit_is_compiled_anew(in_a_new_process, edit):
    assert in_a_new_process(SOURCE)
    assert in_a_new_process(SOURCE.replace(*edit))


def test_a_folder_that_cannot_be_made_costs_only_time(in_a_new_process, tmp_path):
    (tmp_path / "tams_hpc").write_text("a file")
    assert [in_a_new_process(SOURCE) for _ in range(2)] == [True, True]
