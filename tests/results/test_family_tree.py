"""The error bar of a single realization, against the spread of many."""

from dataclasses import replace

import numpy as np
import pytest
from exact import Chain, position, well
from support import expecting

import tams_hpc as tams
from tams_hpc.report.summary import as_text
from tams_hpc.results.intervals import tree_tallies

pytestmark = expecting("a transition lasts")

MODEL = tams.SDE(well, 0.6, -1.0, coordinate=position)
KEYS = {"horizon": 2.0, "level": 0.5, "step": 0.1, "theta": 0.0}


@pytest.mark.long(most=1)
@pytest.mark.parametrize(("trajectories", "discard"), [(100, 20), (400, 160), (30, 3)])
def test_it_is_the_spread_of_many_and_its_interval_covers(trajectories, discard):
    exact = Chain(0.6, 0.5, 0.1).probability(2.0)
    many = tams.estimate(
        MODEL, **KEYS, trajectories=trajectories, discard=discard, realizations=600
    )
    singles = [replace(many, realizations=(each,), requested=1) for each in many.realizations]
    variances = [each.standard_error**2 if each.mean else 0.0 for each in singles]
    assert np.mean(variances) == pytest.approx(many.variance, rel=0.2)
    assert np.mean([each.interval[0] < exact < each.interval[1] for each in singles]) > 0.92


def test_with_no_splitting_it_is_the_binomial_error():
    tallies = tree_tallies(np.arange(30), np.full(30, 0.01), np.empty(0), 100)
    assert tallies == pytest.approx({"tree_variance": 0.3 * 0.7 / 99 / 0.3**2, "families": 30})


def test_it_is_labelled_and_given_only_where_it_holds():
    def run(**keys):
        return tams.estimate(MODEL, **KEYS | {"realizations": 1} | keys)

    alone = run()
    assert "standard error from the family tree" in as_text(alone)
    assert any("family tree" in line for line in alone.warnings)
    assert np.isnan(alone.probability_by([1.5, 2.0])[1]).tolist() == [True, False]
    others = run(realizations=2), run(method="monte_carlo"), run(method="gpa"), run(method="ams")
    sources = [each.error_source for each in (alone, *others)]
    assert sources == ["family tree", "realizations", "independent paths", None, None]
