"""One process runs many models, as a notebook does. None may be taken for another."""

import importlib
import sys
from functools import partial

import numpy as np
import pytest
from exact import position, well
from support import expecting
from tams_models.allen_cahn import AllenCahn

import tams_hpc as tams

pytestmark = expecting("Numba cannot compile")

KEYS = {"horizon": 1.0, "level": 0.5, "step": 0.1, "theta": 0.0, "trajectories": 6}
PLAIN = KEYS | {"engine": "petsc", "horizon": 0.2, "level": -0.9}  # compiles nothing
NOTCH = 0.0


def run(model, folder, realizations=1, keys=PLAIN, **options):
    return tams.Job(model, **keys, realizations=realizations).run(folder, report=False, **options)[
        0
    ]


def notched(x, depth):
    """It differs from the well only on an interval that no probe state meets."""
    return well(x) + depth * (abs(x + 0.95) < 1e-4)


class Holder:
    def __init__(self, depth):
        self._depth = depth

    def drift(self, x):
        return notched(x, self._depth)


class Subclass(tams.SDE):
    depth = 0.0

    def __init__(self, _, *others, **keys):
        super().__init__(self.drift, *others, **keys)

    def drift(self, x):
        return notched(x, self.depth)


def sde(drift, noise=0.6, start=-1.0, kind=tams.SDE, **attributes):
    model = kind(drift, noise, start, coordinate=position)
    vars(model).update(attributes)
    return model


PAIRS = {
    "noise": lambda d: sde(well, 0.6 + 1e-9 * d),
    "start": lambda d: sde(well, start=-1 + 1e-9 * d),
    "code": lambda d: sde((lambda x: notched(x, 1.0)) if d else (lambda x: notched(x, 0.0))),
    "closure": lambda d: sde(lambda x: notched(x, d)),
    "default": lambda d: sde(lambda x, depth=d: notched(x, depth)),
    "dictionary": lambda d: sde(lambda x, given={"depth": [d]}: notched(x, given["depth"][0])),
    "partial": lambda d: sde(partial(notched, depth=d)),
    "method": lambda d: sde(Holder(d).drift),
    "subclass": lambda d: sde(well, kind=Subclass, depth=d),
    "coordinate": lambda d: sde(well, coordinate=lambda x: notched(x, d)[0] - well(x)[0] + x[0]),
}


@pytest.mark.long(but=3, most=4)
@pytest.mark.parametrize("kind", PAIRS)
def test_two_sdes_never_resume_each_others_work(kind, tmp_path):
    first = run(PAIRS[kind](0.0), tmp_path)
    for realizations in 1, 2:
        with pytest.raises(tams.InputError, match=r"now model\.\S+.* is not what it was"):
            run(PAIRS[kind](1.0), tmp_path, realizations)
    again = run(PAIRS[kind](0.0), tmp_path, 2)
    assert again.realizations[0].seconds == first.realizations[0].seconds
    assert len(again.realizations) == 2


def test_a_global_that_changes_makes_another_model_of_the_same_job(tmp_path, monkeypatch):
    job = tams.Job(sde(lambda x: notched(x, NOTCH)), **PLAIN, realizations=1)
    job.run(tmp_path, report=False)
    monkeypatch.setattr(sys.modules[__name__], "NOTCH", 1.0)
    with pytest.raises(tams.InputError, match=r"model\.drift\.NOTCH is not what it was"):
        job.run(tmp_path, report=False)
    assert job.run(tmp_path, report=False, overwrite=True)[0].missing == []


@pytest.mark.long
def test_nor_do_they_share_a_most_likely_path(tmp_path):
    for depth in 0.0, 1.0:
        tams.Job(PAIRS["closure"](depth), **PLAIN).path(tmp_path)
    assert len(list(tmp_path.glob("setup/path-*"))) == 2


def test_buffers_counters_and_caches_are_no_part_of_a_model(tmp_path):
    out, calls, known = np.empty(1), [], {}

    def drift(x):
        calls.append(None)
        out[:] = known.setdefault(x[0], well(x))
        return out

    first = run(sde(drift), tmp_path)
    assert run(sde(drift), tmp_path, 2).realizations[0].seconds == first.realizations[0].seconds


@pytest.mark.long
def test_a_subclass_of_an_installed_model_is_known_by_its_own_code(tmp_path):
    def variant(depth):
        class Variant(AllenCahn):
            def residual(self, state, out):
                super().residual(state, out)
                out.array[:] += notched(state.array_r, depth) - well(state.array_r)

        return Variant(cells=4)

    keys = PLAIN | {"level": 0.01}
    run(variant(0.0), tmp_path, keys=keys)
    assert run(variant(0.0), tmp_path, 2, keys).missing == []
    with pytest.raises(tams.InputError, match="depth is not what it was"):
        run(variant(1.0), tmp_path, 3, keys)


@pytest.mark.long
def test_under_another_python_the_values_decide(tmp_path, monkeypatch):
    run(sde(lambda x: well(x)), tmp_path)
    monkeypatch.setattr(sys.implementation, "cache_tag", "cpython-399")
    assert run(sde(lambda x: 1 * well(x)), tmp_path, 2).missing == []
    with pytest.raises(tams.InputError, match="other values for its drift"):
        run(sde(lambda x: 2 * well(x)), tmp_path, 3)


@pytest.fixture
def write_job(tmp_path, monkeypatch):
    """`write_job(folder, place)` makes a job whose A is a constant in a file beside its model."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(name, place):
        (folder := tmp_path / name).mkdir(exist_ok=True)
        (folder / "box_constants.py").write_text(f"PLACE = {place}\n")
        (folder / "job.toml").write_text('[model]\nname = "box.py"\n')
        (folder / "box.py").write_text(
            "import tams_hpc\nfrom box_constants import PLACE\n"
            "def make_model():\n    return tams_hpc.SDE(lambda x: PLACE - x, 0.1, PLACE)\n"
        )
        return folder / "job.toml"

    yield write
    sys.modules.pop("box_constants", None)


def test_job_files_see_their_own_imports_as_they_are_now(write_job):
    first, second = tams.Job.load(write_job("a", 1.0)), tams.Job.load(write_job("b", 2.0))
    assert [job.states()["A"][0] for job in (first, second, first)] == [1.0, 2.0, 1.0]
    write_job("a", 3.0)
    assert first.states()["A"][0] == 3.0


def test_a_module_of_the_script_does_not_stand_in_for_the_models(write_job, monkeypatch):
    monkeypatch.syspath_prepend(write_job("script", 1.0).parent)
    importlib.import_module("box_constants")
    with pytest.raises(tams.InputError, match=r"would import .*script.* in place of"):
        tams.Job.load(write_job("job", 2.0))
    assert tams.Job.load(write_job("script", 4.0)).states()["A"][0] == 4.0
