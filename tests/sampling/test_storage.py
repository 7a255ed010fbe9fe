"""Storage strategies, snapshots and regenerated paths all retrace the same realization."""

import numpy as np
import pytest
from exact import outcomes, position, well
from support import expecting, until_paused

import tams_hpc as tams
from benchmarks.harness.problems import prepared_for, settings_for
from tams_hpc.stepping.engine import drive

pytestmark = expecting("Numba cannot compile", "a transition lasts")

KEYS = {"horizon": 2.0, "level": 0.5, "step": 0.1, "theta": 0.5, "trajectories": 30}


def model():
    return tams.SDE(well, 0.6, lambda random: random.normal(-1, 0.1), coordinate=position)


def context(**keys):
    return prepared_for(settings_for(model(), **KEYS | keys))


def finish(sampler):
    return drive(sampler.run())


@pytest.mark.long(but=1)
@pytest.mark.parametrize("method", ["tams", "ams"])
def test_replay_gives_the_estimates_of_records_in_less_memory(method):
    records, replay, ancestors = (
        tams.estimate(model(), **KEYS, method=method, realizations=4, storage=storage)
        for storage in ("records", "replay", "ancestors")
    )
    assert records.realizations[0].estimate > 0
    for other in replay, ancestors:
        np.testing.assert_array_equal(outcomes(other), outcomes(records))
        assert list(other.realizations[0].levels) == list(records.realizations[0].levels)
    assert records.steps < replay.steps < ancestors.steps
    if method == "tams":
        peaks = [
            max(r.peak_bytes for r in each.realizations) for each in (records, replay, ancestors)
        ]
        assert peaks[0] > peaks[1] > peaks[2]
        assert peaks[1] <= 8 * (30 + 10)


def test_only_records_above_the_level_are_held():
    place = context()
    sampler = place.sampler(0)

    def check():
        assert len(place.engine.runner.pool) == len(sampler.records.scores)
        assert (sampler.records.scores > max(sampler.levels, default=-np.inf)).all()

    drive(sampler.run(), check)
    assert len(sampler.levels) > 10


@pytest.mark.long(but=8)
@pytest.mark.parametrize(
    "keys",
    [{"storage": storage} for storage in ("records", "intervals", "replay", "ancestors")]
    + [{"method": method} for method in ("monte_carlo", "gpa", "ams")]
    + [{"engine": "petsc", "trajectories": 6, "horizon": 1.0, "level": -0.3}]
    + [
        {"noise_correlation_time": 0.2, "average_over": 0.5, "level": -0.6} | keys
        for keys in ({}, {"storage": "ancestors"}, {"method": "gpa"}, {"at_horizon": True})
    ],
    ids=str,
)
def test_resuming_from_every_snapshot_changes_nothing(keys, monkeypatch):
    place = context(**{"level": -0.2, "discard": 3} | keys)
    expected = finish(place.sampler(1))
    monkeypatch.setattr(place.engine, "batch_size", lambda steps: 4)
    snapshot, resumed = None, 0
    while True:
        sampler = place.sampler(1)
        if snapshot:
            sampler.restore(snapshot)
        if outcome := until_paused(sampler):
            break
        snapshot = {name: np.array(value)[()] for name, value in sampler.snapshot().items()}
        resumed += 1
    assert resumed > 2
    assert outcome.estimate == expected.estimate > 0
    assert list(outcome.hit_steps) == list(expected.hit_steps)
    assert outcome.cycle_steps == expected.cycle_steps
    assert np.array_equal(outcome.peaks, expected.peaks)


@pytest.mark.long(but=3)
@pytest.mark.parametrize("method", ["tams", "monte_carlo", "gpa", "ams"])
def test_paths_run_from_the_start_to_b_and_carry_the_estimate(method):
    keys = KEYS | {"method": method, "realizations": 3, "level": 0.0}
    result = tams.estimate(model(), **keys, keep_paths=1000, path_states=True)
    np.testing.assert_array_equal(outcomes(result), outcomes(tams.estimate(model(), **keys)))
    for each in result.realizations:
        assert [path.time[-1] for path in each.paths] == pytest.approx(each.hit_times)
        assert sum(path.weight for path in each.paths) == pytest.approx(each.estimate)
    assert len(result.paths) > 3
    for path in result.paths:
        x = path.diagnostics["x0"]
        assert path.time == pytest.approx(0.1 * np.arange(len(x)))
        assert x[:-1].max() <= 0.0 < x[-1]
        assert list(path.states[:, 0]) == list(x)
        # A path that jumped between unrelated segments would need far larger noise than this.
        normals = (np.diff(x) - 0.05 * (well(x[1:]) + well(x[:-1]))) / (0.6 * 0.1**0.5)
        assert abs(normals).max() < 4.5


def test_a_few_thinned_paths_keep_the_total_weight():
    whole = tams.estimate(model(), **KEYS, realizations=2, keep_paths=100)
    few = tams.estimate(model(), **KEYS, realizations=2, keep_paths=4, path_stride=3)
    assert len(few.paths) == 8
    assert sum(path.weight for path in few.paths) == pytest.approx(few.mean)
    for path in few.paths:
        (twin, *_) = (
            p for p in whole.paths if p.diagnostics["x0"][-1] == path.diagnostics["x0"][-1]
        )
        assert list(path.diagnostics["x0"][:-1]) == list(twin.diagnostics["x0"][:-1:3])


def test_a_model_with_randomness_of_its_own_cannot_be_replayed():
    random = np.random.default_rng(0)
    restless = tams.SDE(lambda x: well(x) + random.normal(), 0.6, -1.0, coordinate=position)
    with pytest.raises(tams.TamsError, match="did not retrace itself"):
        tams.estimate(restless, **KEYS | {"theta": 0.0}, storage="replay")
