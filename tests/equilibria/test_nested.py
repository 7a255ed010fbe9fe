"""Newton's line search, and nested iteration from coarser grids."""

from dataclasses import asdict, dataclass

import numpy as np
import pytest
from fronts import Fronts
from mpi4py import MPI
from tams_models.ocean2d import Ocean2D

import tams_hpc as tams
from tams_hpc.equilibria.newton import newton
from tams_hpc.equilibria.search import Search, find_states
from tams_hpc.linalg.layout import gather
from tams_hpc.system.family import Family


@pytest.mark.parametrize("kind", ["direct", "iterative"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_line_search_finds_a_root_from_which_full_steps_run_away(kind):
    def factory():
        return tams.SDE(lambda x: -np.arctan(x - 1), 0.1, [4.0, -6.0])

    model = Family(factory, {}, solver=kind).on(MPI.COMM_SELF)
    assert newton(model, model.find_states(None)["A"]).array_r == pytest.approx([1, 1])


def whole_states(model, comm, own_route=False):
    family = Family(type(model), asdict(model))
    made = family.on(comm)
    states = made.find_states(Search(family, comm)) if own_route else find_states(family, made)
    return np.array([gather(made, x) for x in states.values()])


@pytest.mark.ranks(1, long=[4])
def test_only_the_coarsest_grid_is_searched(world):
    searched = []

    class Watched(Fronts):
        def find_states(self, search):
            searched.append(self.cells)
            return super().find_states(search)

    model = Watched(24, 2, bias=0.15, unit=1e6, coarsest=6)
    nested = whole_states(model, world)
    assert searched == [6]
    assert nested == pytest.approx(whole_states(model, world, own_route=True), rel=1e-8)


@dataclass
class Drifting(Fronts):
    """On four cells the bias is another, so that the states there mislead."""

    coarse_bias: float = 0.0

    def setup(self):
        super().setup()
        self._wave = np.ones_like(self._wave) * (self.coarse_bias / 0.3 if self.cells == 4 else 1)


def test_a_state_that_the_coarse_grid_lacks_is_found_on_the_fine_one():
    states = whole_states(Drifting(8, 1, bias=0.3, coarsest=4, coarse_bias=0.5), MPI.COMM_SELF)
    assert states[:, 0] == pytest.approx(np.sort(np.roots([-1, 0, 1, 0.3]))[[0, 2]])


def test_a_start_that_is_not_steady_is_left_as_it_is():
    class Displaced(Fronts):
        def find_states(self, search):
            return {"A": self.grid.vector(u=-0.9)}

    assert (whole_states(Displaced(8, 1, coarsest=4), MPI.COMM_SELF) == -0.9).all()


@pytest.mark.parametrize("bias", [0.39, 0.5, 0.8, 2.0])
def test_a_state_that_only_the_coarse_grid_has_is_refused(bias):
    with pytest.raises(tams.InputError, match=r"past the fold at bias = 0\.3849"):
        whole_states(Drifting(8, 1, bias=bias, coarsest=4), MPI.COMM_SELF)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cell": 4}, "a dictionary of some of the model's parameters"),
        (4, "a dictionary"),
        ({"cells": 8}, "gives no fewer unknowns"),
        ({"axes": 1}, "from 1 axes and 1 fields to 2 axes"),
    ],
)
def test_mistakes_in_the_hook_are_named(changes, message):
    class Mistaken(Fronts):
        def coarser(self):
            return changes if self.axes == 2 else None

    with pytest.raises(tams.InputError, match=message):
        whole_states(Mistaken(8, 2), MPI.COMM_SELF)


@pytest.mark.long(most=1)
@pytest.mark.parametrize("beta", [-0.2, 0.0, 0.1, 0.177])
def test_the_ocean_has_the_states_of_its_own_route(beta):
    model = Ocean2D(beta=beta, ny=64, nz=32)
    own = whole_states(model, MPI.COMM_SELF, own_route=True)
    assert whole_states(model, MPI.COMM_SELF) == pytest.approx(own, abs=1e-6)
