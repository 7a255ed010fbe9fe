"""The size of a group when the job gives none."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from support import expecting, settings_of
from tams_models.allen_cahn import AllenCahn

import tams_hpc as tams
from tams_hpc.equations import resources as grouping
from tams_hpc.equations.problem import EquationsProblem
from tams_hpc.equations.resources import is_small, looks_whole

pytestmark = expecting("Numba cannot compile")

WELL = {"horizon": 1.0, "level": 0.9, "step": 0.05, "theta": 0.0, "trajectories": 20}
FIELD = {"horizon": 0.4, "step": 0.2, "trajectories": 2, "realizations": 4, "method": "monte_carlo"}
FIELD["level"] = 0.75  # or the set-up would look for one, on paths of its own


def group_size(result):
    return result.settings["parallel"]["ranks_per_realization"]


@pytest.mark.long
@pytest.mark.ranks(4)
@pytest.mark.usefixtures("unchecked")
def test_a_whole_model_gets_one_rank_unless_ranks_would_idle_or_lack_room():
    # A drift that is no plain function takes no time to compile.
    model = tams.SDE(partial(np.polyval, [-1, 0, 1, 0]), noise=1.0, start=[-1], end=[1])
    alone = tams.estimate(model, **WELL, realizations=4)
    assert (group_size(alone), alone.mean > 0) == (1, True)
    room = alone.realizations[0].peak_bytes
    for keys, sizes in (
        ({"realizations": 2}, [2]),
        ({"realizations": 1}, [4]),
        ({"realizations": 4, "ranks_per_realization": 4}, [4]),
        ({"realizations": 4, "gigabytes_per_rank": 0.5e-9 * room}, [2, 3, 4]),
    ):
        result = tams.estimate(model, **WELL, **keys)
        assert group_size(result) in sizes
        assert list(result.estimates) == list(alone.estimates[: keys["realizations"]])


@pytest.mark.long
@pytest.mark.ranks(4)
@pytest.mark.usefixtures("unchecked")
def test_a_large_grid_is_spread_over_four_ranks_also_when_its_kernel_is_dropped(monkeypatch):
    @dataclass
    class Hopeful(AllenCahn):
        def kernel(self, step, theta, tolerance):
            return object()

    monkeypatch.setattr(grouping, "FEWEST_SPREAD", 16)
    assert group_size(tams.estimate(AllenCahn(cells=16), **FIELD)) == 4
    monkeypatch.setattr(EquationsProblem, "kernel_converges", lambda setup: False)
    result = tams.estimate(Hopeful(cells=16), **FIELD)
    assert (result.engine, group_size(result)) == ("petsc", 4)


@pytest.mark.parametrize(
    ("overrides", "memory", "size"),
    [
        ([], 1e9, 1),
        ([], 1e6, 4),
        (["stepping.engine=petsc"], 1e9, 4),
        (["stepping.engine=projected"], 1e9, 4),
        (["model.convective_adjustment=true", "stepping.step=2000"], 1e9, 4),  # has no kernel
        (["model.ny=512", "model.nz=256"], 1e12, 4),
    ],
)
def test_the_ocean_is_set_up_on_one_rank_only_for_its_kernel(overrides, memory, size):
    assert (1 if looks_whole(settings_of("amoc", *overrides), memory) else 4) == size


@pytest.mark.ranks(4)
@pytest.mark.parametrize("cells", [2, 16])
def test_a_small_grid_is_not_spread_even_if_ranks_idle(cells):
    result = tams.estimate(AllenCahn(cells=cells), **FIELD | {"realizations": 1})
    assert (result.engine, group_size(result)) == ("petsc", 1)


@pytest.mark.parametrize(
    ("job", "overrides", "memory", "small"),
    [
        ("allen_cahn", [], 1e9, True),
        ("allen_cahn", ["model.cells=20000"], 1e9, False),
        ("amoc", ["model.ny=64", "model.nz=32"], 1e9, True),
        ("amoc", ["model.ny=64", "model.nz=32"], 1e6, False),
        ("amoc", ["model.ny=128", "model.nz=64"], 1e9, False),
    ],
)
def test_which_models_are_small(world, job, overrides, memory, small):
    assert is_small(settings_of(job, *overrides), world, memory) == small
