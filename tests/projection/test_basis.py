"""Building bases, and stepping in them."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from exact import outcomes
from mpi4py import MPI
from support import JOBS, expecting, sets, settings_of, tams_json
from tams_models.allen_cahn import AllenCahn

import tams_hpc as tams
from benchmarks.harness.problems import problem_of, settings_for
from tams_hpc.compiling.kernel import invoke
from tams_hpc.farm.collective import on_root
from tams_hpc.linalg.layout import from_pieces, gather
from tams_hpc.linalg.linear import differential_rows, largest, residual
from tams_hpc.projection import basis as job_basis
from tams_hpc.projection.basis import stepper_on, stored_basis, verified_basis
from tams_hpc.projection.basis_check import compare_paths
from tams_hpc.projection.pod import decompose, field_weights, linearize
from tams_hpc.projection.stepper import ProjectedStepper
from tams_hpc.stepping.noise import Noise

pytestmark = expecting("Numba cannot compile", "a transition lasts")

parallel = pytest.mark.ranks(1, 4)
COARSE = "model.ny=16", "model.nz=6", "model.beta=0.15", "stepping.step=5.0"
WELL = {"horizon": 2.0, "step": 0.05, "level": 0.9, "trajectories": 12, "realizations": 2}


def set_up(model, comm, **keys):
    return problem_of(settings_for(model, **keys), comm)


def double_well(**changes):
    def drift(x):
        return np.array([x[0] - x[0] ** 3, -2 * x[1]])

    return tams.SDE(
        **{"drift": partial(drift), "noise": 0.8, "start": [-1, 0], "end": [1, 0], **changes}
    )


def path(stepper, start, steps, routine="advance"):
    """The whole states after each step, on a noise that does not depend on the engine."""
    stepper.load(stepper.pack(start))
    states = []
    for step in range(steps):
        noise = Noise(7, 0, 0).normals(0, step * stepper.noise_size, stepper.noise_size)
        stepper.normals[:] = noise[slice(*stepper.noise_range)]
        assert invoke(getattr(stepper, routine), stepper.work, stepper.normals, step)
        state = stepper.unpack(stepper.work[: stepper.size].copy())
        assert stepper.work[stepper.metric] == pytest.approx(state.array_r, abs=1e-6)
        states.append(gather(stepper.model, state))
    return np.array(states)


@pytest.fixture(scope="module")
def ocean(make_setup, world):
    """A basis that was made and stored on one rank, and is loaded on all."""
    setup = make_setup("amoc_projected", *COARSE, "basis.rank=120")
    alone = problem_of(setup.settings, MPI.COMM_SELF, setup.site.cache_dir.folder)
    on_root(world, lambda: stored_basis(alone).basis.rank)
    return setup, stored_basis(setup).basis


@parallel
def test_a_long_stream_gives_the_leading_singular_vectors(world):
    random, model = np.random.default_rng(0), AllenCahn(cells=40).on(world)
    samples = random.normal(size=(300, 40)) * 0.7 ** np.arange(40) @ random.normal(size=(40, 40))
    required, weights = random.normal(size=40), random.uniform(0.5, 2, 40)

    def vector(values):
        return from_pieces(model, [(0, values)])

    pencil, _ = linearize(model, model.grid.vector(u=-1.0))
    pencil.factor(1.0)
    twice = [vector(required), vector(2 * required)]
    basis = decompose(pencil, vector(weights), twice, map(vector, samples), rank=11)

    found = np.array([gather(model, v) for v in basis.vectors]) * np.sqrt(weights)
    first = required * np.sqrt(weights) / np.linalg.norm(required * np.sqrt(weights))
    rest = samples * np.sqrt(weights) @ (np.eye(40) - np.outer(first, first))
    _, values, exact = np.linalg.svd(rest, full_matrices=False)
    assert np.abs(found @ np.vstack([first, exact[:10]]).T) == pytest.approx(np.eye(11), abs=1e-4)
    assert basis.importance == pytest.approx([np.inf, *values[:10]], rel=1e-6)


def test_weights_undo_the_units_of_the_fields(ocean):
    setup, _ = ocean
    grid = setup.system.original.grid
    weights = field_weights(setup.system, [grid.vector(T=3.0, S=0.03, v=1e6)])
    assert grid.owned(weights, "S") / grid.owned(weights, "T") == pytest.approx(1e4)


@pytest.mark.long
@parallel
def test_the_basis_is_orthonormal_and_consistent_and_holds_b(ocean):
    setup, basis = ocean
    model, end = setup.system, setup.states["B"]
    images = np.array([gather(model, model.mass() * v) for v in basis.vectors])
    assert images * gather(model, basis.weights) @ images.T == pytest.approx(np.eye(120), abs=1e-12)
    assert np.abs(images @ gather(model, model.conserved()[0])).max() < 1e-10
    stepper = stepper_on(setup, basis.truncated(100))
    anywhere = stepper.unpack(np.random.default_rng(0).normal(size=100))
    assert largest((1 - differential_rows(model.mass())) * residual(model, anywhere)) < 1e-9
    assert largest(stepper.unpack(stepper.pack(end)) - end) < 1e-8
    assert type(stepper) is ProjectedStepper  # with no sparse solve in a step


@pytest.mark.long
@pytest.mark.ranks(4)
def test_the_rank_count_changes_neither_a_stored_basis_nor_a_new_one(
    world, ocean, tmp_path, caplog
):
    caplog.set_level("INFO", "tams_hpc")
    folder = world.bcast(tmp_path)
    settings = settings_of("amoc_projected", *COARSE, "basis.tolerance=0.03")
    states = {name: gather(ocean[0].system, x) for name, x in ocean[0].states.items()}

    def path_on(comm, place):
        caplog.clear()
        setup = problem_of(settings, comm, place)
        setup.states = {name: from_pieces(setup.system, [(0, x)]) for name, x in states.items()}
        found = path(stepper_on(setup, stored_basis(setup).basis), setup.states["A"], 10)
        assert (not caplog.messages) == (comm is not world and place is not None)
        return found

    paths = [path_on(world, folder)]
    paths += on_root(world, lambda: [path_on(MPI.COMM_SELF, place) for place in (folder, None)])
    assert paths[1] == pytest.approx(paths[0], abs=1e-5)
    assert paths[2] == pytest.approx(paths[0], abs=1e-5)


@pytest.mark.parametrize("theta", [0.0, 0.3, pytest.param(0.5, marks=parallel), 1.0])
def test_a_complete_basis_gives_the_full_path(world, theta):
    keys = {"horizon": 1.0, "step": 0.02, "theta": theta, "solver_tolerance": 1e-11}
    setup = set_up(AllenCahn(cells=8), world, **keys)
    steppers = stepper_on(setup, stored_basis(setup).basis), setup.full_stepper()
    projected, full = (path(stepper, setup.states["A"], 20) for stepper in steppers)
    assert projected == pytest.approx(full, abs=1e-9)


def test_steps_meet_the_tolerance_with_few_factorizations(ocean, make_setup):
    setup, basis = ocean
    tight = make_setup("amoc_projected", *COARSE, "stepping.solver_tolerance=1e-12")
    stepper, exact = stepper_on(setup, basis), stepper_on(tight, basis)
    stepper.load(stepper.pack(setup.states["A"]))
    for normals in np.random.default_rng(0).normal(size=(100, 16)):
        exact.load(stepper.work[: stepper.size])
        for each in stepper, exact:
            each.normals[:] = normals
            assert invoke(each.advance, each.work, each.normals, 0)
        assert np.abs(stepper.work - exact.work)[stepper.metric].max() < 1e-6
    assert stepper.factorizations <= 5


@parallel
def test_a_path_depends_on_its_start_and_noise_alone(ocean):
    setup, basis = ocean
    stepper = stepper_on(setup, basis)
    first = path(stepper, setup.states["A"], 5)
    path(stepper, setup.states["B"], 3, "rescue")
    assert stepper.factorizations > 1
    assert np.array_equal(path(stepper, setup.states["A"], 5), first)
    assert path(stepper, setup.states["A"], 5, "rescue") == pytest.approx(first, abs=1e-5)


def test_a_step_without_a_solution_fails_and_leaves_the_state(world):
    setup = set_up(tams.SDE(lambda x: x**2 - 1, 0.1, [-1.0], [1.0]), world, horizon=1.0, step=1.0)
    stepper = stepper_on(setup, stored_basis(setup).basis)
    stepper.load(stepper.pack(setup.states["A"] + 10.0))
    before = stepper.work.copy()
    for routine in stepper.advance, stepper.rescue:
        assert not invoke(routine, stepper.work, stepper.normals, 0)
        assert isinstance(routine.error, tams.SolverError)
        assert np.array_equal(stepper.work, before)


@pytest.mark.long(most=1)
@pytest.mark.parametrize(
    "keys",
    [
        {"storage": "replay"},
        {"method": "monte_carlo", "trajectories": 30},
        {"method": "gpa"},
        {"method": "ams", "trajectories": 4, "realizations": 1, "step": 0.1},
    ],
)
def test_samplers_give_the_full_estimates_in_a_complete_basis(keys):
    model = AllenCahn(cells=4, kappa=0.3, noise_strength=0.8)
    keys = {**WELL, "solver_tolerance": 1e-10, "check_paths": 1, "trajectories": 6, **keys}
    projected, full = (tams.estimate(model, engine=e, **keys) for e in ("projected", "petsc"))
    assert full.realizations[0].estimate or full.mean > 0
    assert outcomes(projected) == pytest.approx(outcomes(full), rel=1e-6)


@pytest.mark.long
@pytest.mark.usefixtures("unchecked")
def test_an_sde_with_no_end_and_random_starts_and_varying_noise():
    # Numba leaves partial functions alone, which saves this test the time to compile them.
    model = double_well(
        noise=partial(lambda x: np.array([[0.8 + 0.1 * x[0]], [0.0]])),
        start=lambda random: random.normal([-1, 0], 0.1),
        end=None,
        coordinate=partial(lambda x: x[0] + x[1]),
    )
    projected, full = (tams.estimate(model, engine=e, **WELL) for e in ("projected", "petsc"))
    assert full.mean > 0
    assert projected.estimates == pytest.approx(full.estimates)
    assert not projected.notes


@pytest.mark.long
@pytest.mark.ranks(4)
def test_the_check_is_the_same_on_any_rank_count(make_setup, ocean, world):
    setup = make_setup("amoc_projected", *COARSE, "event.horizon=50.0")

    def compared(problem, basis):
        return compare_paths(problem, stepper_on(problem, basis.truncated(20)), 1)

    def on_one_rank():
        folder = setup.site.cache_dir.folder
        alone, known = (problem_of(s.settings, MPI.COMM_SELF, folder) for s in (setup, ocean[0]))
        return compared(alone, stored_basis(known).basis)

    spread, whole = compared(setup, ocean[1]), on_root(world, on_one_rank)
    assert whole.error > 1e-3
    assert vars(spread) == pytest.approx(vars(whole), rel=1e-3)


@pytest.mark.long
def test_the_check_tells_a_small_basis_from_a_good_one(make_setup, ocean):
    setup = make_setup("amoc_projected", *COARSE, "event.horizon=1000.0", "model.sigma=0.5")
    good, small = (
        compare_paths(setup, stepper_on(setup, ocean[1].truncated(n)), 2) for n in (120, 20)
    )
    assert good.tipped_full
    assert good.fault is None
    assert "too small" in small.fault


def in_a_basis(model, **keys):
    few = {"method": "monte_carlo", "trajectories": 2, "check_paths": 2, "engine": "projected"}
    return tams.estimate(model, **WELL | few | keys)


@pytest.mark.long
@pytest.mark.usefixtures("unchecked")
def test_a_named_rank_that_fails_is_refused_unless_the_check_is_off():
    model = AllenCahn(cells=8, noise_strength=0.8)
    with pytest.raises(tams.InputError, match=r"the basis is too small.*Raise \[basis\] rank"):
        in_a_basis(model, rank=2)
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        in_a_basis(model, rank=2, check_paths=0)
    assert "was not checked" in str(caught[0].message)


def test_a_basis_that_no_path_takes_to_b_is_refused():
    model = tams.SDE(lambda x: -x, [1.0, 0.0], [0.0, 0.0], coordinate=lambda x: x[1])
    with pytest.raises(tams.InputError, match="only near A"):
        in_a_basis(model, level=1.0)


def test_a_rank_that_the_job_leaves_open_grows_until_the_check_passes(monkeypatch):
    compute, ranks = job_basis._compute, []

    def small_at_first(setup):
        ranks.append(rank := setup.settings.basis.rank or 2)
        return compute(setup.changed(rank=rank))

    monkeypatch.setattr(job_basis, "_compute", small_at_first)
    model, keys = AllenCahn(cells=8, noise_strength=0.8), {"trajectories": 20, "level": 0.6}
    grown, full = in_a_basis(model, **keys), in_a_basis(model, **keys, engine="petsc")
    assert ranks[:2] == [2, 6]
    assert grown.mean == pytest.approx(full.mean, abs=full.standard_error)
    assert full.mean > 0


@pytest.mark.long
def test_a_tolerance_sets_the_rank_and_the_saddle_adds_to_it(make_setup):
    ranks = []
    for keys in ["tolerance=0.1"], ["tolerance=1e-3"], ["tolerance=0.1", "near_saddle=true"]:
        setup = make_setup("amoc", *COARSE, *(f"basis.{key}" for key in keys))
        stored = stored_basis(setup)
        ranks.append(stored.basis.rank)
        tolerance = setup.settings.basis.tolerance
        assert all(0 < c.residual <= tolerance for c in stored.covariances.values())
    assert ranks[0] < min(ranks[1:])
    assert stored.covariances["C"].discount > 0
    stepper, saddle = stepper_on(setup, stored.basis), setup.states["C"]
    assert largest(stepper.unpack(stepper.pack(saddle)) - saddle) < 1e-8


@dataclass
class Slaved(tams.Model):
    """dx = (x - y) dt + dW and 0 = x³ - y in each cell."""

    def setup(self):
        self.grid = tams.Grid(self.comm, (4,), ("x", "y"))
        self.dm = self.grid.dm

    def matrix(self, **entries):
        return self.grid.matrix(tams.Term(*name, (0,), value) for name, value in entries.items())

    def residual(self, state, out):
        x, y = (self.grid.owned(state, field) for field in "xy")
        self.grid.vector(x=x - y, y=x**3 - y).copy(out)

    def jacobian(self, state):
        return self.matrix(xx=1.0, xy=-1.0, yx=3 * self.grid.owned(state, "x") ** 2, yy=-1.0)

    def mass(self):
        return self.matrix(xx=1.0)

    def noise(self, state):
        return self.matrix(xx=1.0)

    def find_states(self, search):
        return {"A": self.grid.vector(x=-1.0, y=-1.0), "B": self.grid.vector(x=1.0, y=1.0)}


@pytest.mark.ranks(1, long=[4])
def test_algebraic_equations_need_not_be_linear(world):
    setup = set_up(Slaved(), world, horizon=1.0, step=0.1, solver_tolerance=1e-9)
    steppers = stepper_on(setup, stored_basis(setup).basis), setup.full_stepper()
    projected, full = (path(stepper, setup.states["A"], 20) for stepper in steppers)
    assert steppers[0].size == 4
    assert np.ptp(full) > 1
    assert projected == pytest.approx(full, abs=1e-7)
    assert np.array_equal(path(steppers[0], setup.states["A"], 3), projected[:3])


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (double_well(), {"rank": 1}, r"\[basis\] rank must be at least 2"),
        (double_well(), {"tolerance": 2.0}, r"\[basis\] tolerance must be"),
        (double_well(), {"check_paths": -1}, r"\[basis\] check_paths must be"),
        (double_well(), {"near_saddle": True}, "no saddle"),
        (double_well(noise=0.0, end=None), {}, "no direction"),
    ],
)
def test_bad_input_is_named(world, model, keys, message):
    with pytest.raises(tams.InputError, match=message):
        verified_basis(set_up(model, world, **WELL, **keys))


@pytest.mark.long
def test_the_command_stores_checks_and_draws(tmp_path):
    overrides = sets("basis.rank=50", "basis.check_paths=2", "event.horizon=1.0")
    answer = tams_json("basis", JOBS / "double_well.toml", *overrides, "--out", tmp_path)
    assert answer["rank"] == 2
    assert answer["residuals"].keys() == {"A", "B"}
    assert max(answer["residuals"].values()) < 1e-10
    assert answer["variances"]["A"] == pytest.approx([0.1 / 4] * 2)
    assert answer["check"]["passed"]
    assert len(list(tmp_path.glob("basis_*.png"))) == len(answer["figures"]) == 3
    assert len(list(tmp_path.glob("setup/basis-*.h5"))) == 2


@pytest.mark.long
@pytest.mark.usefixtures("unchecked")
def test_a_path_basis_of_automatic_rank_gives_the_full_probability():
    """Only two of the six unknowns matter for tipping."""

    def drift(x):
        return np.array([x[0] - x[0] ** 3 + x[1], *(-np.arange(2.0, 7.0) * x[1:])])

    start = np.eye(6)[0]
    model = tams.SDE(partial(drift), [0.4, 0.4, 0.1, 0.1, 0.1, 0.1], -start, start)
    keys = {"horizon": 2.0, "step": 0.1, "level": 0.6, "method": "importance", "trajectories": 20}
    setup = set_up(model, MPI.COMM_SELF, **keys, engine="projected", kind="path", rank="auto")
    stored = stored_basis(setup)
    assert stored.basis.rank < 6
    assert stored.tipping_ratio == pytest.approx(1, abs=0.01)
    full = tams.estimate(model, **keys, realizations=5)
    reduced = tams.estimate(model, **keys, realizations=5, engine="projected", kind="path")
    assert reduced.mean == pytest.approx(full.mean, rel=0.2)
    assert full.mean > 0
