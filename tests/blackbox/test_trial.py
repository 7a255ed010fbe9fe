"""The mistakes that authors of black boxes make are mended, warned of or refused."""

import random
import shutil

import numpy as np
import pytest
from boxes import KEYS, Well, shell_job
from support import tams

import tams_hpc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SMALL = KEYS | {"trajectories": 10, "realizations": 3, "level": 0.0}


class Deaf(Well):
    def advance(self, x, time, step, rng):
        return super().advance(x, time, step, np.random.default_rng(1))


class Forgetful(Well):
    def advance(self, x, time, step, rng):
        return super().advance(-1.0, time, step, rng)


class Remembering(Well):
    """Its red noise is not in the state."""

    wind = 0.0

    def advance(self, x, time, step, rng):
        self.wind = 0.9 * self.wind + rng.standard_normal()
        return x + step * (x - x**3 + self.wind)


class InPlace(Well):
    def start(self, rng):
        return np.array([-1.0])

    def advance(self, x, time, step, rng):
        x += step * (x - x**3) + step**0.5 * rng.standard_normal()
        return x


class Rare(Well):
    """Its noise is a storm in the ninth step."""

    def advance(self, x, time, step, rng):
        return x + (rng.standard_normal() if 0.75 < time < 0.85 else 0.0)


def failed(job):
    return {check.name for check in job.doctor().checks if not check.passed}


@pytest.mark.parametrize(
    ("model", "faults", "warning"),
    [
        (Well(), set(), None),
        (Rare(), set(), None),
        (Deaf(), {"seed"}, "the seed does not matter"),
        (Forgetful(), {"restart"}, "two different states"),
        (Remembering(), {"restart"}, "remembers something outside"),
        (InPlace(), {"input state"}, None),
    ],
)
def test_the_doctor_and_a_run_find_what_is_wrong_with_a_simulator(model, faults, warning):
    job = tams_hpc.Job(model, **SMALL)
    assert failed(job) == faults
    notes = job.run()[0].notes
    assert [warning in note for note in notes] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("lines", "faults"),
    [
        ({}, set()),
        ({"before": 'set -- "$1" "$2" 14'}, {"seed"}),
        ({"before": 'set -- start.txt "$2" $3', "last": "echo $x.$3"}, {"restart"}),
        ({"after": 'echo 0 >> "$1"'}, {"input state"}),
        ({"last": "echo done"}, {"time step"}),
        ({"event": {"level": -5.0}}, {"event"}),
    ],
    ids=str,
)
def test_the_doctor_finds_what_is_wrong_with_a_program(lines, faults, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert failed(tams_hpc.Job.load(shell_job(tmp_path, **lines))) == faults


SHARED = np.random.default_rng(0)


@pytest.mark.parametrize("source", ["numpy", "random", "global", "attribute"])
def test_a_generator_with_a_fixed_seed_gets_keyed_noise(source):
    """Else each rank and each launch would repeat the same paths."""

    class Own(Well):
        def __post_init__(self):
            self.own = np.random.RandomState(0)

        def advance(self, x, time, step, rng):
            draws = {"numpy": np.random.normal, "random": random.gauss, "global": SHARED.normal}
            return x + step * (x - x**3) + 0.3 * draws.get(source, self.own.normal)(0, 1)

    def estimates(seed):
        model = Own()
        model.__post_init__()
        return list(tams_hpc.estimate(model, **SMALL, seed=seed).estimates)

    assert estimates(1) == estimates(1) != estimates(2)


class Ramped(Well):
    def advance(self, x, time, step, rng):
        return super().advance(x, time, step, rng) + 0.01 * max(time - 1.5, 0)


def test_a_dependence_on_time_is_found():
    assert not tams_hpc.estimate(Well(), **SMALL).status["is_timed"]
    with pytest.raises(ValueError, match="changes with time"):
        tams_hpc.estimate(Ramped(), **SMALL).return_time(0.0)
    with pytest.raises(tams_hpc.InputError, match="depend on the time"):
        tams_hpc.estimate(Ramped(), **SMALL, method="ams")


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        ({"advance": lambda *_: None}, "advance returned None"),
        ({"advance": lambda *_: np.inf}, "coordinate is inf"),
        ({"coordinate": lambda *_: np.zeros(2)}, "must be one real number"),
        ({"coordinate": lambda *_: 1j}, "must be one real number"),
        ({"start": lambda *_: lambda: 0}, "cannot be pickled"),
        ({"diagnostics": lambda *_: [1.0]}, "dictionary of numbers"),
        ({"score": lambda *_: np.nan}, "score is nan"),
        (
            {"advance": lambda _, x, t, *__: x + 1 / (t < 0.55) - 1},
            "at time 0.6.*ZeroDivision|trial",
        ),
    ],
)
def test_a_simulator_that_fails(methods, words):
    with pytest.raises(tams_hpc.ModelError, match=words):
        tams_hpc.estimate(type("Faulty", (Well,), methods)(), **SMALL)


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("sampling.storage=replay", "never takes a step twice"),
        ("sampling.storage=ancestors", "never takes a step twice"),
        ("sampling.method=lines", "needs an adjoint"),
        ("sampling.score=adjoint", "has none"),
        ("stepping.engine=petsc", 'must be "auto"'),
        ("stepping.noise_correlation_time=2", "keep that in its state"),
        ("stepping.perturb=clones", "has a method perturb"),
        ("model.timout=3", "did you mean 'timeout'"),
        ("model.retries=-1", "zero or positive"),
        ("model.start=spinup/*.nc", "no such state"),
        ("model.command=./gcm {restart_in} {restart_out}", "must be a list"),
        ("model.command=['./gcm','{restart_in}']", "lacks {restart_out}"),
        ("model.command=['./gcm','{restart_in}','{restart_out}','{sead}']", "did you mean {seed}"),
        ("model.command=['./gcm','{restart_in}','{restart_out}']", "cannot start './gcm'"),
        ("sweep.model.seed=[1,2]", "fills in {seed}"),
    ],
)
def test_what_a_job_may_not_ask(key, words, tmp_path):
    done = tams("run", shell_job(tmp_path), "--set", key, "-n", 1, "--out", tmp_path / "run")
    assert (done.returncode, words in done.stderr) == (2, True), done.stderr


@pytest.mark.parametrize("command", ["states", "branch", "path", "basis"])
def test_what_needs_equations_says_so(command, tmp_path):
    done = tams(command, shell_job(tmp_path), "--out", tmp_path / "run")
    assert (done.returncode, "needs the model's equations" in done.stderr) == (2, True)


@pytest.mark.long
def test_a_programs_own_keys_are_swept_and_forced_and_reported(tmp_path):
    command = ["sh", "walk.sh", "{restart_in}", "{restart_out}", "{seed}", "{time}:{wind}:{mode}"]
    job = shell_job(
        tmp_path,
        "echo $4 >> given",
        model={"command": command, "wind": 0.0, "mode": "a b", "time_unit": "days"},
        forcing={"wind": {"times": [0, 4], "values": [0, 1]}},
        sweep={"model.mode": ["{seed}", "$HOME; x"]},
    )
    done = tams("run", job, "-n", 1, "--out", tmp_path / "run", report=True)
    assert (done.returncode, done.stdout.count("MB on the disk")) == (0, 2), done.stderr
    given = set((tmp_path / "given").read_text().splitlines())
    assert {"0:0:{seed}", "1:0.25:$HOME; x", "4:1:{seed}"} <= given
    page = (tmp_path / "run/report.html").read_text()
    assert '<figure id="paths">' in page
    assert "5 days" in page
    assert (
        tams_hpc.Job.load(shutil.copy(tmp_path / "run/report/job.toml", tmp_path)).doctor().passed
    )
