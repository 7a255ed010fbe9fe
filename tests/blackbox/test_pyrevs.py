"""Models that were written for pyREVS, unchanged."""

import sys

import numpy as np
import pytest
from boxes import CHAIN, KEYS, run_until, strays
from exact import Chain, assert_agrees
from support import finish, start

import tams_hpc as tams
from tams_hpc.blackbox.pyrevs import PyrevsWalker

pytest.importorskip("pyrevs")

WELL = """
import itertools
import numpy as np
from pyrevs.core import ForwardModelBaseClass

class Well(ForwardModelBaseClass):
    def _init_model(self, m_id, params):
        self._x, self._size = np.array([-1.0]), params["noise"]["size"]
        self._rng = np.random.default_rng(m_id if self._deterministic else None)

    def _advance(self, step, time, dt, noise, need_end_state):
        self._x = self._x + dt * (self._x - self._x**3) + self._size * dt**0.5 * noise
        return dt

    def get_current_state(self):
        return self._x

    def set_current_state(self, state):
        self._x = state

    def score(self):
        return float(self._x[0])

    def make_noise(self):
        return self._rng.standard_normal()

class OldSeed(Well):
    def _init_model(self, m_id, params):
        super()._init_model(m_id, params)
        np.random.seed(m_id)
        self._rng = np.random

class FixedSeed(Well):
    entropy = itertools.count()  # with the system's own, two estimates are now and then equal

    def _init_model(self, m_id, params):
        super()._init_model(m_id, params)
        self._rng = np.random.default_rng(42 if self._deterministic else next(self.entropy))

class HalfSteps(Well):
    def _advance(self, step, time, dt, noise, need_end_state):
        assert abs(time - step * dt / 2) < 1e-9
        return super()._advance(step, time, dt / 2, noise, need_end_state)

class OwnTarget(Well):
    def score(self):
        return 10 + float(self._x[0])

    def check_convergence(self, step, time, current_score, target_score):
        return self._x[0] > 0.5

class Impatient(Well):
    def check_termination(self, step, time):
        return step >= 20

class Clipped(Well):
    def score(self):
        return min(float(self._x[0]), 0.5)

class Private(Well):
    '''It integrates a variable that `set_current_state` does not restore.'''

    _hidden = -1.0

    def _advance(self, step, time, dt, noise, need_end_state):
        self._x = np.array([self._hidden])
        super()._advance(step, time, dt, noise, need_end_state)
        self._hidden = float(self._x[0])
        return dt

class FewIds(Well):
    def _init_model(self, m_id, params):
        super()._init_model(m_id % 16, params)

class Multiplied(Well):
    def _init_model(self, m_id, params):
        super()._init_model(m_id, params)
        self._rng = np.random.RandomState(1000 * m_id + 7)

class DrawnAhead(Well):
    def _init_model(self, m_id, params):
        super()._init_model(m_id, params)
        self._ahead = list(self._rng.standard_normal(50))

    def make_noise(self):
        return self._ahead.pop()

class Unseeded(Well):
    def make_noise(self):
        return np.random.default_rng().standard_normal()

SHELF = {}

class Shelved(Well):
    '''Its memory is where no clone can be given it.'''

    def _advance(self, step, time, dt, noise, need_end_state):
        SHELF[self._id] = 0.9 * SHELF.get(self._id, 0.0) + noise
        return super()._advance(step, time, dt, SHELF[self._id], need_end_state)

class Told(Well):
    def tell(self, *words):
        print(*words, file=open(self._workdir.parents[5] / "told", "a"))

    def _trajectory_branching_hook(self, *folder):
        self.tell("branch", *folder)

    def _trajectory_restore_hook(self):
        self.tell("restore")

class Later(Told):
    '''As under the releases after 1.1.'''

    def post_trajectory_branching_hook(self, step, time, ancestor_workdir):
        self._step, self._time = step, time
        self._trajectory_branching_hook(ancestor_workdir)

class OnDisk(Well):
    def _init_model(self, m_id, params):
        super()._init_model(m_id, params)
        self._workdir.mkdir()
        self._save("start")

    def _save(self, name):
        (self._workdir / name).write_text(repr(float(self._x[0])))
        self._file = (self._workdir / name).relative_to(self._workdir.parents[1]).as_posix()

    def _advance(self, step, *others):
        taken = super()._advance(step, *others)
        self._save(f"step-{step}")
        return taken

    def get_current_state(self):
        return self._file

    def set_current_state(self, state):
        self._file = state
        self._x = np.array([float((self._workdir.parents[1] / state).read_text())])

class Lazy(OnDisk):
    '''The file of its start is never there.'''

    def _init_model(self, m_id, params):
        super()._init_model(m_id, params)
        (self._workdir / "start").unlink()
"""


def job(folder, name, size=0.6, **keys):
    (folder / "theirs.py").write_text(WELL)
    keys = KEYS | {"trajectories": 40, "realizations": 30} | keys
    return tams.Job(f"{folder}/theirs.py:{name}", parameters={"noise": {"size": size}}, **keys)


@pytest.mark.long(but=1, most=4)
@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("Private", {}),
        ("Well", {}),
        ("OwnTarget", {"level": 0.95}),
        ("OldSeed", {}),
        ("HalfSteps", {"step": 0.2}),
        ("Impatient", {"horizon": 4.0}),
        ("Impatient", {"horizon": 4.0, "method": "gpa", "selections": 7, "trajectories": 80}),
        ("Clipped", {}),
        ("FewIds", {}),
        ("Multiplied", {}),
        ("DrawnAhead", {}),
    ],
    ids=str,
)
def test_against_the_exact_value(name, keys, tmp_path):
    assert_agrees(job(tmp_path, name, **keys).run()[0], CHAIN.probability(2.0), precision=0.13)


def test_a_fixed_seed_is_avoided(tmp_path):
    (result,) = job(tmp_path, "FixedSeed", 1.0, realizations=3).run()
    assert len(set(result.estimates)) == 3
    assert not any("seed does not matter" in note for note in result.notes)


def test_a_memory_that_no_clone_can_get_is_refused_but_true_noise_is_not(tmp_path):
    with pytest.raises(tams.InputError, match="outside its state"):
        job(tmp_path, "Shelved").run()
    assert job(tmp_path, "Unseeded").doctor().passed


def test_the_level_is_that_of_pyrevs_unless_the_job_gives_one(tmp_path):
    (tmp_path / "theirs.py").write_text(WELL)
    keys = {"horizon": 0.5, "step": 0.1, "trajectories": 4, "realizations": 1}
    made = tams.Job(f"{tmp_path}/theirs.py:Well", parameters={"noise": {"size": 1.0}}, **keys)
    assert made.run()[0].settings["event"]["level"] == 0.95


def test_a_model_for_pytams_is_told_its_age(tmp_path, monkeypatch):
    (tmp_path / "old.py").write_text(OLD := "from pytams.fmodel import ForwardModelBaseClass as A")
    monkeypatch.setitem(sys.modules, "pytams", None)
    with pytest.raises(tams.InputError, match=r"pyTAMS 1\.0"):
        tams.Job(f"{tmp_path}/old.py:A", **KEYS)
    base = type("ForwardModelBaseClass", (), {"__module__": OLD.split()[1]})
    with pytest.raises(tams.InputError, match=r"written for pyTAMS 1\.0"):
        tams.Job(type("Old", (base,), {}), **KEYS)


@pytest.mark.parametrize("name", ["Told", "Later"])
def test_a_resumed_path_is_restored_and_a_clone_is_branched(name, tmp_path, monkeypatch):
    made, out = job(tmp_path, name, trajectories=6, realizations=1, level=0.0), tmp_path / "run"
    run_until(made, out, 10, monkeypatch)
    for path in tmp_path.rglob("told"):
        path.unlink()
    made.run(out, report=False)
    restore, *others = (out / "told").read_text().splitlines()
    assert (restore, {line.split()[0] for line in others}) == ("restore", {"branch"})
    assert all("/trajectories/path-" in line for line in others) == (name == "Later")


def test_a_damaged_file_of_a_state_is_seen(tmp_path, monkeypatch, caplog):
    keys = {"trajectories": 10, "realizations": 1, "level": 0.0}
    made, out = job(tmp_path, "OnDisk", **keys), tmp_path / "run"
    run_until(made, out, 230, monkeypatch)
    for path in out.rglob("step-*"):
        path.write_text("9" * path.stat().st_size)
    (result,) = made.run(out, report=False)
    assert ("starts again" in caplog.text, result.mean < 0.5, strays(out)) == (True, True, [])


def test_a_folder_goes_when_no_state_needs_it(tmp_path, monkeypatch):
    most, leave = [], PyrevsWalker.leave

    def counting(self):
        leave(self)
        most.append(sum(path.is_dir() for path in self.store.places.iterdir()))

    monkeypatch.setattr(PyrevsWalker, "leave", counting)
    keys = {"method": "gpa", "selections": 19, "trajectories": 10, "realizations": 1, "level": 2.0}
    job(tmp_path, "OnDisk", **keys).run()
    assert max(most) <= 2 * 10 < len(most) / 10


@pytest.mark.parametrize("name", ["OnDisk", "Lazy"])
def test_states_that_are_files(name, tmp_path):
    keys = {"trajectories": 10, "realizations": 2, "level": 0.0}
    on_disk = job(tmp_path, name, **keys)
    assert on_disk.doctor().passed
    (result,) = on_disk.run(tmp_path / "run", report=False)
    assert list(result.estimates) == list(job(tmp_path, "Well", **keys).run()[0].estimates)
    assert (result.mean > 0, strays(tmp_path / "run")) == (True, [])


THEIR_RUN = """
import itertools
from pyrevs.core import Snapshot
from pyrevs.sampler import build_sampler
from theirs import Well

# In Python 3.11, pyREVS's own sampler fails where it gives this class its type parameters.
Snapshot.__class_getitem__ = classmethod(lambda kind, _: kind)

class Counted(Well):
    '''pyREVS gives a clone the id of the trajectory that it replaces, and so the same noise.'''

    ids = itertools.count()

    def _init_model(self, m_id, params):
        super()._init_model(next(self.ids), params)

    def score(self):
        return max(1 + super().score(), 0.0)  # pyREVS takes a score never to be negative

if __name__ == "__main__":
    sampler = build_sampler(Counted, ["-i", "input.toml"])
    sampler.run()
    print(sampler.database.get_event_probability())
"""
THEIR_INPUT = """
[sampler]
strategy = "ams"
deterministic = true
[runtime]
loglevel = "ERROR"
[ams]
ntrajectories = 70
nsplititer = 5000
end_time = 1.0
[trajectory]
step_size = 0.125
targetscore = 1.0
[runner]
type = "asyncio"
[model.noise]
size = 0.8
"""


@pytest.mark.long
def test_against_pyrevs_itself(tmp_path):
    """It makes one realization, which has the spread of one of ours."""
    keys = {"horizon": 1.0, "step": 0.125, "level": 0.0, "trajectories": 70, "discard": 1}
    (ours,) = job(tmp_path, "Well", 0.8, **keys).run()
    assert_agrees(ours, Chain(0.8, 0.0, 0.125).probability(1.0), precision=0.06)
    (tmp_path / "run.py").write_text(THEIR_RUN)
    (tmp_path / "input.toml").write_text(THEIR_INPUT)
    done = finish(start([sys.executable, "run.py"], cwd=tmp_path))
    assert done.returncode == 0, done.stderr
    theirs = float(done.stdout.split()[-1])
    assert abs(theirs - ours.mean) < 3 * np.sqrt(ours.variance) < 0.7 * ours.mean
