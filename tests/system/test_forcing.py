"""[forcing] and `set_time` on every engine, against models that are built anew for each step."""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import pytest
from exact import assert_agrees, position
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from support import JOBS, expecting, sets, settings_of, tams, tams_json
from tams_models.allen_cahn import AllenCahn

import tams_hpc
from benchmarks.harness.problems import on_engine, problem_of
from tams_hpc.checks.resolution import check_step
from tams_hpc.clock import Clock
from tams_hpc.guidance.searches import instanton_search
from tams_hpc.linalg.layout import gather
from tams_hpc.loading.keywords import PythonJob
from tams_hpc.problem import starts
from tams_hpc.problem.fast_paths import check_forcing
from tams_hpc.projection.basis import verified_basis
from tams_hpc.projection.quadratic_stepper import QuadraticStepper
from tams_hpc.report.writer import job_text
from tams_hpc.stepping.noise import Noise
from tams_hpc.stepping.runner import Runner
from tams_hpc.stepping.segments import SaveAt, SegmentOptions
from tams_hpc.system.forcing import Blend, Rebuilt
from tams_hpc.system.schedule import Ramp, Schedule

pytestmark = expecting("Numba cannot compile")

KEYS = {"horizon": 1.0, "step": 0.125, "level": 0.9, "solver_tolerance": 1e-10}
NOISE = Noise(1, 2, 3)


def ramp(*values, times=(0.2, 0.5, 0.9)):
    return {"times": list(times), "values": list(values)}


def lake(load=0.0, tau=1.0, sigma=0.3, cells=1, kind="deep"):
    """Its load is a source, and its time scale enters in no linear way."""
    return tams_hpc.SDE(
        lambda x: (load - x - x**3) / tau, sigma, [0.0] * cells, coordinate=position
    )


def kinked(load=0.0):
    return lake(abs(load - 0.33))


def in_globals(load=0.0):
    global LOAD
    LOAD = load
    return tams_hpc.SDE(lambda x: LOAD - x - x**3, 0.3, [0.0], coordinate=position)


def set_up(model, comm, **keys):
    parameters = keys.pop("parameters", {})
    (settings,) = PythonJob.of("", model, KEYS | keys, parameters, {}).expand().points
    return on_engine(settings, comm)


def end_of(setup, stepper=None, noise=1.0):
    """The state at the horizon, on `NOISE`."""
    stepper = stepper or setup.full_stepper()
    plain = setup.runner(stepper)
    runner = Runner(stepper, plain.coordinate, plain.target.unreachable(), None)
    options = SegmentOptions(setup.settings.last_step, SaveAt.END, noise_scale=noise)
    path = runner.path(NOISE, stepper.pack(setup.states["A"]), 0, options)
    assert not runner.rescued
    return setup.system.whole(stepper.unpack(runner.states(path.points.handles[0])))


def by_hand(drift, noise, x, processes=1, dt=0.125, steps=8):
    """Trapezoidal steps on `NOISE`, each solved by SciPy."""
    for n, z in enumerate(NOISE.normals(0, 0, steps * processes).reshape(steps, -1)):
        known = x + dt / 2 * drift(x, n * dt) + dt**0.5 * noise(n * dt) * z
        x = fsolve(lambda y, n=n, k=known: k + dt / 2 * drift(y, n * dt + dt) - y, x, xtol=1e-12)
    return x


def along(forcing, own):
    return lambda key, t: np.interp(t, *forcing[key].values()) if key in forcing else own[key]


@pytest.mark.long(but=6, most=6)
@pytest.mark.parametrize("engine", ["compiled", "petsc"])
@pytest.mark.parametrize(
    "forcing",
    [
        {"load": ramp(0.1, 0.8, -0.3)},
        {"sigma": ramp(0.0, 0.8, 0.3), "load": ramp(0.5, 0.0, times=(-1.0, 3.0))},
        {"load": ramp(0.7, 0.0, times=(0.25, 0.375))},
        {"tau": ramp(1.0, 1.2, 0.9), "load": ramp(0.0, 0.4, -0.2)},
    ],
    ids=["source", "noise", "jump", "smooth"],
)
def test_an_sde_follows_its_keys(world, forcing, engine):
    setup, key = (
        set_up(lake, world, forcing=forcing, engine=engine),
        along(forcing, {"load": 0.0, "tau": 1.0, "sigma": 0.3}),
    )
    exact = by_hand(
        lambda x, t: (key("load", t) - x - x**3) / key("tau", t),
        lambda t: key("sigma", t),
        np.zeros(1),
    )
    assert isinstance(setup.system.forcing, Blend)
    assert end_of(setup) == pytest.approx(exact, abs=1e-7)


@pytest.mark.long(but=1)
@pytest.mark.parametrize(("make", "load"), [(kinked, lambda p: abs(p - 0.33)), (in_globals, float)])
def test_a_key_that_no_blend_follows_is_right_too(world, make, load):
    forcing = {"load": ramp(0.0, 1.0, times=(0.0, 1.0))}
    setup = set_up(make, world, forcing=forcing, step=1 / 64)
    exact = by_hand(
        lambda x, t: load(t) - x - x**3, lambda _: 0.3, np.zeros(1), dt=1 / 64, steps=64
    )
    assert isinstance(setup.system.forcing, Rebuilt)
    assert "built anew" in setup.notes[0]
    assert end_of(setup) == pytest.approx(exact, abs=1e-7)


def test_a_key_that_acts_only_where_no_probe_lies_is_not_lost(world):
    """The clock y runs on, and the load doubles in a brief spell of it."""

    def make(load=0.0, seen=1.0):
        def drift(x):
            return np.array([load * (seen + (abs(x[1] - 0.375) < 1e-3)) - x[0], 1.0])

        return tams_hpc.SDE(drift, [0.1, 0.0], [0.0, 0.0], coordinate=position)

    keys = {
        "forcing": {"load": ramp(0.1, 0.8, -0.3)},
        "engine": "petsc",
        "theta": 0.0,
        "level": 50.0,
    }
    with pytest.raises(tams_hpc.InputError, match="changes neither"):
        set_up(make, world, **keys, parameters={"seen": 0.0})
    with pytest.raises(tams_hpc.InputError, match="behind a threshold"):
        tams_hpc.Job(make, **KEYS | keys).run()


@pytest.mark.parametrize(
    ("times", "values", "is_missed"),
    [
        ([0.26, 0.3, 0.4], [0, 1, 0], True),
        ([0, 1e-5, 2e-5], [0, 1, 0], True),
        ([0, 0.51, 1], [0, 1, 0], False),
        ([0.3, 0.55], [0, 1], False),
        ([-1, 0.5, 9], [-5, 0.5, 9], False),
    ],
    ids=["a pulse", "another unit", "a peak near a step", "a jump", "beyond both ends"],
)
def test_a_forcing_that_the_steps_miss_is_refused(world, times, values, is_missed):
    forcing = {"bias": {"times": times, "values": values}}
    with (
        pytest.raises(tams_hpc.InputError, match="miss or stretch") if is_missed else nullcontext()
    ):
        check_step(set_up(AllenCahn(cells=4), world, forcing=forcing, step=0.25))


@pytest.mark.ranks(2)
def test_all_ranks_leave_a_trial_path_that_fails_on_one(world):
    """Else that rank would go on to the next path, and leave the others behind."""

    @dataclass
    class Fragile(AllenCahn):
        def residual(self, state, out):
            super().residual(state, out)
            calls.append(broken)
            if broken and self.comm.rank == 1:
                raise RuntimeError("out of range")

    broken, calls = False, []
    setup = set_up(Fragile(cells=4), world, forcing={"bias": ramp(0.0, 0.9, 0.2)})
    broken = True
    runner = setup.runner(stepper := setup.full_stepper())
    start = stepper.pack(setup.states["A"])
    with pytest.raises(tams_hpc.ModelError, match=r"a path of the set-up, .*out of range"):
        runner.path(starts.NOISE, start, 0, SegmentOptions(4))
    check_forcing(setup)
    assert world.allgather(sum(calls)) == [sum(calls)] * 2
    assert sum(calls) > 1


def test_an_inherited_kernel_is_not_trusted_with_the_time(world):
    decay = tams_hpc.SDE(lambda x: -x, 0.0, [0.0]).on(world)

    class Decay(tams_hpc.Model):
        distributed = False
        noise, residual, kernel, find_states = (
            decay.noise,
            decay.residual,
            decay.kernel,
            decay.find_states,
        )

        def setup(self):
            self.dm = decay.dm

        def coordinate(self, state):
            return state[0]

    class Pulsed(Decay):
        def set_time(self, time):
            self.pulse = time == 37 / 128

        def residual(self, state, out):
            super().residual(state, out)
            out.shift(float(self.pulse))

    setup = set_up(Pulsed(), world, step=1 / 128)
    assert "inherited" in setup.notes[0]
    assert end_of(setup) == pytest.approx(np.exp(-91 / 128) / 128, rel=1e-3)


@dataclass
class Seasonal(AllenCahn):
    def set_time(self, time):
        self._now = time

    def residual(self, state, out):
        super().residual(state, out)
        out.shift(np.sin(4 * self._now))


@pytest.mark.parametrize("engine", ["petsc", "projected"])
@pytest.mark.parametrize(
    ("kind", "forcing"),
    [
        (AllenCahn, {"bias": ramp(0.0, 0.9, 0.2)}),
        (AllenCahn, {"kappa": ramp(0.05, 0.01, 0.2), "noise_strength": ramp(0.1, 0.5, 0.2)}),
        (Seasonal, {}),
        (Seasonal, {"bias": ramp(0.0, 0.9, 0.2)}),
    ],
    ids=["source", "coefficients", "own", "both"],
)
@pytest.mark.ranks(1, long=[2])
def test_a_distributed_model_follows_the_time(world, kind, forcing, engine):
    """A bias of 0.9 lies far beyond the fold."""
    setup = set_up(kind(cells=4), world, forcing=forcing, engine=engine, rank=4, check_paths=0)
    key = along(forcing, vars(kind()))

    def drift(u, t):
        diffusion = 16 * key("kappa", t) * np.diff(np.pad(u, 1, "edge"), 2)
        return diffusion + u - u**3 + key("bias", t) + (kind is Seasonal) * np.sin(4 * t)

    exact = by_hand(drift, lambda t: 2 * key("noise_strength", t), -np.ones(4), 4)
    stepper = verified_basis(setup).stepper if engine == "projected" else None
    assert end_of(setup, stepper) == pytest.approx(exact, abs=1e-7)
    assert gather(setup.own, setup.own_states["A"]) == pytest.approx(-1.0)


@pytest.mark.long(but=1)
@pytest.mark.parametrize(("key", "is_compiled"), [("load", True), ("tau", False)])
def test_a_quadratic_step_takes_a_source_and_leaves_the_rest_to_the_grid(world, key, is_compiled):
    def make(load=0.0, tau=1.0):
        return tams_hpc.SDE(
            lambda x: load - tau * x + 0.3 * x * x[::-1], 0.3, [0.0, 0.0], coordinate=position
        )

    keys = {"forcing": {key: ramp(0.5, 1.5, 0.2)}, "rank": 2, "check_paths": 0}
    setup = set_up(make, world, **keys, engine="projected")
    stepper = verified_basis(setup).stepper
    assert isinstance(stepper, QuadraticStepper) == is_compiled
    assert end_of(setup, stepper) == pytest.approx(end_of(setup), abs=1e-8)


@pytest.mark.parametrize("engine", ["compiled", "petsc"])
def test_forced_steps_are_of_second_order(world, engine):
    def drift(x, t):
        return np.sin(3 * t) - x**3

    exact = solve_ivp(lambda t, x: drift(x, t), (0, 1), [0.5], rtol=1e-12, atol=1e-12).y[0, -1]
    model, errors = tams_hpc.SDE(drift, 0.0, [0.5], coordinate=position), []
    for steps in 8, 16, 32:
        setup = set_up(model, world, step=1 / steps, engine=engine)
        errors.append(abs(end_of(setup)[0] - exact))
    assert -np.diff(np.log2(errors)) == pytest.approx(2, abs=0.05)


def test_a_forcing_that_starts_from_nothing_sets_the_sizes(world):
    """In units of 1e-12, with no force and no noise at time zero."""
    model = tams_hpc.SDE(
        lambda x, t: 3e-12 * t - x**3 / 1e-24, lambda x, t: 1e-12 * t, [0.0], coordinate=position
    )
    exact = by_hand(lambda x, t: 3 * t - x**3, lambda t: t, np.zeros(1))
    setup = set_up(model, world, engine="petsc", solver_tolerance=1e-8)
    assert 1e12 * end_of(setup) == pytest.approx(exact, abs=1e-6)


def test_a_constant_forcing_gives_the_unforced_paths(world):
    keys = KEYS | {"level": 0.3, "trajectories": 10, "realizations": 2}
    plain, constant = (
        tams_hpc.Job(lake, parameters={"load": 0.2}, **keys, forcing=forcing).run()[0]
        for forcing in (None, {"load": ramp(0.2, 0.2, 0.2)})
    )
    assert list(constant.estimates) == list(plain.estimates)
    other = set_up(lake, world, forcing={"load": ramp(0.2, 0.2, 0.2)})
    assert end_of(other) == pytest.approx(end_of(set_up(lake, world, parameters={"load": 0.2})))


@pytest.mark.long(but=1, most=1)
@pytest.mark.parametrize("method", ["tams", "lines"])
def test_the_ramp_of_the_exact_chain_as_a_forcing(method):
    keys = {"horizon": 15.0, "step": 0.05, "theta": 0.0, "level": 0.5, "method": method}
    keys |= {"trajectories": 300 if method == "tams" else 10, "discard": 90, "realizations": 30}
    forcing = {"tilt": ramp(0.0, 0.6, times=(0, 30))}
    job = tams_hpc.Job(
        "double_well", parameters={"noise": 0.15}, coordinate=position, forcing=forcing, **keys
    )
    assert_agrees(job.run()[0], 5.733e-4, precision=0.12)


@pytest.mark.parametrize("engine", ["compiled", "petsc"])
def test_the_adjoint_under_a_ramp_in_red_noise_for_a_mean(world, engine):
    forcing = {
        "load": ramp(0.1, 0.8, -0.3),
        "sigma": ramp(0.1, 0.8, 0.3),
        "tau": ramp(1.0, 1.0, 1.0),
    }
    keys = {"noise_correlation_time": 0.2, "average_over": 0.375, "at_horizon": True, "level": 9.0}
    search = instanton_search(set_up(lake, world, forcing=forcing, engine=engine, **keys))
    noise = 3 * NOISE.normals(0, 0, 8).reshape(8, 1)
    margins = [
        [search._paths.approach(noise + h * e[:, None]).margin for e in np.eye(8)]
        for h in (1e-3, -1e-3)
    ]
    assert search.gradient(noise, 8).ravel() == pytest.approx(
        np.subtract(*margins) / 2e-3, abs=1e-6
    )


OCEAN = (
    "model.ny=16",
    "model.nz=8",
    "model.beta=0.1",
    "event.horizon=40",
    "stepping.solver_tolerance=1e-9",
)


@pytest.mark.long(most=1)
@pytest.mark.parametrize(
    ("key", "values", "has_kernel"),
    [
        ("beta", [0.1, 0.4, 0.0], True),
        ("mu", [0.3, 0.4, 0.2], True),
        ("diffusivity_vertical", [1e-4, 1.5e-4, 1e-4], True),
        ("gravity", [9.8, 10.5, 9.0], False),
    ],
)
def test_the_oceans_kernel_follows_a_ramp(world, shared_folder, key, values, has_kernel):
    forcing = f"forcing.{key}={{times=[2,16,30], values={values}}}"
    settings = settings_of("amoc", *OCEAN, forcing)
    fast = on_engine(settings, world, shared_folder)
    assert (fast.compiled, fast.notes) == (has_kernel, [])
    slow, plain = (
        problem_of(each, world, shared_folder) for each in (settings, settings_of("amoc", *OCEAN))
    )
    assert end_of(fast) == pytest.approx(end_of(slow), abs=1e-6)
    assert abs(end_of(fast) - end_of(plain)).max() > 1e-3
    if not has_kernel:
        with pytest.raises(tams_hpc.InputError, match="algebraic equations change with time"):
            verified_basis(slow)


@pytest.mark.parametrize("seed", range(6))
def test_an_interpolation_is_exact_for_its_polynomials(seed):
    random = np.random.default_rng(seed)
    ramps = {
        key: Ramp(
            np.sort(random.uniform(-1, 12, 4)),
            10.0 ** random.integers(-9, 9) * random.normal(size=4),
        )
        for key in "abc"[: 1 + seed % 3]
    }
    schedule, factors = (
        Schedule(ramps, Clock.of(0.1), 100),
        [1 / np.ptp(r.values) for r in ramps.values()],
    )
    for degree, found in zip((1, 2), schedule.interpolations(), strict=False):
        exact = [(1 + np.dot(factors, list(schedule.at(n).values()))) ** degree for n in range(101)]
        nodes = [(1 + np.dot(factors, list(node.values()))) ** degree for node in found.nodes]
        rows = np.minimum(np.arange(101), len(found.weights) - 1)
        assert found.weights[rows] @ nodes == pytest.approx(exact, abs=1e-8)


JOB = """[model]
name = "allen_cahn"
cells = 4

[event]
horizon = 1.0
{event}

[stepping]
step = 0.25

[forcing]
{forcing}
"""


@pytest.mark.parametrize(
    ("event", "forcing", "line", "words"),
    [
        ("", "bias = { times = [0, 2, 1], values = [0, 1, 0] }", 13, "but 1 follows 2"),
        ("", "bias.values = [0, 1]\nbias.times = [1, 1]", 14, "must rise"),
        ("", "[forcing.bias]\ntimes = [0, 1]\nvalues = [0]", 15, "as many as the 2 times"),
        ("", "cells = { times = [0, 1], values = [4, 8] }", 13, "cells is not continuous"),
        ("", "bais = { times = [0], values = [0] }", 13, "did you mean 'bias'"),
        ("", "bias = 0.3", 13, "must be like"),
        ("", "bias = { times = [0, 1], values = [0, nan] }", 13, "finite numbers"),
        ("", "kappa = { times = [0, 1], values = [0.1, -1] }", 13, "refuses kappa = -1"),
        ("average_over = 1.5", "", 7, "no longer than the horizon"),
        ("average_over = 0.3", "", 7, "whole number of steps"),
        ('direction = "down"', "", 7, "direction cannot be"),
        (
            "",
            'bias = { times = [0], values = [1] }\n[sampling]\nmethod = "ams"',
            15,
            "constant rate",
        ),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, event, forcing, line, words):
    (job := tmp_path / "job.toml").write_text(JOB.format(event=event, forcing=forcing))
    done = tams("run", job, "-n", 1, "--out", tmp_path / "out")
    assert done.returncode == 2
    assert f"job.toml:{line}: " in done.stderr
    assert words in done.stderr


@pytest.mark.parametrize(
    ("model", "key", "words"),
    [
        (lake, "cells", "not continuous"),
        (lake, "kind", "not continuous"),
        (lake(), "load", "tams.Job a function"),
    ],
)
def test_keys_that_cannot_be_forced(model, key, words):
    with pytest.raises(tams_hpc.InputError, match=words):
        tams_hpc.Job(model, **KEYS, forcing={key: ramp(1, 2, 3)})


def test_a_key_of_the_mass_matrix_is_refused(world):
    @dataclass
    class Heavy(AllenCahn):
        capacity: float = 1.0

        def mass(self):
            return self.capacity * super().mass()

    with pytest.raises(tams_hpc.InputError, match="capacity changes the model's mass matrix"):
        tams_hpc.estimate(Heavy(cells=4), **KEYS, forcing={"capacity": ramp(1, 2, 3)})


@pytest.mark.long
def test_a_stored_run_belongs_to_its_forcing_and_repeats_from_its_report(tmp_path):
    keys = "sampling.realizations=2", "sampling.trajectories=10", "stepping.step=0.1"
    run = JOBS / "double_well.toml", "-n", 1, "--out", tmp_path / "a", *sets(*keys)
    ramps = sets("forcing.tilt.times=[0,1]", "sweep.forcing.tilt.values=[[0,0.5],[0,0.8]]")
    tams_json("run", *run, *ramps)
    done = tams("run", *run, *sets("forcing.tilt.times=[0,2]"), *ramps[2:])
    assert "forcing.tilt is" in done.stderr
    first = tams_hpc.load(tmp_path / "a")
    assert first.plot().axes[0].get_xlabel() == "peak tilt"
    (job := tmp_path / "again.toml").write_text(job_text(first))
    assert [each.mean for each in tams_hpc.Job.load(job).run()] == [each.mean for each in first]


@pytest.mark.long
@pytest.mark.usefixtures("unchecked")
def test_a_stored_run_notices_another_table_of_later_forcing(tmp_path):
    """The table is read from a file, which no digest of the code shows."""

    def drift(x, t):
        return np.load(tmp_path / "table.npy")[int(t > 0.5)] - x

    keys = KEYS | {"engine": "petsc", "trajectories": 2, "realizations": 1}
    np.save(tmp_path / "table.npy", [0.0, 1.0])
    job = tams_hpc.Job(tams_hpc.SDE(drift, 1.0, [0.0], coordinate=position), **keys)
    job.run(tmp_path / "run", report=False)
    np.save(tmp_path / "table.npy", [0.0, 2.0])
    with pytest.raises(tams_hpc.InputError, match="later times"):
        job.run(tmp_path / "run", report=False)
