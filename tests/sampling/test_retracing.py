"""A model that does not retrace its paths gets a message, and no wrong path is kept."""

import numpy as np
import pytest
from exact import position, well
from mpi4py import MPI
from support import expecting

import tams_hpc as tams
from benchmarks.harness.problems import settings_for
from tams_hpc.config.sweep import Sweep
from tams_hpc.farm.stop import Stop
from tams_hpc.storage.folder import Folder
from tams_hpc.study.study import Launch, Study

pytestmark = expecting(
    ".* keep no transition paths", "Numba cannot compile", "the start state A is linearly unstable"
)

KEYS = {"horizon": 4.0, "step": 0.1, "theta": 0.0, "trajectories": 10, "realizations": 1}


def unruly(unit=1.0):
    random = np.random.default_rng(0)
    return tams.SDE(
        lambda x: well(x) + random.normal(), 0.3, -1.0, coordinate=lambda x: unit * position(x)
    )


@pytest.mark.long
def test_paths_that_miss_b_the_second_time_are_not_kept():
    result = tams.estimate(unruly(), **KEYS, level=0.5, keep_paths=2)
    assert (result.mean > 0, result.paths) == (True, [])
    assert "1 of 1 realizations keep no transition paths" in result.warnings[-1]


@pytest.mark.long
def test_a_replay_is_checked_in_any_unit():
    with pytest.raises(tams.TamsError, match="did not retrace itself"):
        tams.estimate(unruly(1e-9), **KEYS, level=0.5e-9, storage="replay")


class Impatient(Stop):
    """Stops after a few iterations."""

    asked = 0

    def wanted(self, next_chance=0.0):
        self.asked += 1
        return self.asked > 6


@pytest.mark.long
def test_a_realization_starts_again_with_a_message_and_not_for_ever(tmp_path, caplog):
    model = unruly()

    def launch():
        caplog.clear()
        job = Sweep((settings_for(model, **KEYS, level=0.5),))
        Study(job, MPI.COMM_SELF, Launch(Folder(tmp_path), stop=Impatient())).run()
        return caplog.text.count("so it starts again")

    assert [launch() for _ in range(3)] == [0, 1, 1]
    with pytest.raises(tams.TamsError, match="has started again 2 times"):
        launch()
