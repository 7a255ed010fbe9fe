from dataclasses import dataclass

import numpy as np
import pytest
import scipy.linalg
from support import JOBS, sets, tams_json

from benchmarks.harness.problems import problem_of, settings_for
from tams_hpc import SDE, Grid, Model, Term
from tams_hpc.checks.stability import check_start
from tams_hpc.equilibria.spectrum import Spectrum

# The leading eigenvalues of A, B and C, per year, from an independent implementation.
REFERENCE = {
    0.19: [-0.001643 + 0.002354j, -0.001230, 0.006628],
    0.22: [0.000507 + 0.001591j, -0.001230, 0.005740],
}


@dataclass
class Rod(Model):
    """Insulated diffusion of u, an algebraic copy q of it, and a field r with its own rates."""

    cells: int
    fastest: float

    def setup(self):
        grid = self.grid = Grid(self.comm, (self.cells,), ("u", "q", "r"))
        self.dm, cell = grid.dm, np.arange(self.cells)[grid.rows]
        left, right = 1.0 * (cell > 0), 1.0 * (cell < self.cells - 1)
        terms = [("u", "u", (-1,), left), ("u", "u", (1,), right), ("u", "q", (0,), -left - right)]
        terms += [("q", "u", (0,), 1.0), ("q", "q", (0,), -1.0)]
        terms += [("r", "r", (0,), np.where(cell == 0, self.fastest, -5.0 - cell))]
        self.matrix = grid.matrix(Term(*term) for term in terms)

    def jacobian(self, state):
        return self.matrix

    def mass(self):
        return self.grid.matrix(Term(field, field, (0,), 1.0) for field in "ur")

    def conserved(self):
        return [self.grid.vector(u=1.0)]

    residual = noise = find_states = None


@pytest.mark.ranks(1, long=[3])
@pytest.mark.parametrize(("cells", "fastest"), [(4, -4.5), (100, -4.5), (100, 3.0)])
def test_constraints_give_no_eigenvalues_and_a_fast_instability_is_seen(world, cells, fastest):
    rod = Rod(cells, fastest).on(world)
    found = Spectrum(rod).survey(rod, rod.grid.vector())
    diffusive = -4 * np.sin(np.pi * np.arange(1, cells) / (2 * cells)) ** 2
    exact = sorted([*diffusive, fastest, *(-5.0 - np.arange(1, cells))], reverse=True)
    assert found[:8] == pytest.approx(exact[:8], rel=1e-6)


def test_ocean_agrees_with_the_dense_pencil(make_setup):
    setup = make_setup("amoc", "model.ny=16", "model.nz=8", "model.beta=0.1")
    model, state = setup.system, setup.states["A"]
    jacobian, mass = (matrix[:, :] for matrix in (model.jacobian(state), model.mass()))
    inverted = scipy.linalg.eigvals(np.linalg.solve(jacobian - 0.01 * mass, mass))
    dense = 0.01 + 1 / inverted[np.abs(inverted) > 1]
    salt = np.argmin(np.abs(dense))
    assert abs(dense[salt]) < 1e-9
    found = Spectrum(model).survey(model, state)
    assert found[0].real == pytest.approx(np.delete(dense, salt).real.max(), rel=1e-6)
    assert all(np.abs(np.delete(dense, salt) - each).min() < 1e-8 for each in found)


@pytest.mark.long(but=1)
@pytest.mark.ranks(1, long=[4])
@pytest.mark.parametrize("beta", REFERENCE)
def test_ocean_eigenvalues(make_setup, beta):
    setup = make_setup("amoc", f"model.beta={beta}")
    spectrum = Spectrum(setup.system, count=4)
    leading = [spectrum.survey(setup.system, setup.states[name])[0] for name in "ABC"]
    assert leading == pytest.approx(REFERENCE[beta], abs=3e-6)


def test_unstable_ocean_start_is_noted(make_setup):
    stable, unstable = (make_setup("amoc", f"model.beta={beta}") for beta in REFERENCE)
    check_start(stable)
    check_start(unstable)
    assert stable.notes == []
    (note,) = unstable.notes
    assert "unstable" in note
    assert "1,970 years" in note
    assert "horizon is 2,000 years" in note


def only_at_zero(x):
    if x[0]:
        raise RuntimeError("no Jacobian to be had")
    return x


@pytest.mark.parametrize(
    ("drift", "start", "noted"),
    [
        (lambda x: x - x**3, 0.0, True),
        (lambda x: x**2 - 2, 1.414, True),
        (lambda x: x - x**3, -1.0, False),
        (lambda x: x - x**3, 0.2, False),  # not steady
        (lambda x: 0 * x, 0.0, False),
        (lambda x: 0 * x + 1, 0.0, False),
        (only_at_zero, 0.0, False),
    ],
)
def test_note_on_small_models(drift, start, noted):
    settings = settings_for(SDE(drift, 0.1, [start], [5.0]), horizon=1.0, step=0.1)
    setup = problem_of(settings)
    check_start(setup)
    assert bool(setup.notes) == noted
    assert setup.states["A"].array_r == [start]


def test_states_command(tmp_path):
    data = tams_json("states", JOBS / "double_well.toml", "--out", tmp_path, *sets("model.tilt=.2"))
    for name, state in data["states"].items():
        exact = sorted([1 - 3 * state["x0"] ** 2, -2], reverse=True)
        assert data["eigenvalues"][name] == [[pytest.approx(each), 0] for each in exact]
    assert list(data["states"]) == ["A", "B", "C"]
    assert (tmp_path / "states.png").read_bytes().startswith(b"\x89PNG")
