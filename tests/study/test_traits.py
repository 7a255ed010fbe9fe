"""A sampler from outside the package needs one line to be used everywhere."""

import numpy as np
import pytest
from exact import Chain, position, well

import tams_hpc as tams
from tams_hpc.results.realization import Estimator
from tams_hpc.sampling.ams import Ams
from tams_hpc.sampling.methods import SAMPLERS
from tams_hpc.sampling.sampler import Outcome, Sampler
from tams_hpc.stepping.segments import SaveAt, SegmentOptions
from tams_hpc.storage.migration import migrated_header

MODEL = tams.SDE(well, 0.9, -1.0, coordinate=position)
KEYS = {"horizon": 1.0, "level": 0.0, "step": 0.25, "theta": 0.0}


class Twins(Sampler):
    """Each path that has not tipped by half time goes on as two, of half its weight."""

    estimator = Estimator("twinning")
    saved = ()

    def run(self):
        count, last = self.options.trajectories, self.options.last_step
        early, first = yield from self.genealogy.start(count, SegmentOptions(last // 2, SaveAt.END))
        going = np.repeat(np.flatnonzero(~first.reached), 2)
        ending = SegmentOptions(last, SaveAt.END)
        late, second = yield from self.genealogy.branch(
            early[going], first.points.take(going), ending
        )
        hit = np.append(first.reached, second.reached)
        weights = np.append(np.ones(count), np.full(len(late), 0.5))[hit] / count
        steps = np.append(first.end_steps, second.end_steps)[hit]
        return Outcome(weights.sum(), np.append(early, late)[hit], steps, weights, count)


@pytest.mark.long
def test_a_toy_sampler_runs_on_two_engines_and_its_run_outlives_it(monkeypatch, tmp_path):
    monkeypatch.setitem(SAMPLERS, "twins", Twins)
    sweep = {"engine": ["compiled", "petsc"]}
    job = tams.Job(MODEL, sweep=sweep, method="twins", trajectories=60, realizations=20, **KEYS)
    compiled, petsc = job.run(tmp_path, report=False)
    assert (compiled.engine, petsc.engine) == ("compiled", "petsc")
    assert list(compiled.estimates) == list(petsc.estimates)
    exact = Chain(noise=0.9, level=0.0, step=0.25).probability(horizon=1.0)
    assert abs(compiled.mean - exact) < 3 * compiled.standard_error < 0.3 * exact
    monkeypatch.undo()
    assert tams.load(tmp_path)[1].interval == petsc.interval
    monkeypatch.setattr("tams_hpc.report.writer.FIGURES", ["paths"])
    page = job.report(tmp_path).read_text()
    assert "by twinning" in page
    assert '<figure id="paths">' in page
    with pytest.raises(tams.InputError, match="method cannot be 'twins'"):
        job.run()


def test_results_are_read_as_the_sampler_declares_whatever_its_name(monkeypatch, tmp_path):
    monkeypatch.setitem(SAMPLERS, "cycles", Ams)
    sweep = {"method": ["ams", "cycles"]}
    tams.Job(MODEL, sweep=sweep, trajectories=6, realizations=2, **KEYS).run(tmp_path, report=False)
    known, new = tams.load(tmp_path)
    assert (new.interval, new.warnings) == (
        pytest.approx(known.interval, nan_ok=True),
        known.warnings,
    )
    assert new.mean_first_passage_time == known.mean_first_passage_time > 0


def test_the_first_format_is_read_as_the_samplers_declare():
    for name in "tams", "monte_carlo", "ams", "gpa", "importance":
        tables = {"event": {}, "stepping": {}, "sampling": {"method": name}}
        (stored,) = migrated_header({"settings": [tables]})["estimators"]
        assert Estimator(**stored) == SAMPLERS[name].estimator
