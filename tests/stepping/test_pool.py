"""Large states get their room in the pool one at a time."""

import numpy as np
import pytest
from mpi4py import MPI
from tams_models.allen_cahn import AllenCahn

from benchmarks.harness.problems import problem_of, settings_for
from tams_hpc.stepping import runner as running
from tams_hpc.stepping.array_engine import ArrayEngine
from tams_hpc.stepping.noise import Noise
from tams_hpc.stepping.segments import PathPoints, SaveAt, SegmentOptions


@pytest.mark.ranks(1, long=[2])
@pytest.mark.parametrize("save_at", [SaveAt.HIGHS, SaveAt.PATH, SaveAt.END])
def test_the_pool_holds_the_same_states_and_reserves_no_more(world, monkeypatch, save_at):
    setup = problem_of(settings_for(AllenCahn(8), horizon=1.0, step=0.01), world)

    def run():
        stepper = setup.full_stepper()
        engine = ArrayEngine(setup.runner(stepper), stepper.pack(setup.states["A"]), MPI.COMM_SELF)
        batch = PathPoints.origins(4), np.arange(4), SegmentOptions(60, save_at)
        return engine.fetch(engine.run(Noise(1, 0, 0), *batch).points.handles), engine.runner.pool

    expected, _ = run()
    monkeypatch.setattr(running, "_ONE_AT_A_TIME", 0)
    states, pool = run()
    assert (states == expected).all()
    assert len(states) == len(pool) <= len(pool.rows) <= 1.25 * len(states) + 1
