"""The mistakes that authors of black boxes make are mended or refused."""

import ctypes
import os
import random
import shutil
import sys
import tempfile
import time
from types import ModuleType

import numba
import numpy as np
import pytest
from boxes import KEYS, Well, shell_job
from exact import assert_agrees, linear_tail
from scipy.stats import norm
from support import tams

import tams_hpc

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
        self.wind = 0.9 * self.wind + self.draw(rng)
        return x + step * (x - x**3 + self.wind)

    def draw(self, rng):
        return rng.standard_normal()


class RememberingWild(Remembering):
    def draw(self, rng):
        return np.random.default_rng().standard_normal()


WIND = [0.0]


class RememberingInModule(Well):
    def advance(self, x, time, step, rng):
        WIND[0] = 0.9 * WIND[0] + rng.standard_normal()
        return x + step * (x - x**3 + WIND[0])


class RememberingLate(Remembering):
    def draw(self, rng):
        return rng.standard_normal() if self.is_late else 0.0

    def advance(self, x, time, step, rng):
        self.is_late = time > 1.2
        return super().advance(x, time, step, rng) + 0.01 * rng.standard_normal()


class RememberingDeep(Well):
    """The memory enters the coordinate only through a queue, five steps later."""

    wind = 0.0

    def start(self, rng):
        return np.array([-1.0, 0, 0, 0, 0, 0])

    def advance(self, s, time, step, rng):
        self.wind = 0.9 * self.wind + rng.standard_normal()
        return np.array([super().advance(s[0], time, step, rng) + step * s[1], *s[2:], self.wind])

    def coordinate(self, s, time):
        return s[0]


class DrawingAtStart(Well):
    """Each path has a parameter of its own, which is not in the state."""

    def start(self, rng):
        self.push = rng.normal(0, 0.1)
        return -1.0


class DrawingInConstructor(Well):
    def __init__(self):
        self.push = np.random.default_rng().normal(0, 0.1)


class Rounded:
    def __init__(self, x):
        self.x = x

    def __reduce__(self):
        return Rounded, (float(f"{self.x:g}"),)


class Lossy(Well):
    def start(self, rng):
        return Rounded(288.15)

    def advance(self, s, time, step, rng):
        return Rounded(s.x + 0.0004 + 0.001 * rng.standard_normal())

    def coordinate(self, s, time):
        return s.x - 288.16


class Hidden(Well):
    """It stands for a Fortran module with a fixed seed."""

    draws = iter(np.random.default_rng(0).standard_normal(10**5).tolist())

    def advance(self, x, time, step, rng):
        return x + step * (x - x**3) + 0.2 * next(self.draws)


class Linked(Well):
    """Its state is the array that it also reads from itself."""

    def start(self, rng):
        self.field[:] = -1.0
        return {"x": self.field}

    field = np.zeros(1)

    def advance(self, s, time, step, rng):
        s["x"] += step * (self.field - self.field**3 - s["x"]) + 0.2 * rng.standard_normal()
        return s

    def coordinate(self, s, time):
        return s["x"]


class Still(Well):
    def coordinate(self, x, time):
        return -0.5


class Ticking(Well):
    def coordinate(self, x, time):
        return time - 10


class InPlace(Well):
    first = np.array([-1.0])

    def start(self, rng):
        return self.first

    def advance(self, x, time, step, rng):
        x += step * (x - x**3) + step**0.5 * rng.standard_normal()
        return x


class Rare(Well):
    """Its noise is a storm in the ninth step."""

    def advance(self, x, time, step, rng):
        return x + (rng.standard_normal() if 0.75 < time < 0.85 else 0.0)


class Raining(Well):
    """Most steps are dry, and so the same."""

    def advance(self, x, time, step, rng):
        return x + step * (x - x**3) + (rng.exponential() if rng.random() < 0.1 else 0.0)


class Buffered(Well):
    """What it keeps on itself is no memory."""

    def start(self, rng):
        self.work, self.calls = np.zeros(3), 0
        return -1.0

    def advance(self, x, time, step, rng):
        self.work[:], self.calls = x, self.calls + 1
        return super().advance(self.work.mean(), time, step, rng)


class Jittering(Well):
    """Its last digits differ from call to call, as those of a sum over threads do."""

    def advance(self, x, time, step, rng):
        return super().advance(x, time, step, rng) * (1 + 1e-16 * os.urandom(1)[0])


class Wild(Well):
    def advance(self, x, time, step, rng):
        return super().advance(x, time, step, np.random.default_rng())


class WildStart(Well):
    def start(self, rng):
        return np.random.default_rng().uniform(-1.2, -0.8)


class Slow:
    """Mixed in, it makes the steps dear, and counts them."""

    taken = 0

    def advance(self, *given):
        Slow.taken += 1
        time.sleep(0.011)
        return super().advance(*given)


def slow(kind):
    return type(kind.__name__, (Slow, kind), {"__module__": __name__})


def failed(job):
    return {check.name for check in job.doctor().checks if not check.passed}


FAULTY = [
    (Deaf, "seed", "the seed does not matter"),
    (Forgetful, "restart", "two different states"),
    (Remembering, "restart", "remembers something outside"),
    (RememberingDeep, "restart", "remembers something outside"),
    (RememberingWild, "repeating", "a step changes self.wind"),
    (RememberingInModule, "repeating", "a step changes .*WIND"),
    (DrawingAtStart, "restart", "remembers something outside"),
    (Linked, "restart", "an array that the model holds too"),
    (Lossy, "restart", "all its digits"),
    (Hidden, "repeating", "a generator that cannot be seeded"),
    (Still, "coordinate", "never moves: it is -0.5"),
    (RememberingLate, "restart", "remembers something outside"),
    (Ticking, "coordinate", "does not follow the state"),
]
SOUND = [Well, Raining, InPlace, Buffered, Jittering, Wild, WildStart, Rare]


@pytest.mark.long(most=1)
@pytest.mark.parametrize(("kind", "check", "words"), FAULTY)
def test_a_simulator_that_fails_a_check_is_refused(kind, check, words):
    job = tams_hpc.Job(kind(), **SMALL)
    assert failed(job) == {check}
    with pytest.raises(tams_hpc.InputError, match=words):
        job.run()


@pytest.mark.long
def test_a_switch_outside_the_state_that_is_thrown_only_near_b_stops_the_run():
    class Melting(Well):
        is_melted = False

        def advance(self, x, time, step, rng):
            self.is_melted |= x > 0.3
            return super().advance(x, time, step, rng) + 0.03 * self.is_melted

    job = tams_hpc.Job(Melting(), **KEYS, trajectories=30, realizations=3)
    assert failed(job) == set()
    with pytest.raises(tams_hpc.InputError, match="such as a switch that is thrown near B"):
        job.run()


def test_a_state_that_names_a_file_which_each_step_rewrites_is_refused(tmp_path):
    class Rewriting(Well):
        def start(self, rng):
            np.save(name := tempfile.mktemp(".npy", dir=tmp_path), -1.0)
            return name

        def advance(self, name, time, step, rng):
            np.save(name, super().advance(np.load(name), time, step, rng))
            return name

        def coordinate(self, name, time):
            return np.load(name)

    with pytest.raises(tams_hpc.InputError, match="which the step before has written"):
        tams_hpc.estimate(Rewriting(), **SMALL)


def test_a_constructor_that_makes_another_model_each_time_is_refused():
    with pytest.raises(tams_hpc.InputError, match="its constructor makes another model"):
        tams_hpc.Job(DrawingInConstructor, **SMALL).run()


@pytest.mark.long(most=2)
@pytest.mark.parametrize("kind", SOUND)
def test_a_sound_simulator_is_run_and_its_stored_run_goes_on(kind, tmp_path):
    assert failed(tams_hpc.Job(kind, **SMALL)) == set()
    for count in 1, 2:
        job = tams_hpc.Job(kind, **SMALL | {"realizations": count})
        (result,) = job.run(tmp_path, report=False)
    assert ["cannot be repeated" in note for note in result.notes] == [True] * (kind is Wild)
    assert InPlace.first == -1.0


@pytest.mark.long(but=1, most=2)
@pytest.mark.parametrize(("kind", "words"), [(kind, words) for kind, _, words in FAULTY[:-2]])
def test_a_slow_model_skips_no_check(kind, words):
    Slow.taken = 0
    with pytest.raises(tams_hpc.InputError, match=words):
        tams_hpc.estimate(slow(kind)(), **SMALL)
    assert Slow.taken <= 40


@pytest.mark.long(most=1)
@pytest.mark.parametrize("kind", SOUND[:-1])
def test_the_trial_of_a_slow_model_takes_at_most_forty_steps_once(kind, tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(f"from {__name__} import MADE as make_model")
    monkeypatch.setattr(sys.modules[__name__], "MADE", slow(kind), raising=False)
    job = tams_hpc.Job(f"{tmp_path}/model.py", **SMALL | {"trajectories": 2, "realizations": 1})
    Slow.taken = 0
    (result,) = job.run(tmp_path / "run", report=False)
    assert Slow.taken - result.steps <= 40
    Slow.taken = 0
    job.run(tmp_path / "run", report=False)
    assert Slow.taken <= 3


@pytest.mark.long
def test_a_slow_model_whose_noise_comes_late_is_told_how_far_the_trial_went():
    with pytest.raises(tams_hpc.InputError, match="followed it for 6 steps from the start"):
        tams_hpc.estimate(slow(Rare)(), **SMALL)
    assert failed(tams_hpc.Job(slow(Rare)(), **SMALL | {"step": 0.2})) == set()


@pytest.mark.long
def test_a_model_with_no_noise_may_draw_its_starts_for_monte_carlo():
    class Scattered(Deaf):
        def start(self, rng):
            return rng.uniform(-1, 3)

        def advance(self, x, time, step, rng):
            return x + 0.01

    keys = KEYS | {"level": 2.2, "trajectories": 400, "realizations": 1}
    assert_agrees(tams_hpc.estimate(Scattered(), **keys, method="monte_carlo"), 0.25, 0.1)
    with pytest.raises(tams_hpc.InputError, match='use method = "monte_carlo"'):
        tams_hpc.estimate(Scattered(), **keys)


SHARED = np.random.default_rng(0)


def enclosed():
    own = random.Random(0)
    return lambda: own.gauss(0, 1)


@numba.njit
def compiled_draw():
    return np.random.normal()  # noqa: NPY002


SOURCES = "numpy random global deep method closure anew lazy module late numba c"


class Own(Well):
    """It draws from a generator with a fixed seed, which lies where `source` says."""

    def __init__(self, source):
        self.source, self.lazy, self.closure = source, None, enclosed()
        self.parts = {"deep": [np.random.RandomState(0)]}
        self.method = np.random.default_rng(0).normal

    def start(self, rng):
        self.anew = np.random.default_rng(0)
        return -1.0

    def draw(self, time):
        match self.source:
            case "numpy":
                return np.random.normal()  # noqa: NPY002
            case "random":
                return random.gauss(0, 1)
            case "global":
                return SHARED.normal()
            case "deep":
                return self.parts["deep"][0].normal()
            case "method":
                return self.method()
            case "closure":
                return self.closure()
            case "anew":
                return self.anew.normal()
            case "lazy":
                self.lazy = self.lazy or np.random.default_rng(0)
                return self.lazy.normal()
            case "module":
                return sys.modules["legacy"].rng.normal()
            case "late":
                return SHARED.normal() if time > 0.5 else 0.0
            case "numba":
                return compiled_draw()
        return ctypes.CDLL(None).rand() / 2**29 - 2

    def advance(self, x, time, step, rng):
        return x + step * (x - x**3) + 0.3 * self.draw(time)


@pytest.mark.long(most=1)
@pytest.mark.parametrize("source", SOURCES.split())
def test_a_generator_with_a_fixed_seed_gets_keyed_noise(source, monkeypatch):
    """Else each rank and each launch would repeat the same paths."""
    monkeypatch.setitem(sys.modules, "legacy", ModuleType("legacy"))
    sys.modules["legacy"].rng = np.random.default_rng(0)

    def peaks(seed):
        keys = SMALL | {"method": "monte_carlo", "level": 5.0, "seed": seed}
        (result,) = tams_hpc.Job(Own, parameters={"source": source}, **keys).run()
        return [peak for each in result.realizations for peak in each.peaks[1:]]

    before = SHARED.bit_generator.state, random.getstate()
    one, again, other = peaks(1), peaks(1), peaks(2)
    assert one == again
    assert len(set(one + other)) > 0.7 * len(one + other)
    assert (SHARED.bit_generator.state, random.getstate()) == before


class Unseeded(Own):
    def __init__(self, source):
        super().__init__(source)
        self.parts = {"deep": [np.random.default_rng()]}


class Numbered(Own):
    """Each new model has another seed, but every rank counts alike."""

    seeds = iter(range(10**6))

    def __init__(self, source):
        super().__init__(source)
        self.parts = {"deep": [np.random.default_rng(next(self.seeds))]}


@pytest.mark.long(most=1)
@pytest.mark.parametrize("kind", [Own, Numbered, Unseeded])
def test_a_run_of_format_2_grows_unless_its_ranks_shared_a_generator(kind, tmp_path, monkeypatch):
    def run(count):
        job = tams_hpc.Job(kind, parameters={"source": "deep"}, **SMALL | {"realizations": count})
        return job.run(tmp_path, report=False)[0]

    before = run(1)
    monkeypatch.setattr("tams_hpc.blackbox.problem.is_untried", lambda stored: bool(stored))
    if kind is not Unseeded:
        with pytest.raises(tams_hpc.InputError, match="seeded its generators wrongly"):
            run(2)
        assert tams_hpc.load(tmp_path)[0].mean == before.mean
    else:
        assert run(2).estimates[0] == before.mean


class Fields:
    def __init__(self):
        self.all = np.zeros((2, 3))
        self.heat, self.salt = self.all[0, ::-1], self.all.T[:, 1]


class Viewed(tams_hpc.Simulator):
    def start(self, rng):
        return Fields()

    def advance(self, s, time, step, rng):
        s.all += -step * np.array([s.heat[::-1], s.salt]) + step**0.5 * rng.standard_normal((2, 3))
        return s

    def coordinate(self, s, time):
        return s.all[0, 0]


class Masked(Viewed):
    def start(self, rng):
        s = Fields()
        s.all = np.ma.masked_array(s.all, [[0, 0, 1], [0, 0, 0]])
        s.heat, s.salt = s.all[0, ::-1], s.all[1]
        return s


class Regime:
    pass


DAMPED = Regime()


class Comparing(tams_hpc.Simulator):
    def start(self, rng):
        return 0.0, DAMPED

    def advance(self, state, time, step, rng):
        x, regime = state
        return x - step * x * (regime == DAMPED) + step**0.5 * rng.standard_normal(), regime

    def coordinate(self, state, time):
        return state[0]


class Holding(tams_hpc.Simulator):
    """Its state holds what it draws from."""

    def __init__(self, source):
        self.source = source

    def start(self, rng):
        sources = {"scipy": norm(), "own": np.random.default_rng(0), "given": rng}
        return 0.0, sources[self.source]

    def advance(self, state, time, step, rng):
        x, held = state
        drawn = held.rvs() if self.source == "scipy" else held.standard_normal()
        return x - step * x + step**0.5 * drawn, held

    def coordinate(self, state, time):
        return state[0]


@pytest.mark.long(most=1)
@pytest.mark.parametrize(
    "model", [Viewed(), Holding("own"), Comparing(), Masked(), Holding("given"), Holding("scipy")]
)
def test_saving_a_state_leaves_the_model_as_it_is(model):
    keys = {"horizon": 1.0, "step": 0.2, "level": 1.6, "at_horizon": True, "trajectories": 50}
    result = tams_hpc.estimate(model, **keys, realizations=25)
    assert_agrees(result, linear_tail(1.6, 0.2, 5, 1), precision=0.2)


class Ramped(Well):
    def advance(self, x, time, step, rng):
        return super().advance(x, time, step, rng) + 0.01 * max(time - 1.5, 0)


@pytest.mark.long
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
        ({"advance": lambda *_: sys.exit()}, "raised SystemExit"),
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
def test_a_simulator_that_breaks(methods, words):
    with pytest.raises(tams_hpc.ModelError, match=words):
        tams_hpc.estimate(type("Faulty", (Well,), methods)(), **SMALL)


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("sampling.storage=replay", "too slow for a black box"),
        ("sampling.storage=ancestors", "too slow for a black box"),
        ("sampling.method=lines", "needs an adjoint"),
        ("sampling.score=adjoint", "has none"),
        ("stepping.engine=petsc", 'must be "auto"'),
        ("stepping.noise_correlation_time=2", "keep that in its state"),
        ("stepping.perturb=clones", "has a method perturb"),
        ("model.timout=3", "did you mean 'timeout'"),
        ("model.retries=-1", "zero or positive"),
        ("model.retries=1000", "at most 100"),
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
