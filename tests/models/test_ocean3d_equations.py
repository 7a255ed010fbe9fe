"""The discrete equations of the three-dimensional ocean, and its flow solver."""

import gc
import weakref
from dataclasses import asdict
from itertools import pairwise

import numpy as np
import pytest
from mpi4py import MPI
from tams_models.ocean.basin import P_UNIT, V_UNIT, W_UNIT
from tams_models.ocean.parameters import YEAR
from tams_models.ocean2d import Ocean2D
from tams_models.ocean3d import Ocean3D

import tams_hpc as tams
from tams_hpc.linalg.layout import from_pieces, gather, pattern
from tams_hpc.linalg.linear import differential_rows, local_rows, residual

# Smooth fields of latitude y, and of longitude x and height z in (0, 1), in the model's units.
FIELDS = {
    "u": lambda y, x, z: np.cos(1.5 * y) * np.sin(2 * np.pi * x) * np.cos(2 * np.pi * z),
    "v": lambda y, x, z: np.sin(3 * y) * np.sin(2 * np.pi * x) * np.cos(np.pi * z),
    "w": lambda y, x, z: np.exp(y + np.sin(2 * np.pi * x)) * np.sin(np.pi * z),
    "p": lambda y, x, z: 0.05 * np.sin(2 * y + 2 * np.pi * x + 1) * np.exp(z),
    "T": lambda y, x, z: np.cos(3 * y) * np.cos(2 * np.pi * x) * np.cos(np.pi * z),
    "S": lambda y, x, z: 0.2 * np.sin(1.5 * y) * np.cos(2 * np.pi * x) * np.cos(2 * np.pi * z),
}
each_boundary = pytest.mark.parametrize("periodic", [False, True], ids=["walls", "periodic"])


def slope(axis, length=1.0):
    nudge = 1e-4 * np.eye(3)[axis]

    def moved(f, place, sign):
        return f(*(each + sign * by for each, by in zip(place, nudge, strict=True)))

    return lambda f: lambda *place: (moved(f, place, 1) - moved(f, place, -1)) / (2e-4 * length)


def continuous_equations(m):
    """The manual's equations by the row that holds them, scaled as those rows are."""
    u, v, w, p, t, s = FIELDS.values()
    r, d_y, d_x, d_z = (
        m.earth_radius,
        slope(0),
        slope(1, np.radians(m.basin_width)),
        slope(2, m.depth),
    )

    def across(f):
        return lambda *at: d_y(lambda *at: np.cos(at[0]) * f(*at))(*at) / np.cos(at[0])

    def laplacian(f, at):
        return across(d_y(f))(*at) + d_x(d_x(f))(*at) / np.cos(at[0]) ** 2

    def divergence(c, at):
        eastward = d_x(lambda *at: u(*at) * c(*at))(*at) / np.cos(at[0])
        northward = across(lambda *at: v(*at) * c(*at))(*at)
        return V_UNIT * (eastward + northward) / r + W_UNIT * d_z(lambda *at: w(*at) * c(*at))(*at)

    def tracer(c):
        return lambda *at: (
            YEAR
            * (
                m.diffusivity_horizontal * laplacian(c, at) / r**2
                + m.diffusivity_vertical * d_z(d_z(c))(*at)
                - divergence(c, at)
            )
        )

    def momentum(own, other, sign, gradient):
        def equation(*at):
            sin, cos = np.sin(at[0]), np.cos(at[0])
            lateral = laplacian(own, at) + (1 - (sin / cos) ** 2) * own(*at)
            lateral -= sign * 2 * sin / cos**2 * d_x(other)(*at)
            force = m.viscosity_horizontal * lateral / r**2
            force += m.viscosity_vertical * d_z(d_z(own))(*at)
            force += sign * 2 * m.rotation * sin * other(*at)
            force -= P_UNIT / V_UNIT * gradient(*at) / (m.reference_density * r)
            return force * m.basin.dy**2 / m.viscosity_horizontal

        return equation

    def hydrostatics(*at):
        buoyancy = m.gravity * (m.thermal_expansion * t(*at) - m.haline_contraction * s(*at))
        return (d_z(p)(*at) - m.reference_density * buoyancy / P_UNIT) * m.basin.dz

    return {
        "u": momentum(u, v, +1, lambda *at: d_x(p)(*at) / np.cos(at[0])),
        "v": momentum(v, u, -1, d_y(p)),
        "w": lambda *at: -divergence(lambda *at: 1.0, at) * m.basin.dz / W_UNIT,
        "p": hydrostatics,
        "T": tracer(t),
        "S": tracer(s),
    }


def truncation_errors(n, periodic):
    """Relative, in the 2-norm, in all cells but the top ones and the faces on the walls."""
    unforced = {"temperature_amplitude": 0.0, "mu": 0.0, "beta": 0.0}
    ocean = Ocean3D(nx=n, ny=2 * n, nz=n, periodic=periodic, viscosity_vertical=30.0, **unforced)
    model = ocean.on(MPI.COMM_SELF)
    y, x, z = np.ix_(model.basin.centres, *[(np.arange(n) + 0.5) / n] * 2)
    faces = {"u": (y, x + 0.5 / n, z), "v": (y + model.basin.dtheta / 2, x, z)}
    up = y, x, z + 0.5 / n
    values = {name: f(*(faces | {"w": up}).get(name, (y, x, z))) for name, f in FIELDS.items()}
    discrete, errors = residual(model, model.grid.vector(**values)), []
    for row, equation in continuous_equations(model).items():
        is_walled = row == "u" and not periodic
        inner = np.s_[: -1 if row == "v" else None, : -1 if is_walled else None, :-1]
        exact = equation(*(faces | {"p": up}).get(row, (y, x, z)))[inner]
        error = model.grid.owned(discrete, row)[inner] - exact
        errors.append(np.linalg.norm(error) / np.linalg.norm(exact))
    return np.array(errors)


@each_boundary
def test_second_order_on_a_manufactured_solution(periodic):
    for coarse, fine in pairwise(truncation_errors(n, periodic) for n in (16, 32)):
        assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


def rough(model, seed):
    """Far from any solution, with flow through the walls too."""
    state = pattern(model, seed)
    state.shift(-1.0)
    return state


@pytest.mark.ranks(1, 2, 4)
@each_boundary
def test_the_jacobian_is_the_derivative_and_salt_is_conserved(world, periodic):
    ocean = Ocean3D(nx=5, ny=9, nz=4, periodic=periodic)
    model, whole = ocean.on(world), ocean.on(MPI.COMM_SELF)
    state, direction = rough(model, 0), rough(model, 1)
    # F is quadratic, so a centred difference is exact.
    difference = (residual(model, state + direction) - residual(model, state - direction)) / 2
    claim = gather(model, model.jacobian(state) * direction)
    assert claim == pytest.approx(gather(model, difference), abs=1e-11)
    drift, (salt,) = residual(model, state), model.conserved()
    assert abs(salt.dot(drift)) < 1e-14 * abs(salt).dot(abs(drift))
    assert gather(model, drift) == pytest.approx(residual(whole, rough(whole, 0)).array, abs=1e-12)


@each_boundary
def test_rotation_does_no_work(periodic):
    turning, still = (
        Ocean3D(nx=5, ny=9, nz=3, periodic=periodic, rotation=rate).on(MPI.COMM_SELF)
        for rate in (1e-3, 0.0)
    )
    state, basin = rough(still, 0), still.basin
    coriolis = residual(turning, state) - residual(still, state)
    work = [
        np.sum(cos[:, None, None] * still.grid.owned(state, f) * still.grid.owned(coriolis, f))
        for f, cos in (("u", basin.cos), ("v", np.cos(basin.faces[1:])))
    ]
    assert abs(work[0]) > 1
    assert work[0] == pytest.approx(-work[1], rel=1e-12)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("balance", ["north_cell", "surface", "volume"])
def test_periodic_and_not_rotating_it_has_the_equations_of_two_dimensions(world, balance):
    plane = Ocean2D(ny=10, nz=4, salt_balance=balance).on(world)
    keys = {key: value for key, value in asdict(plane).items() if "convective" not in key}
    model = Ocean3D(**keys, nx=3, periodic=True, rotation=0.0, noise_bands=10).on(world)

    def spread(vector):
        cells = np.pad(gather(plane, vector).reshape(10, 1, 4, 5), ((0, 0),) * 3 + ((1, 0),))
        return np.repeat(cells, 3, axis=1).ravel()

    flat = rough(plane, 0)
    state = from_pieces(model, [(0, spread(flat))])
    drift = gather(model, residual(model, state)).reshape(10, 3, 4, 6)
    expected = spread(residual(plane, flat)).reshape(drift.shape)
    # Only the first column gives up continuity in its top cell.
    expected[0, 1:, -1, 3] = drift[0, 1:, -1, 3]
    assert drift == pytest.approx(expected, abs=1e-12)
    normals = plane.noise(flat).createVecRight()
    normals.setArray(np.cos(np.arange(*normals.owner_range)))
    kick = gather(model, model.noise(state) * normals)
    assert kick == pytest.approx(spread(plane.noise(flat) * normals), abs=1e-15)
    assert model.diagnostics(state) == pytest.approx(plane.diagnostics(flat))


@pytest.mark.ranks(1, 4)
@pytest.mark.parametrize(("ny", "bands"), [(8, 32), (24, 3), (10, 7)])
def test_a_top_cell_gets_the_mean_noise_of_its_bands(world, ny, bands):
    model = Ocean3D(nx=3, ny=ny, nz=2, noise_bands=bands, salt_balance="volume").on(world)
    rows = world.allgather(local_rows(model.noise(model.grid.vector())).toarray())
    noise = np.concatenate(rows).reshape(ny, 3, 2, 6, bands)
    assert not noise[..., :5, :].any()
    latitude = np.radians(-60 + 120 * (np.arange(ny) + 0.5) / ny)
    size = 0.1 * 35 * 0.18 * 0.98167 / 2000 * np.sqrt(2.01853 * bands / 32)
    slivers = np.repeat(np.eye(bands), ny, axis=0).reshape(ny, bands, bands).mean(axis=1)
    expected = (size * np.cos(3 * latitude) / np.cos(latitude))[:, np.newaxis] * slivers
    for longitude in range(3):
        above_the_sink = noise[:, longitude, 1, 5] - noise[:, longitude, 0, 5]
        assert above_the_sink == pytest.approx(expected, abs=1e-15)
    assert np.cos(latitude) @ noise[..., 5, :].sum(axis=(1, 2)) == pytest.approx(0, abs=1e-15)


def random_keys(seed):
    random = np.random.default_rng(seed)
    cells = {
        "nx": random.integers(3, 9),
        "ny": random.integers(4, 14),
        "nz": random.integers(2, 20),
    }
    return {key: int(count) for key, count in cells.items()} | {
        "periodic": bool(seed % 2),
        "rotation": random.choice([0.0, 7e-5, -2e-4]),
        "viscosity_horizontal": 10 ** random.uniform(6, 10),
        "viscosity_vertical": random.choice([0.0, 1e-3, 10.0]),
        "wall_latitude": random.uniform(50, 80),
        "basin_width": random.uniform(20, 360),
    }


@pytest.mark.ranks(1, 2, long=[4])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_flow_solver_inverts_the_algebraic_block(world, transposed):
    models = [Ocean3D(**random_keys(seed)).on(world) for seed in range(8)]
    models += [Ocean3D(nx=3, ny=4, nz=2, rotation=rate).on(world) for rate in (0.0, 1e-4)]
    for model in models:  # all alive at once, since those with one flow share its factors
        is_flow = differential_rows(model.mass()).array_r == 0
        expected, image = rough(model, 0), model.grid.vector()
        expected.array[~is_flow] = 0.0
        jacobian = model.jacobian(image)
        (jacobian.multTranspose if transposed else jacobian.mult)(expected, image)
        found = np.empty(is_flow.sum())
        model.constraint_solver()(image.array_r[is_flow], found, transposed)
        assert found == pytest.approx(expected.array_r[is_flow], abs=1e-7), model


def test_a_dropped_ocean_is_freed_at_once():
    """A branch drops hundreds, which would fill the memory before Python looked for cycles."""
    gc.disable()
    try:
        for ocean in Ocean3D(nx=3, ny=4, nz=2), Ocean2D(ny=4, nz=2):
            dropped = weakref.ref(ocean.on(MPI.COMM_SELF))
            assert dropped() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"nx": 2}, "nx must be at least 3"),
        ({"noise_bands": 0}, "noise_bands must be at least 1"),
        ({"basin_width": 400.0}, "basin_width must be at most 360"),
        ({"nz": 1}, "nz must be at least 2"),
        ({"convective_adjustment": True}, "convective_adjustment"),
    ],
)
def test_bad_keys_are_named(keys, words):
    with pytest.raises(tams.InputError, match=words):
        tams.Job("ocean3d", parameters=keys).states()
