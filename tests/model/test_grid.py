"""`Grid` in up to three dimensions, against NumPy's own shifts of the whole array."""

from itertools import product

import numpy as np
import pytest
from fronts import Fronts
from mpi4py import MPI
from support import expecting

import tams_hpc as tams
from tams_hpc.linalg.layout import from_pieces, gather
from tams_hpc.model.partition import parts_for

pytestmark = expecting("passing the level")


class Holder:
    def __init__(self, comm, *arguments, **keywords):
        self.grid = tams.Grid(comm, *arguments, **keywords)
        self.comm, self.dm = comm, self.grid.dm


def shifted(whole, offset, periodic):
    for axis, step in enumerate(offset):
        widths = [(int(n == axis),) * 2 for n in range(whole.ndim)]
        padded = np.pad(whole, widths, "wrap" if axis in periodic else "constant")
        whole = padded.take(np.arange(whole.shape[axis]) + 1 + step, axis)
    return whole


@pytest.mark.ranks(1, 2, 3, 4)
@pytest.mark.parametrize("seed", range(12))
def test_neighbours_and_matrices_are_those_of_the_whole_array(world, seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(4, 8, 3 - seed % 4 // 2 - (seed == 7)).tolist())
    periodic = [axis for axis in range(len(shape)) if random.random() < 0.5]
    cut_axes = min(len(shape), 1 + (seed != 1))
    mask = random.random(shape) < 0.7 if seed >= 8 else None
    holder = Holder(world, shape, "ab", periodic=periodic, cut_axes=cut_axes, mask=mask)
    grid, whole, wet = holder.grid, random.normal(size=(*shape, 2)), 1 if mask is None else mask
    vector = from_pieces(holder, [(0, whole.ravel())])
    at, terms, expected = grid.neighbours(vector), [], np.zeros_like(whole)
    for offset in product((-1, 0, 1), repeat=len(shape)):
        seen, weights = shifted(wet * whole[..., 1], offset, periodic), random.normal(size=shape)
        assert (at("b", *offset) == seen[grid.box]).all()
        assert (grid.wet(*offset) == (seen != 0)[grid.box]).all()
        terms.append(tams.Term("a", "b", offset, weights[grid.box]))
        expected[..., 0] += wet * weights * seen
    assert gather(holder, grid.matrix(terms) * vector) == pytest.approx(expected.ravel())

    noise = grid.noise_matrix(terms)
    normals = noise.createVecRight()
    normals.setArray(whole.ravel()[slice(*normals.owner_range)])
    assert gather(holder, noise * normals) == pytest.approx(expected.ravel())


def test_terms_may_share_one_buffer():
    grid, buffer = tams.Grid(MPI.COMM_SELF, (3,), "ab"), np.empty(3)

    def terms():
        for value, field in enumerate("ab", 1):
            buffer[:] = value
            yield tams.Term(field, "a", (0,), buffer)

    image = grid.matrix(terms(), grid.matrix(terms())) * grid.vector(a=1.0)
    assert image.array_r.tolist() == [1, 2] * 3


@pytest.mark.parametrize(
    ("ranks", "shape", "cut_axes", "parts"),
    [
        (4, (64, 64, 8), 2, (4, 1, 1)),
        (4, (8, 8, 8), 2, (2, 2, 1)),
        (4, (8, 8, 8), 1, (4, 1, 1)),
        (64, (64, 128, 24), 2, (8, 8, 1)),
        (7, (4, 9), 2, (1, 7)),
    ],
)
def test_thin_slabs_are_cut_again(ranks, shape, cut_axes, parts):
    assert parts_for(ranks, shape, cut_axes) == parts


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"periodic": [2]}, r"must list axes out of \[0, 1\]"),
        ({"periodic": True}, "must list axes"),
        ({"periodic": (True, False)}, "must list axes"),
        ({"periodic": [1]}, "at least 3 cells, not 2"),
        ({"cut_axes": 3}, "cut_axes must be"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(tams.InputError, match=message):
        tams.Grid(MPI.COMM_SELF, (4, 2), "u", **keywords)


def test_ranks_that_fit_no_cut_are_named():
    with pytest.raises(tams.InputError, match="4 × 4 cells cannot be split over 7"):
        parts_for(7, (4, 4), 2)


KEYS = {"horizon": 0.4, "step": 0.2, "level": 0.02, "method": "monte_carlo", "realizations": 3}


@pytest.mark.long
@pytest.mark.ranks(4)
@pytest.mark.usefixtures("unchecked")
def test_an_estimate_does_not_depend_on_how_the_grid_is_cut(world):
    keys = KEYS | {"trajectories": 5, "coordinate": lambda x: x.max()[1]}
    spread = tams.estimate(Fronts(4), **keys, ranks_per_realization=4)
    assert 0 < spread.mean < 1
    assert list(spread.estimates) == list(tams.estimate(Fronts(4), **keys).estimates)


def test_noise_that_would_depend_on_the_ranks_is_refused():
    class Careless(Fronts):
        def noise(self, state):
            return self.grid.matrix([tams.Term("u", "u", (0, 0, 0), 1.0)])

    with pytest.raises(tams.InputError, match=r"make it with Grid\.noise_matrix"):
        tams.estimate(Careless(4), **KEYS)
