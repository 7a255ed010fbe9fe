"""Starting from a coarser grid, and what lines are drawn from."""

from dataclasses import dataclass

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy.stats import sem

import tams_hpc as tams
from benchmarks.harness.problems import problem_of, settings_for
from tams_hpc.guidance import routes as guidance
from tams_hpc.guidance.pushes import soft_directions
from tams_hpc.guidance.routes import instantons
from tams_hpc.guidance.search import InstantonSearch
from tams_hpc.guidance.searches import instanton_search
from tams_hpc.sampling.crossings import Frame
from tams_hpc.stepping.noise import Noise

KEYS = {"horizon": 1.0, "step": 0.2, "level": 1.0}


@dataclass
class Rod(tams.Model):
    """du = (u'' / 50 + u²/2 - u) dt + noise on a ring, with two Wiener processes on any grid."""

    cells: int = 16
    coarsest: int = 8
    has_coarse_states: bool = True

    def setup(self):
        self.grid = tams.Grid(self.comm, (self.cells,), ("u",), periodic=[0])
        self.dm, self._mixing = self.grid.dm, self.cells**2 / 50
        places = (np.arange(self.cells)[self.grid.rows] + 0.5) / self.cells
        columns = 0.3 * np.column_stack([1 + 0 * places, 3 * np.cos(2 * np.pi * places) + 0.5])
        self._noise = PETSc.Mat().createAIJ(((len(places), None), (None, 2)), comm=self.comm)
        self._noise.setUp()
        self._noise.setValues(range(*self._noise.getOwnershipRange()), range(2), columns)
        self._noise.assemble()

    def residual(self, state, out):
        at = self.grid.neighbours(state)
        mixing = self._mixing * (at("u", 1) + at("u", -1) - 2 * at("u"))
        self.grid.owned(out, "u")[:] = mixing + at("u") ** 2 / 2 - at("u")

    def jacobian(self, state):
        own = self.grid.owned(state, "u") - 1 - 2 * self._mixing
        rates = {-1: self._mixing, 0: own, 1: self._mixing}
        return self.grid.matrix(tams.Term("u", "u", (n,), rate) for n, rate in rates.items())

    def noise(self, state):
        return self._noise

    def coordinate(self, state):
        return state.sum() / self.cells

    def find_states(self, search):
        if self.cells < 16 and not self.has_coarse_states:
            search.refuse("this grid has no A")
        return {"A": self.grid.vector(u=0.0)}

    def coarser(self):
        return {"cells": self.cells // 2} if self.cells > self.coarsest else None


def set_up(model, compiled=False, **keys):
    return problem_of(settings_for(model, **KEYS | keys), MPI.COMM_WORLD, None, compiled)


@pytest.fixture
def sweeps(monkeypatch):
    """The number of unknowns of each adjoint that is run."""
    found, sweep = [], InstantonSearch._sweep

    def counted(search, *arguments):
        found.append(search._states["A"].getSize())
        return sweep(search, *arguments)

    monkeypatch.setattr(InstantonSearch, "_sweep", counted)
    return found


@pytest.mark.long
@pytest.mark.ranks(1, all=[2])
def test_the_search_starts_from_the_coarser_grid(sweeps):
    expected, alone = instantons(set_up(Rod(coarsest=16)))[0], sweeps.count(16)
    sweeps.clear()
    found = instantons(set_up(Rod()))[0]
    assert found.noise_norm == pytest.approx(expected.noise_norm, rel=2e-4)
    assert 2 * sweeps.count(16) <= alone
    sweeps.clear()
    found = instantons(set_up(Rod(has_coarse_states=False)))[0]
    assert found.noise_norm == expected.noise_norm
    assert sweeps == [16] * alone


@pytest.mark.long
@pytest.mark.ranks(1, all=[2])
def test_a_large_model_in_a_basis_runs_no_adjoint_of_its_own(sweeps, monkeypatch, tmp_path):
    keys = KEYS | {"method": "lines", "trajectories": 6, "realizations": 6}
    full = tams.estimate(Rod(), **keys)
    sweeps.clear()
    monkeypatch.setattr(guidance, "MOST_WHOLE", 10)
    keys |= {"engine": "projected", "kind": "path", "full_lines": 1, "trajectories": 50}
    job = tams.Job(Rod(), **keys, ranks_per_realization=MPI.COMM_WORLD.size)
    (found,) = job.run(MPI.COMM_WORLD.bcast(tmp_path), report=False)
    assert set(sweeps) == {8}
    assert found.status["rank"] < 16
    assert found.correction == pytest.approx(1, abs=0.1)
    assert abs(found.mean - full.mean) < 3.5 * np.hypot(found.standard_error, full.standard_error)
    assert full.relative_error < 0.2


@pytest.mark.parametrize("unit", [1.0, 1e-8])
def test_the_soft_direction_of_a_parabola(unit):
    """After one step, B is z₀ + 0.06 z₁² - 0.1 z₂² > 4. So μ is 2 · 0.06 · 4 along z₁."""

    def coordinate(x):
        z = x / unit
        return z[0] + 0.06 * z[1] ** 2 - 0.1 * z[2] ** 2

    model = tams.SDE(lambda x: -x, unit, np.zeros(4), coordinate=coordinate)
    setup = set_up(model, compiled=True, step=1.0, theta=0.0, level=4.0)
    (direction,), (spread,) = soft_directions(instanton_search(setup), instantons(setup)[0].noise)
    assert abs(direction) == pytest.approx(np.eye(4)[[1]], abs=0.02)
    assert spread == pytest.approx((1 - 0.48) ** -0.5, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_weighted_lines_are_standard_normal_across_their_direction(seed):
    random, stream, numbers = np.random.default_rng(seed), Noise(seed, 0, 0), np.arange(40_000)
    axes = np.linalg.qr(random.normal(size=(6, 6)))[0].reshape(6, 3, 2)
    frame = Frame.along(4 * axes[0], axes[1:3], np.array([1.2, 1.9]))
    for angle in 0.6, 1.0, 1.4:
        across = np.tensordot(random.normal(size=5), axes[1:], 1)
        other = np.cos(angle) * axes[0] + np.sin(angle) * across / np.linalg.norm(across)
        frame = frame.covering(4.1 * other, 4.0)
        assert frame.covering(4.1 * other, 4.0) is frame
    factors, log_ratios, _ = frame.lines(stream, numbers)
    noises = stream.components(numbers, np.eye(6)) + factors @ frame.directions.reshape(-1, 6)
    parts, ratios = noises @ axes.reshape(6, 6).T, np.exp(log_ratios)[:, np.newaxis]
    assert len(frame.odds) == 3
    assert abs(parts[:, 0]).max() < 1e-12
    for power, moment in enumerate((1, 0, 1)):
        sample = ratios * parts[:, 1:] ** power
        assert (abs(sample.mean(axis=0) - moment) < 4 * sem(sample)).all()
