"""Damage to a checkpoint is seen, and costs only the work that it touched."""

import errno
import fcntl
import random
import shutil
from dataclasses import dataclass

import numpy as np
import pytest
from boxes import KEYS, Well, calls, result_of, run_until, shell_job, strays
from exact import outcomes
from support import TAMS, finish, start

import tams_hpc
from tams_hpc.bindings import MPI
from tams_hpc.blackbox import logbook, stores
from tams_hpc.storage.cache import CacheDir, JsonCache

SAMPLING = {"trajectories": 12, "discard": 3, "realizations": 1}


def states_in(folder):
    return sorted([*folder.rglob("*.states"), *folder.rglob("states/*")])


def flip(path, place):
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)


HARMS = {
    "a bit of a state": lambda folder: flip(states_in(folder)[-1], -2),
    "states of zeros": lambda f: [p.write_bytes(bytes(p.stat().st_size)) for p in states_in(f)],
    "no states": lambda folder: [path.unlink() for path in states_in(folder)],
    "a bit of the log": lambda folder: flip(
        log := next(folder.rglob("*.log")), log.stat().st_size // 2
    ),
    "half the log": lambda f: (p := next(f.rglob("*.log"))).write_bytes(p.read_bytes()[:3000]),
    "a bit of the log's heading": lambda folder: flip(next(folder.rglob("*.log")), 44),
}


@pytest.mark.long(but=1, most=3)
@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("kind", ["simulator", "program"])
def test_a_damaged_checkpoint_gives_the_estimate_of_an_unbroken_run(
    kind, harm, tmp_path, monkeypatch, caplog
):
    job = tams_hpc.Job(Well(), **KEYS | SAMPLING | {"horizon": 1.0, "level": 0.0})
    if kind == "program":
        job = tams_hpc.Job.load(shell_job(tmp_path, sampling=SAMPLING, event={"level": 3.5}))
    (expected,) = job.run()
    run_until(job, tmp_path / "run", expected.steps * 2 // 3, monkeypatch)
    HARMS[harm](tmp_path / "run")
    before = len(calls(tmp_path))
    (result,) = job.run(tmp_path / "run", report=False)
    assert (outcomes(result), strays(tmp_path / "run")) == (outcomes(expected), [])
    if harm == "a bit of a state":
        assert len(calls(tmp_path)) - before < expected.steps * 2 // 3
    elif harm != "half the log":  # which is what a kill may leave
        assert "starts again" in caplog.text


@pytest.mark.long
def test_no_flipped_bit_of_a_checkpoint_changes_the_estimate(tmp_path, monkeypatch):
    job = tams_hpc.Job(Well(), **KEYS | SAMPLING | {"horizon": 0.5, "level": -0.3})
    (expected,), chance = job.run(), random.Random(1)
    run_until(job, tmp_path / "run", expected.steps * 2 // 3, monkeypatch)
    for number in range(25):
        folder = shutil.copytree(tmp_path / "run", tmp_path / str(number))
        files = sorted(
            path for path in folder.rglob("*") if path.suffix in (".h5", ".log", ".states")
        )
        for path in chance.sample(files, 3):
            if "job-" not in path.name:
                flip(path, chance.randrange(path.stat().st_size))
        assert outcomes(job.run(folder, report=False)[0]) == outcomes(expected)


class Wild(Well):
    def advance(self, x, time, step, rng):
        return super().advance(x, time, step, np.random.default_rng())


@pytest.mark.parametrize("keys", [{}, {"at_horizon": True}], ids=["realization", "pilot"])
def test_work_whose_steps_do_not_repeat_starts_again(keys, tmp_path, monkeypatch, caplog):
    job = tams_hpc.Job(Wild(), **KEYS | SAMPLING | keys)
    run_until(job, tmp_path, 105, monkeypatch)
    HARMS["no states"](tmp_path)
    (result,) = job.run(tmp_path, report=False)
    assert (len(result.realizations), strays(tmp_path)) == (1, [])
    assert "cannot be made again" in caplog.text


@dataclass
class Heavy(Well):
    def start(self, rng):
        return np.full(2**13, -1.0)

    def advance(self, x, time, step, rng):
        return np.full(len(x), super().advance(x[0], time, step, rng))

    def coordinate(self, x, time):
        return x[0]

    def features(self, x):
        return x[:1]


@pytest.fixture
def held(monkeypatch):
    """The most states that have been in memory, and on the disk, as any was made."""
    put, most = stores.MemoryStore.put, [0, 0]

    def counting(self, image):
        on_disk = len({path for path, _ in self._homes.values()}) * 5  # a file has five at most
        most[:] = max(most[0], len(self._own.keys() | self._unsaved.keys())), max(most[1], on_disk)
        return put(self, image)

    monkeypatch.setattr(stores.MemoryStore, "put", counting)
    return most


@pytest.mark.long(but=2)
@pytest.mark.parametrize("share", [0.0, 0.01, 1.0], ids=["never saved", "seldom", "always"])
def test_dead_states_do_not_wait_for_the_next_write(share, held, tmp_path, monkeypatch):
    chance = random.Random(1)
    monkeypatch.setattr(logbook.Logbook, "is_due", lambda *_: chance.random() < share)
    keys = {"horizon": 2.0, "step": 0.02, "level": 3.0, "method": "gpa", "selections": 50}
    tams_hpc.Job(Heavy(), **keys, trajectories=10, realizations=1).run(tmp_path, report=False)
    assert held[0] <= 2 * 10 + 1
    assert held[1] <= 5 * (2 * 10 + 1)


@pytest.mark.long
def test_a_training_holds_only_the_states_that_it_may_branch_from(held, monkeypatch):
    keys = KEYS | {"step": 0.02, "score": "learned", "trajectories": 16, "realizations": 1}
    monkeypatch.setattr("tams_hpc.learning.pilots._PATH_BYTES", 2**30)
    (result,) = tams_hpc.Job(Heavy(), **keys).run()
    assert result.score == "learned"
    assert held[0] < 16 * 100 / 3


@pytest.mark.long
def test_the_check_of_memory_counts_what_a_pilot_holds():
    keys = KEYS | {"step": 0.01, "trajectories": 100, "realizations": 1}
    (result,) = tams_hpc.Job(Heavy(), **keys, gigabytes_per_rank=0.4).run()
    with pytest.raises(tams_hpc.InputError, match="the stored states of a realization need about"):
        tams_hpc.Job(Heavy(), **keys, gigabytes_per_rank=0.7 * result.peak_bytes / 1e9).run()
    assert result.peak_bytes > 3 * 100 * 2**16


@pytest.mark.parametrize("code", [errno.ENOSYS, None], ids=["locks fail", "locks hold nothing"])
def test_with_no_locks_the_first_to_finish_decides_and_harms_no_other(code, tmp_path, monkeypatch):
    def flock(*_):
        if code:
            raise OSError(code, "Function not implemented")

    def outer():
        (cache.scratch / "state").write_text("x")
        assert other.once("choice", 0, lambda: {"by": "inner"}) == {"by": "inner"}
        assert (cache.scratch / "state").exists()
        return {"by": "outer"}

    monkeypatch.setattr(fcntl, "flock", flock)
    cache, other = (JsonCache(MPI.COMM_SELF, CacheDir(tmp_path)) for _ in range(2))
    assert cache.once("choice", 0, outer) == {"by": "inner"}
    path = cache.path("choice", 0)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.long
def test_launches_with_no_locks_give_the_estimates_of_one(tmp_path):
    keys = {"sampling": {"storage": "intervals", "realizations": 3}}
    (expected,) = tams_hpc.Job.load(shell_job(tmp_path / "alone", **keys)).run()
    job, out = shell_job(tmp_path / "all", "sleep 0.005", **keys), tmp_path / "run"
    lockless = "import fcntl; fcntl.flock = lambda *_: None; import tams_hpc.__main__"
    command = [TAMS[0], "-c", lockless, "run", job, "--out", out, "-n", 1, "--json", "--no-report"]
    for process in [start(command) for _ in range(3)]:
        assert result_of(finish(process))["estimates"] == list(expected.estimates)
    assert strays(out) == []


@pytest.mark.long
def test_a_checkpoint_that_another_machine_may_still_use_is_left_alone(tmp_path, monkeypatch):
    job = tams_hpc.Job.load(shell_job(tmp_path, sampling=SAMPLING))
    (expected,), steps = job.run(), tmp_path / "run/parts/point-0/checkpoint-0"
    run_until(job, tmp_path / "run", 30, monkeypatch)
    (steps / "tenant-1").write_text("1 another-node")
    theirs, before = sorted(steps.rglob("*")), len(calls(tmp_path))
    run_until(job, tmp_path / "run", 30, monkeypatch)
    assert sorted(steps.rglob("*")) == theirs
    (result,) = job.run(tmp_path / "run", report=False)
    assert (outcomes(result), strays(tmp_path / "run")) == (outcomes(expected), [])
    assert len(calls(tmp_path)) - before <= expected.steps - 25
