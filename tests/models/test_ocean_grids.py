"""The ocean on other grids, and the order of its discretization."""

from itertools import pairwise

import numpy as np
import pytest
from mpi4py import MPI
from tams_models.ocean.basin import P_UNIT, V_UNIT, W_UNIT
from tams_models.ocean.parameters import YEAR
from tams_models.ocean2d import Ocean2D

from tams_hpc import InputError
from tams_hpc.equilibria.continuation import Branch, turns
from tams_hpc.equilibria.search import Search, find_states
from tams_hpc.farm.collective import on_root
from tams_hpc.linalg.linear import largest, residual
from tams_hpc.system.family import Family

# Smooth fields of latitude y and height z in (0, 1), in the model's units.
FIELDS = {
    "v": lambda y, z: np.cos(1.5 * y) * np.cos(np.pi * z),
    "w": lambda y, z: np.exp(y) * np.sin(np.pi * z),
    "p": lambda y, z: np.sin(2 * y + 1) * np.exp(z),
    "T": lambda y, z: np.cos(3 * y) * np.cos(np.pi * z),
    "S": lambda y, z: 0.2 * np.sin(1.5 * y) * np.cos(2 * np.pi * z),
}


def d_y(f):
    return lambda y, z: (f(y + 1e-4, z) - f(y - 1e-4, z)) / 2e-4


def d_z(f):
    return lambda y, z: (f(y, z + 1e-4) - f(y, z - 1e-4)) / 2e-4


def continuous_equations(m):
    """The paper's equations by the row that holds them, scaled as those rows are."""
    v, w, p, t, s = FIELDS.values()
    r, depth = m.earth_radius, m.depth

    def across(f):
        return lambda y, z: d_y(lambda y, z: np.cos(y) * f(y, z))(y, z) / (r * np.cos(y))

    def divergence(c, y, z):
        northward = across(lambda y, z: V_UNIT * v(y, z) * c(y, z))(y, z)
        return northward + d_z(lambda y, z: W_UNIT * w(y, z) * c(y, z))(y, z) / depth

    def diffusivity(y, z):
        rise = m.haline_contraction * d_z(s)(y, z) - m.thermal_expansion * d_z(t)(y, z)
        x = m.reference_density * rise / depth / m.convective_gradient
        convective = m.convective_diffusivity * np.maximum(np.tanh(x**3), 0)
        return m.diffusivity_vertical + m.convective_adjustment * convective

    def tracer(c):
        vertical = d_z(lambda y, z: diffusivity(y, z) * d_z(c)(y, z))
        return lambda y, z: (
            YEAR * m.diffusivity_horizontal * across(d_y(c))(y, z) / r
            + YEAR * (vertical(y, z) / depth**2 - divergence(c, y, z))
        )

    def momentum(y, z):
        lateral = across(d_y(v))(y, z) / r + (1 - np.tan(y) ** 2) * v(y, z) / r**2
        friction = m.viscosity_horizontal * lateral
        friction += m.viscosity_vertical * d_z(d_z(v))(y, z) / depth**2
        force = V_UNIT * friction - P_UNIT * d_y(p)(y, z) / (m.reference_density * r)
        return force * m.basin.dy**2 / (m.viscosity_horizontal * V_UNIT)

    def hydrostatics(y, z):
        buoyancy = m.gravity * (m.thermal_expansion * t(y, z) - m.haline_contraction * s(y, z))
        return (d_z(p)(y, z) / depth - m.reference_density * buoyancy / P_UNIT) * m.basin.dz

    def continuity(y, z):
        return -divergence(lambda y, z: 1.0, y, z) * m.basin.dz / W_UNIT

    return {"v": momentum, "w": continuity, "p": hydrostatics, "T": tracer(t), "S": tracer(s)}


def truncation_errors(ny, **keys):
    """Relative, in the 2-norm, in all cells but the top ones and the northern wall's v."""
    unforced = {"temperature_amplitude": 0.0, "mu": 0.0, "beta": 0.0}
    model = Ocean2D(ny=ny, nz=ny, viscosity_vertical=1e3, **unforced, **keys).on(MPI.COMM_SELF)
    y, z = model.basin.centres[:, np.newaxis], (np.arange(ny) + 0.5) / ny
    north, up = (y + model.basin.dtheta / 2, z), (y, z + 0.5 / ny)
    values = {name: f(*{"v": north, "w": up}.get(name, (y, z))) for name, f in FIELDS.items()}
    discrete = residual(model, model.grid.vector(**values))
    errors = []
    for row, equation in continuous_equations(model).items():
        inner = np.s_[: -1 if row == "v" else None, :-1]
        exact = equation(*{"v": north, "p": up}.get(row, (y, z)))[inner]
        error = model.grid.owned(discrete, row)[inner] - exact
        errors.append(np.linalg.norm(error) / np.linalg.norm(exact))
    return np.array(errors)


@pytest.mark.parametrize("convective", [False, True])
def test_second_order_on_a_manufactured_solution(convective):
    keys = {"convective_adjustment": convective, "convective_gradient": 3e-4}
    errors = [truncation_errors(ny, **keys) for ny in (32, 64, 128)]
    for coarse, fine in pairwise(errors):
        assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@pytest.mark.ranks(1, long=[4])
def test_southern_fold(make_setup):
    setup = make_setup("amoc", "model.beta=0.22")
    branch = Branch(
        setup.settings.model.family, setup.system.comm, "beta", setup.states["B"], 0.22, 1.0
    )
    ends = next(pair for pair in pairwise(branch.walk(-1)) if turns(*pair))
    assert branch.fold(*ends).value == pytest.approx(-0.3384, abs=1e-4)


@pytest.mark.ranks(3)
def test_grid_that_the_ranks_do_not_divide(world):
    family = Family(Ocean2D, {"beta": 0.1, "ny": 17, "nz": 7})

    def diagnostics(comm):
        model = family.on(comm)
        return [model.diagnostics(x) for x in find_states(family, model).values()]

    spread, whole = diagnostics(world), on_root(world, lambda: diagnostics(MPI.COMM_SELF))
    assert len(whole) == 3
    assert spread == [pytest.approx(each, abs=1e-7) for each in whole]


@pytest.mark.ranks(1, long=[2])
def test_fine_grid_starts_from_a_coarse_one(world):
    relaxed = []

    class Watching(Search):
        def relax(self, start, first_step, **parameters):
            relaxed.append(start.getSize())
            return super().relax(start, first_step, **parameters)

        def round_fold(self, *_):
            return None

    family = Family(Ocean2D, {"beta": 0.0, "ny": 45, "nz": 19})
    model = family.on(world)
    states = model.find_states(Watching(family, world))
    assert relaxed == [32 * 16 * 5]
    north, south = (model.diagnostics(states[name]) for name in "AB")
    assert north["psi_max"] == pytest.approx(11.26, rel=0.03)
    assert south["psi_min"] == pytest.approx(-north["psi_max"])
    assert largest(residual(model, states["A"])) < 1e-9
    assert abs(model.conserved()[0].dot(states["A"])) < 1e-8


def test_beta_past_the_fold_is_refused(make_setup):
    with pytest.raises(InputError, match=r"beta = 0.6 lies past the fold"):
        _ = make_setup("amoc", "model.ny=16", "model.nz=8", "model.beta=0.6").states


@pytest.mark.long(most=2)
@pytest.mark.parametrize(
    ("ny", "fold", "psi"), [(32, 0.0473, 9.3355), (64, 0.0890, 9.7387), (128, 0.1000, 9.8448)]
)
def test_second_order_surface_agrees_with_an_independent_implementation(ny, fold, psi):
    keys = {"beta": 0.0, "ny": ny, "nz": ny // 2, "surface_flux": "second_order"}
    family = Family(Ocean2D, keys, solver="iterative")
    model = family.on(MPI.COMM_SELF)
    start = find_states(family, model)["A"]
    assert model.diagnostics(start)["psi_max"] == pytest.approx(psi, abs=1e-4)
    branch = Branch(family, MPI.COMM_SELF, "beta", start, 0.0, 1.0)
    ends = next(pair for pair in pairwise(branch.walk(+1)) if turns(*pair))
    assert branch.fold(*ends).value == pytest.approx(fold, abs=1e-4)
