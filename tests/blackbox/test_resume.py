"""However a black box's run is interrupted, it ends as an unbroken one, and repeats no call."""

import random
import shutil
import time

import pytest
from boxes import KEYS, PROBE, Killed, Well, calls, result_of, shell_job, strays
from exact import outcomes
from support import ROOT, TAMS, finish, start, tams

import tams_hpc
from tams_hpc.blackbox import logbook
from tams_hpc.storage.step_log import LogWriter

SIMULATOR = """
import time
import tams_hpc as tams

class Position:
    def __init__(self, x):
        self.x = x

class Walk(tams.Simulator):
    def start(self, rng):
        return Position(0)

    def advance(self, state, now, step, rng):
        with open(__file__.replace("walk.py", "calls"), "a") as log:
            print(now, file=log)
        time.sleep(0.025)
        return Position(state.x + int(rng.integers(-1, 2)))

    def coordinate(self, state, now):
        return state.x
"""


def simulator_job(folder, **sections):
    job = shell_job(folder, **sections)
    (folder / "walk.py").write_text(SIMULATOR)
    job.write_text('[model]\nname = "walk.py:Walk"\n[event]' + job.read_text().split("[event]")[1])
    return job


def program_job(folder, **sections):
    return shell_job(folder, "sleep 0.01", **sections)


def in_process(job, out, **options):
    return tams_hpc.Job.load(job).run(out, report=False, **options)[0]


@pytest.mark.long(most=1)
@pytest.mark.parametrize("make", [program_job, simulator_job])
def test_kills_at_random_moments(make, tmp_path, pytestconfig):
    sampling = {"trajectories": 12, "discard": 4, "realizations": 1}
    whole, home, out = tmp_path / "whole", tmp_path / "killed", tmp_path / "run"
    expected, job = (
        in_process(make(whole, sampling=sampling), whole / "run"),
        make(home, sampling=sampling),
    )
    chance, launches = random.Random(3), [2, 1, 3] if pytestconfig.getoption("all") else [2]
    for ranks in launches:
        goal = max(len(calls(home)), len(calls(whole)) - expected.steps) + chance.randint(10, 25)
        process = start([*TAMS, "run", job, "--out", out, "-n", ranks])
        while len(calls(home)) < goal:
            assert process.poll() is None
            time.sleep(0.002)
        time.sleep(chance.uniform(0, 0.01))
        process.kill()
        finish(process)
        assert tams("status", out, "--json").stdout.count('"checkpointed": [0]') == 1
    moved = shutil.move(home, tmp_path / "moved")  # with the classes of its pickled states
    result = in_process(moved / "job.toml", out)
    assert (result.mean, result.steps, strays(out)) == (expected.mean, expected.steps, [])
    checks = (PROBE + (make is simulator_job)) * len(launches)
    assert 0 <= len(calls(moved)) - len(calls(whole)) - checks <= sum(launches)


@pytest.mark.long(most=1)
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"method": "gpa", "selections": 3},
        {"method": "monte_carlo", "level": -0.7},
        {"method": "ams", "level": -0.3},
        {"average_over": 0.3, "level": -0.3, "storage": "intervals"},
    ],
    ids=str,
)
@pytest.mark.parametrize("share", [1.0, 0.2], ids=["each step logged", "a fifth"])
def test_a_kill_at_any_write_loses_only_what_was_not_written(keys, share, tmp_path, monkeypatch):
    """Half of the kills tear the line that is being written. Pilots are killed too."""
    keys = KEYS | {"horizon": 1.0, "level": 0.0, "trajectories": 8, "realizations": 1} | keys
    job = tams_hpc.Job(Well(), **keys, keep_paths=1)
    (expected,), chance, append, kills = job.run(), random.Random(1), LogWriter.append, 0

    def fragile(self, entry, to_disk):
        append(self, entry, to_disk)
        if chance.random() < 6 / (share * expected.steps):
            if chance.random() < 0.5:
                self._file.truncate(self._file.tell() - 5)
            raise Killed

    monkeypatch.setattr(LogWriter, "append", fragile)
    monkeypatch.setattr(logbook.Logbook, "is_due", lambda *_: chance.random() < share)
    while True:
        try:
            (result,) = job.run(tmp_path, report=False)
            break
        except Killed:
            kills += 1
    assert kills > 0
    assert outcomes(result) == outcomes(expected)
    assert (result.steps, strays(tmp_path)) == (expected.steps, [])
    assert [list(path.time) for path in result.paths] == [list(p.time) for p in expected.paths]


@pytest.mark.long
def test_a_model_that_never_repeats_is_never_replayed(tmp_path):
    own = "import os" + SIMULATOR.replace(
        "int(rng.integers(-1, 2))", "os.urandom(1)[0] / 100 - 1.275"
    )
    (tmp_path / "walk.py").write_text(own)
    job = tams_hpc.Job(
        f"{tmp_path}/walk.py:Walk",
        horizon=5.0,
        step=1.0,
        level=1.5,
        trajectories=12,
        realizations=1,
    )
    assert job.run(tmp_path / "run", walltime=0.5, report=False).stopped
    before, seconds = len(calls(tmp_path)), 0.3
    while (results := job.run(tmp_path / "run", walltime=seconds, report=False)).stopped:
        seconds *= 1.5  # the set-up of each launch takes some of that
    assert any("cannot be repeated" in line for line in results[0].warnings)
    assert before < len(calls(tmp_path)) <= results[0].steps + 40  # those of the trial


@pytest.mark.long
def test_two_launches_in_one_folder_share_the_work(tmp_path):
    keys = {"sampling": {"storage": "intervals"}}
    expected = in_process(program_job(tmp_path / "alone", **keys), tmp_path / "alone/run")
    job, out = program_job(tmp_path / "both", **keys), tmp_path / "run"
    command = [*TAMS, "run", job, "--out", out, "-n", 1, "--json", "--no-report"]
    for process in [start(command), start(command)]:
        assert result_of(finish(process))["estimates"] == list(expected.estimates)
    assert len(calls(tmp_path / "both")) == len(calls(tmp_path / "alone")) + PROBE
    assert strays(out) == []


@pytest.mark.long(most=1)
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("is_damaged", [False, True])
@pytest.mark.parametrize(("kind", "mean"), [("program", 1 / 9), ("simulator", 1 / 24)])
def test_a_stored_checkpoint_resumes(kind, mean, is_damaged, version, tmp_path, caplog):
    """The fixtures were stopped in the middle of their splitting. `mean` is that of a whole run."""
    home = shutil.copytree(ROOT / f"tests/fixtures/format-{version}/{kind}", tmp_path / kind)
    fresh = shutil.copytree(home, tmp_path / "fresh", ignore=shutil.ignore_patterns("run"))
    whole = in_process(fresh / "job.toml", fresh / "run")
    for pattern in ("states/*", "*.states") if is_damaged else ():
        for path in home.glob(f"run/parts/point-0/checkpoint-0/{pattern}"):
            path.write_bytes(path.read_bytes()[:-1])
    result = in_process(home / "job.toml", home / "run")
    assert (result.mean, whole.mean, strays(home / "run")) == (pytest.approx(mean), result.mean, [])
    assert ("starts again" in caplog.text) == is_damaged
    assert not any(b"neighbours" in path.read_bytes() for path in home.rglob("*.h5"))
    trial = len(calls(fresh)) - whole.steps if version == 2 else PROBE + (kind == "simulator")
    assert len(calls(home)) - trial < whole.steps * (1 if is_damaged else 0.5)


@pytest.mark.long(but=1)
@pytest.mark.parametrize(("kind", "ending"), [("program", "log"), ("simulator", "states")])
def test_a_checkpoint_of_a_later_release_is_refused_and_left_alone(kind, ending, tmp_path):
    home = shutil.copytree(ROOT / f"tests/fixtures/format-2/{kind}", tmp_path / kind)
    for path in home.glob(f"run/parts/point-0/checkpoint-0/*.{ending}"):
        path.write_bytes(path.read_bytes().replace(b'"format_version":2', b'"format_version":99'))
    before = sorted(strays(home / "run"))
    with pytest.raises(tams_hpc.InputError, match="has format version 99"):
        in_process(home / "job.toml", home / "run")
    assert sorted(strays(home / "run")) == before
