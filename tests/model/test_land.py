"""A grid's mask, on a model that has nothing to do with oceans."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pytest
from exact import assert_agrees
from lake import Lake, dense, shores
from mpi4py import MPI
from scipy.stats import norm

import tams_hpc as tams
from benchmarks.harness.problems import problem_of, settings_for
from tams_hpc.guidance.searches import instanton_search
from tams_hpc.linalg.layout import from_pieces, gather, interpolate
from tams_hpc.model.partition import even_lengths

KEYS = {"horizon": 1.0, "step": 0.25, "theta": 1.0, "level": 0.4, "at_horizon": True}
SPREAD = np.sqrt(0.25 * sum(1.25 ** (-2 * n) for n in range(1, 5)) / shores(8).sum())
"""The mean over the lake takes implicit Euler steps of its own, with the mean of the noises."""


@pytest.mark.parametrize("seed", range(6))
def test_no_other_cut_has_a_lighter_heaviest_part(seed):
    random = np.random.default_rng(seed)
    counts, parts = random.integers(0, 50, 10) * (random.random(10) < 0.8), 2 + seed % 3
    edges = np.cumsum(even_lengths(counts, parts))
    assert len(edges) == parts
    assert (np.diff(edges, prepend=0) > 0).all()
    best = min(max(map(sum, np.split(counts, x))) for x in combinations(range(1, 10), parts - 1))
    assert max(map(sum, np.split(counts, edges[:-1]))) <= 1.05 * best


@pytest.mark.ranks(3, 4)
def test_ranks_get_equal_numbers_of_wet_cells(world):
    mask = np.tri(60, 60, dtype=bool)
    counts = world.allgather(tams.Grid(world, mask.shape, "u", mask=mask).wet().sum())
    assert sum(counts) == mask.sum()
    assert max(counts) < 1.06 * np.mean(counts)  # equal slabs would give 1.65 and more


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        (np.ones((3, 4), bool), r"shape \(3, 4\), and the whole grid \(4, 3\)"),
        (np.full((4, 3), 250.0), "only True, in wet cells"),
        (np.zeros((4, 3), bool), "no wet cell"),
    ],
)
def test_a_bad_mask_is_refused(mask, words):
    with pytest.raises(tams.InputError, match=words):
        tams.Grid(MPI.COMM_SELF, (4, 3), "u", mask=mask)


@pytest.mark.ranks(1, long=[3])
def test_states_eigenvalues_and_pictures_know_only_the_wet_cells():
    model = Lake(current=0.3, mixing=2.0)
    states = tams.Job(model, **KEYS).states()
    assert abs(states["A"]).max() < 1e-9
    exact = np.sort(np.linalg.eigvals(dense(model)).real)[::-1]
    assert states.eigenvalues["A"][:4].real == pytest.approx(exact[:4])
    assert (np.isnan(states.pictures["A"]["u"].values) == ~shores(8)).all()


@pytest.mark.long(but=1)
@pytest.mark.ranks(1, long=[3])
@pytest.mark.parametrize("units", [{}, {"unit": 1e-9, "seconds": 3e7}])
def test_the_probability_is_that_of_the_wet_cells_in_any_units(units, unchecked):
    model = Lake(**units)
    keys = KEYS | {name: KEYS[name] * model.seconds for name in ("horizon", "step")}
    keys |= {"method": "importance", "trajectories": 10, "realizations": 10}
    assert_agrees(tams.estimate(model, **keys), norm.sf(0.4 / SPREAD), 0.3)


@pytest.mark.ranks(1, 3)
def test_a_state_moves_between_grids_with_no_trace_of_land(world):
    coarse, fine = Lake(cells=8).on(world), Lake(cells=20).on(world)
    values = np.where(shores(8), 5.0, 1e9)
    moved = gather(fine, interpolate(from_pieces(coarse, [(0, values.ravel())]), coarse, fine))
    assert moved.reshape(20, 20) == pytest.approx(5.0 * shores(20))


@dataclass
class WithGradient(Lake):
    factor: float = 1.0

    def coordinate_gradient(self, state):
        return self.factor * self._mean


@pytest.mark.parametrize("factor", [1.0, -1.0])
def test_a_coordinates_gradient_is_used_only_if_it_is_true(factor, monkeypatch):
    problem, calls = problem_of(settings_for(WithGradient(factor=factor), **KEYS)), []
    search, plain = instanton_search(problem), Lake.coordinate
    monkeypatch.setattr(problem.system, "coordinate", lambda x: calls.append(x) or plain(own, x))
    own = problem.own.original
    gradient = search.gradient(np.zeros((4, 64)), 4)
    assert np.linalg.norm(gradient) == pytest.approx(SPREAD, rel=1e-4)
    assert gradient.sum() > 0
    is_false = factor < 0
    assert any("not the gradient" in note for note in problem.notes) == is_false
    assert (len(calls) > 2 * shores(8).sum()) == is_false
