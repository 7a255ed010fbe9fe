"""The global ocean's equations, on a made-up world."""

import numpy as np
import pytest
from mpi4py import MPI
from tams_models.ocean_global import OceanGlobal
from tams_models.ocean_global.circulation import Physics
from tams_models.ocean_global.flow import Flow, Forces
from tams_models.ocean_global.mesh import Mesh, centres, shifted
from tams_models.ocean_global.reference import _Restored
from tams_models.ocean_global.world import World
from worlds import fields, made_up, write

from benchmarks.harness.problems import problem_of, settings_for
from tams_hpc.guidance.searches import instanton_search
from tams_hpc.linalg.layout import gather, pattern
from tams_hpc.linalg.linear import constrained_rows, residual
from tams_hpc.linalg.slope_check import jacobian_error

EVENT = {"horizon": 30.0, "step": 10.0, "level": -100.0, "direction": "below"}


@pytest.fixture(scope="module")
def keys(world, tmp_path_factory):
    return world.bcast(made_up(tmp_path_factory.mktemp("world")))


@pytest.fixture(scope="module")
def problem(world, keys):
    settings = settings_for(OceanGlobal(beta=0.03, **keys), solver_tolerance=1e-10, **EVENT)
    return problem_of(settings, world)


def whole(problem, state):
    cells = gather(problem.system, state).reshape(*problem.own.original.world.mesh.shape, 6)
    return dict(zip("uvwpTS", np.moveaxis(cells, -1, 0), strict=True))


def test_rotation_does_no_work_and_friction_takes_all(keys):
    world, random = OceanGlobal(**keys).load_world(), np.random.default_rng(0)
    flow, mesh = Flow(world, 1.5, 1.0), world.mesh
    forces = [each * random.normal(size=mesh.shape) for each in flow.is_open.values()]
    driven = flow.velocities(Forces(*({(0, 0): each} for each in forces)))
    work = friction = turned = 0.0
    for force, parts, y in zip(
        forces, driven, (centres(mesh.latitudes), mesh.latitudes[1:]), strict=True
    ):
        y = y[:, None, None]
        rate, f = (1 + 2 * np.exp(-((y / 10) ** 2))) / 129600, 1.4584e-4 * np.sin(np.radians(y))
        volume, own = np.cos(np.radians(y)) * mesh.dz, rate / (rate**2 + f**2) * force
        work += (volume * force * sum(parts.values())).sum()
        friction += (volume * force * own).sum()
        turned += (volume * abs(force * (sum(parts.values()) - own))).sum()
    assert work == pytest.approx(friction, rel=1e-12)
    assert turned > friction / 10


@pytest.mark.long
def test_a_world_with_no_land_has_the_flow_of_the_continuous_equations():
    """With no zonal variation, the wind drives τ / (ρ₀λ), and density the thermal wind."""
    mesh = Mesh(np.linspace(20, 60, 41), np.linspace(-180, 180, 4), Mesh.of(4, 4).depths)
    y, flat = centres(mesh.latitudes), np.ones(mesh.shape[:2])
    salinity = 35 + 0.02 * y[:, None, None] * np.ones(mesh.shape)
    stress = np.array([0.1 * flat, 0 * flat])
    world = World(mesh, 4 * flat.astype(int), flat > 0, 0 * salinity, salinity, flat, stress)
    ocean = _Restored(world, Physics(2e3, 1e-4, 1.5, 0.0)).on(MPI.COMM_SELF)
    ocean.complete(state := ocean.grid.vector(S=salinity))
    u, rate = ocean.grid.owned(state, "u")[20, 0], 1 / 129600
    f, gradient = 1.4584e-4 * np.sin(np.radians(y[20])), 0.77 * 0.02 / 111195
    shear = -f / (f**2 + rate**2) * 9.81 / 1025 * gradient
    assert np.diff(u[1:]) / np.diff(centres(mesh.depths)[1:]) == pytest.approx(shear, rel=2e-3)
    transports = ocean.grid.owned(state, "u")[15:25, 0] @ mesh.dz
    assert transports.mean() == pytest.approx(0.1 / 1025 / rate, rel=0.02)


@pytest.mark.long
@pytest.mark.ranks(1, 3, 4)
def test_the_state_is_the_same_on_any_ranks(world, keys, problem, shared_folder):
    settings = settings_for(OceanGlobal(beta=0.03, **keys), **EVENT)
    alone = problem_of(settings).states["A"].array_r if world.rank == 0 else None
    assert gather(problem.system, problem.states["A"]) == pytest.approx(
        world.bcast(alone), abs=1e-8
    )
    assert problem.system.diagnostics(problem.states["A"])["amoc"] > 5


@pytest.mark.long
@pytest.mark.ranks(1, 3, all=[4])
def test_the_jacobian_and_the_adjoint_agree_with_differences(problem):
    assert jacobian_error(problem.system, problem.states["A"])[0] < 1e-5
    search = instanton_search(problem)
    noise, nudge = np.random.default_rng(1).normal(size=(2, 3, 9))
    stepper, gradient = problem.full_stepper(), search.gradient(noise, 3)

    def final(noise):
        stepper.load(stepper.pack(problem.states["A"]))
        for n, normals in enumerate(noise):
            stepper.normals[:] = normals[slice(*stepper.noise_range)]
            stepper._advance(n, False)
        return -problem.coordinate_at(stepper.unpack(stepper.work))

    first = final(noise)
    for direction in nudge, gradient / np.linalg.norm(gradient):
        slope = (final(noise + 1e-3 * direction) - final(noise - 1e-3 * direction)) / 2e-3
        assert np.vdot(gradient, direction) == pytest.approx(slope, rel=1e-5)
    assert final(noise) == first  # no path depends on those before it
    assert not problem.notes


@pytest.mark.long
@pytest.mark.ranks(1, 3, all=[4])
def test_salt_is_conserved_and_no_water_crosses_land(problem):
    system, world = problem.system, problem.own.original.world
    mesh, wet, state = world.mesh, world.wet, problem.states["A"] + 0.01 * pattern(system, 0)
    volumes = wet * np.diff(np.sin(np.radians(mesh.latitudes)))[:, None, None] * mesh.dz
    normals = system.noise(state).createVecRight()
    normals.setArray(np.sin(1.0 + np.arange(*normals.owner_range)))
    for change in residual(system, state), system.noise(state) * normals:
        gains = volumes * whole(problem, change)["S"]
        assert abs(gains.sum()) < 1e-12 * abs(gains).sum()

    flow = whole(problem, problem.states["A"])
    assert not any(each[~wet].any() for each in flow.values())
    east = flow["u"] * mesh.dy * mesh.dz
    north = flow["v"] * mesh.dx(mesh.latitudes[1:])[:, None, None] * mesh.dz
    up = 1e-3 * flow["w"] * mesh.areas[:, None, None]
    into_land = east[~shifted(wet, 0, 1)], north[~shifted(wet, 1, 0)], up[..., 0]
    outflow = east - shifted(east, 0, -1) + north - shifted(north, -1, 0) - np.diff(up, append=0)
    assert max(abs(each).max() for each in (*into_land, outflow)) < 1e-9 * abs(north).max()


@pytest.mark.long
@pytest.mark.ranks(1, 3, all=[4])
def test_the_flow_solver_is_exact_both_ways(problem):
    system = problem.system
    rows, wanted, image = constrained_rows(system), pattern(system, 1), pattern(system, 1)
    wanted.array[~rows] = 0.0
    jacobian, found = system.jacobian(problem.states["A"]), np.empty(rows.sum())
    for transposed, multiply in enumerate([jacobian.mult, jacobian.multTranspose]):
        multiply(wanted, image)
        system.constraint_solver()(image.array_r[rows], found, bool(transposed))
        assert found == pytest.approx(wanted.array_r[rows], abs=1e-9)


@pytest.mark.long
def test_hosing_and_noise_are_in_sverdrups(problem, tmp_path):
    family, state, world = (
        problem.settings.model.family,
        problem.states["A"],
        problem.own.original.world,
    )

    def sverdrups(change):
        """The fresh water that the Atlantic gets, apart from what is taken back everywhere."""
        flux = -change.reshape(*world.mesh.shape, 6)[..., 0, 5] * world.mesh.dz[0] / 35 / 31536000
        return ((flux - flux[0, 0]) * world.areas).sum() / 1e6

    def noises(**keys):
        noise = family.on(MPI.COMM_SELF, **keys).noise(state).convert("dense").getDenseArray()
        return list(map(sverdrups, noise.T))

    hosed = residual(family.on(MPI.COMM_SELF, beta=0.23), state)
    assert sverdrups(hosed.array_r) == pytest.approx(0.2, rel=1e-6)
    assert noises(sigma=0.3) == pytest.approx([0.3] * 9)
    rain = np.zeros((2, *fields()["taux"][0].shape))
    rain[:, 30:38, 44:52] = [[[1.0]], [[3.0]]]  # from the equator to 24°N, over 24° of the Atlantic
    path = write(tmp_path / "rain.nc", {"patterns": (rain, "mm/day")})
    one = 6.371e6**2 * np.radians(24) * np.sin(np.radians(24)) * 1e-9 / 86400
    assert noises(noise_file=path) == pytest.approx([one, 3 * one])
    assert noises(noise_file=path, sigma=0.5) == pytest.approx(np.array([0.5, 1.5]) / 5**0.5)
