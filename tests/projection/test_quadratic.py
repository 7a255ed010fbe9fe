"""Projected steps that do not touch the grid, against those that do."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from exact import outcomes
from mpi4py import MPI
from support import expecting

import tams_hpc as tams
from benchmarks.harness.problems import problem_of, settings_for
from tams_hpc.guidance.routes import adjoint_score
from tams_hpc.linalg.layout import gather
from tams_hpc.projection.basis import stepper_on, stored_basis
from tams_hpc.projection.quadratic_step import FIRST_INVERSE, LANES, add_products, tiled
from tams_hpc.projection.quadratic_stepper import QuadraticStepper
from tams_hpc.stepping.array_engine import ArrayEngine
from tams_hpc.stepping.noise import Noise
from tams_hpc.stepping.segments import PathPoints, SaveAt, SegmentOptions

pytestmark = expecting("a transition lasts", "the basis was not checked")

COARSE = "model.ny=16", "model.nz=6", "model.beta=0.15", "stepping.step=5.0"
KEYS = {"horizon": 1.0, "step": 0.1, "level": 0.6, "engine": "projected", "check_paths": 0}


@dataclass
class Fisher(tams.Model):
    """du = (Δu + u² - u) dt + noise dW on a ring, in units in which u is of the order `unit`."""

    unit: float = 1.0
    growth: float = 0.0  # of the noise with u
    kink: float = 99.0  # above this u the drift is no longer quadratic
    is_linear: bool = True  # whether the coordinate is

    def setup(self):
        self.grid = tams.Grid(self.comm, (8,), ("u",), periodic=[0])
        self.dm = self.grid.dm

    def residual(self, state, out):
        at = self.grid.neighbours(state)
        u, mixing = at("u") / self.unit, at("u", 1) + at("u", -1) - 2 * at("u")
        own = u**2 - u - 9 * np.maximum(u - self.kink, 0)
        self.grid.owned(out, "u")[:] = mixing + self.unit * own

    def jacobian(self, state):
        u = self.grid.owned(state, "u") / self.unit
        rates = {-1: 1.0, 0: 2 * u - 3 - 9 * (u > self.kink), 1: 1.0}
        return self.grid.matrix(tams.Term("u", "u", (n,), rate) for n, rate in rates.items())

    def noise(self, state):
        size = 0.8 * self.unit + self.growth * self.grid.owned(state, "u")
        return self.grid.matrix([tams.Term("u", "u", (0,), size)])

    def coordinate(self, state):
        return (state.sum() / 8 if self.is_linear else state.max()[1] / 2) / self.unit

    def find_states(self, search):
        return {"A": self.grid.vector(u=0.0)}


def set_up(model, **keys):
    return problem_of(settings_for(model, **KEYS | keys), MPI.COMM_WORLD)


def both_steppers(setup):
    stored = stored_basis(setup)
    return [stepper_on(setup, stored.basis, each) for each in (stored.operators, None)]


def run(setup, stepper, numbers, score=None, **options):
    """The segments, and their whole states."""
    engine = ArrayEngine(
        setup.runner(stepper, score), stepper.pack(setup.states["A"]), MPI.COMM_SELF
    )
    options = SegmentOptions(**{"last_step": setup.settings.last_step} | options)
    found = engine.run(Noise(3, 0, 0), PathPoints.origins(len(numbers)), numbers, options)
    states = [gather(setup.system, stepper.unpack(y)) for y in engine.fetch(found.points.handles)]
    return found, np.array(states), engine


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [3, 37])
def test_the_contraction_is_a_matrix_product(precision, rank):
    random, pairs = np.random.default_rng(rank), rank * (rank + 1) // 2
    table, products = random.normal(size=(pairs, rank)), random.normal(size=(LANES, pairs))
    found = []
    for count in range(1, LANES + 1):
        totals, paths = np.ones((LANES, rank + 1))[:, :rank], np.arange(count)[::-1].copy()
        add_products(tiled(table, precision), products.astype(precision), paths, totals)
        exact = 1 + products[:count] @ table
        assert totals[paths] == pytest.approx(exact, abs=1000 * np.finfo(precision).eps)
        found.append(totals[paths[0]])
    assert all(np.array_equal(each, found[0]) for each in found)


@pytest.mark.parametrize(
    ("keys", "theta"),
    [
        pytest.param({}, 0.5, marks=pytest.mark.ranks(1, 3)),
        ({"unit": 1e-9}, 0.0),
        ({"growth": 0.5}, 0.3),
        ({"unit": 1e12, "is_linear": False}, 1.0),
    ],
)
def test_paths_are_those_of_the_step_on_the_grid(keys, theta):
    setup = set_up(Fisher(**keys), theta=theta, solver_tolerance=1e-10, rank=6)
    quadratic, on_grid = both_steppers(setup)
    assert isinstance(quadratic, QuadraticStepper)
    assert (quadratic.coordinate is not None) == keys.get("is_linear", True)
    (found, states, _), (expected, exact, _) = (
        run(setup, each, np.arange(8), save_at=SaveAt.PATH, noise_scale=2.5)
        for each in (quadratic, on_grid)
    )
    assert 0 < expected.reached.sum() < 8
    assert found.end_steps.tolist() == expected.end_steps.tolist()
    assert found.points.scores == pytest.approx(expected.points.scores, abs=1e-8)
    assert states == pytest.approx(exact, abs=1e-8)


def test_the_ocean_in_single_precision_meets_the_tolerance(make_setup):
    setup = make_setup("amoc_projected", *COARSE, "basis.rank=120")
    stored = stored_basis(setup)
    basis, tight = stored.basis.truncated(60), replace(setup.scheme, tolerance=1e-12)
    stepper, exact = stepper_on(setup, basis, stored.operators), stepper_on(setup, basis)
    exact.scheme = tight
    options = {"save_at": SaveAt.PATH, "last_step": 100, "noise_scale": 3.0}
    (found, states, engine), (expected, truth, _) = (
        run(setup, each, np.arange(1), **options) for each in (stepper, exact)
    )
    assert np.ptp(truth, axis=0).max() > 1
    assert states == pytest.approx(truth, abs=2e-5)
    assert found.points.scores == pytest.approx(expected.points.scores, abs=1e-6)
    assert engine.runner.lanes == LANES


@pytest.mark.ranks(1, all=[3])
def test_the_adjoint_score_is_projected():
    setup = set_up(Fisher(), solver_tolerance=1e-9)
    (found, _, engine), (expected, _, _) = (
        run(setup, each, np.arange(3), adjoint_score(setup, each), save_at=SaveAt.PATH)
        for each in both_steppers(setup)
    )
    assert not engine.runner.is_collective
    assert found.points.scores == pytest.approx(expected.points.scores, abs=1e-6)


@pytest.mark.parametrize("save_at", SaveAt)
def test_a_path_does_not_depend_on_those_beside_it(save_at):
    """So many points also fill the loop's room, and some segments have to be run again."""
    setup = set_up(Fisher(), horizon=600.0, step=0.05, level=0.9)
    stepper, ends = both_steppers(setup)[0], np.random.default_rng(0).integers(0, 40, 60)
    ends[[3, 4, 20]] = 12_000
    options = {"save_at": save_at, "noise_scale": 0.3}
    found, states, engine = run(setup, stepper, np.arange(60), last_step=ends, **options)
    assert len(engine.runner.pool) == len(states)
    for number in 0, 4, 7, 59:
        alone, expected, _ = run(
            setup, stepper, np.array([number]), last_step=ends[number], **options
        )
        part = slice(found.counts[:number].sum(), found.counts[: number + 1].sum())
        assert np.array_equal(states[part], expected)
        assert np.array_equal(found.points.steps[part], alone.points.steps)


def test_a_hard_step_is_rescued_and_one_without_a_solution_is_named():
    setup = set_up(Fisher(), solver_tolerance=1e-9, theta=1.0)
    stepper, options = both_steppers(setup)[0], {"save_at": SaveAt.PATH}
    _, expected, _ = run(setup, stepper, np.arange(9), **options)
    stepper._arrays[FIRST_INVERSE][:] = np.nan
    _, states, engine = run(setup, stepper, np.arange(9), **options)
    assert engine.rescued() == engine.steps
    assert states == pytest.approx(expected, abs=1e-7)
    with pytest.raises(tams.SolverError, match="also with the stronger solver"):
        run(setup, stepper, np.arange(9), noise_scale=1e3)


@pytest.mark.parametrize(
    "model",
    [
        tams.SDE(lambda x: -x - 1e-6 * x**3, 0.5, [0.0, 0.0], coordinate=lambda x: x[0]),
        tams.SDE(np.negative, np.cos, [0.0, 0.0], coordinate=lambda x: x[0]),
        Fisher(kink=0.5),
        # The first look at a model does not go this far.
        tams.SDE(lambda x: -x - np.maximum(x - 40, 0), 9.0, [0.0], coordinate=lambda x: x[0] / 70),
    ],
)
def test_other_models_keep_the_step_on_the_grid(model):
    assert stored_basis(set_up(model)).operators is None


@pytest.mark.ranks(2)
def test_a_state_that_one_rank_refuses_ends_no_job():
    class Picky(Fisher):
        def residual(self, state, out):
            super().residual(state, out)
            if self.comm.rank == 1 and abs(state.array_r).max() > 2.5:
                raise ValueError("out of range")

    assert stored_basis(set_up(Picky())).operators is None


@pytest.mark.long(most=1)
@pytest.mark.ranks(1, all=[2])
@pytest.mark.parametrize(
    "keys",
    [
        {"score": "adjoint", "thinning": True, "keep_paths": 2},
        {"method": "lines", "trajectories": 3, "full_lines": 1},
        {"storage": "replay"},
        {"method": "monte_carlo", "level": 0.2},
        {"method": "importance"},
        {"method": "gpa", "level": 0.3},
        {"method": "ams", "level": 0.3},
    ],
    ids=str,
)
def test_every_sampler_gives_the_full_estimates_in_a_complete_basis(keys):
    keys = KEYS | {"solver_tolerance": 1e-10, "trajectories": 8, "realizations": 1} | keys
    keys |= {"step": 0.2, "ranks_per_realization": MPI.COMM_WORLD.size}
    projected = tams.estimate(Fisher(), **keys)
    full = tams.estimate(Fisher(), **keys | {"engine": "petsc"}, comm=MPI.COMM_SELF)
    assert projected.status["steps_alone"]
    assert full.realizations[0].estimate > 0
    if "full_lines" in keys:
        assert projected.tally("uncorrected") == pytest.approx(
            full.estimates, rel=0.02
        )  # crossings
    else:
        assert outcomes(projected) == pytest.approx(outcomes(full), rel=1e-3, nan_ok=True)
