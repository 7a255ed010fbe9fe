"""The rate of tipping, from the late slope of the probability p(t).

Once a model has forgotten its start, it tips at a constant rate h, and

    H(t) = -ln(1 - p(t)) = h (t - lag).

The lag is the time that the first transitions take. So the slope of H over the second half of the
run gives h, if the lag is over well before that half begins.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .realization import Realization

_LONGEST_LAG = 0.3
"""The longest lag, as a share of the time that is looked at."""
_MOST_TIPPED = 0.9
"""The share of tipped paths beyond which too few are left to show the rate."""
_LARGEST_ERROR, _LARGEST_CHANGE = 0.25, 0.05
"""The limits on a rate's relative error, and on its change between quarters beyond chance."""
_FEWEST = 5


class Rate(NamedTuple):
    """The rate and its standard error, the lag, and the mean first passage time with its error."""

    value: float
    error: float
    lag: float
    passage: float
    passage_error: float


def late_rate(
    realizations: Sequence[Realization], trials: int, first: float, horizon: float, step: float
) -> Rate | str:
    """The rate, or a clause that says why the run does not show one.

    Args:
        trials: The number of independent, plain paths, or zero if the hits have weights.
        first: The time from which a hit counts.
    """
    if not trials and len(realizations) < _FEWEST:
        return f"under {_FEWEST} realizations cannot show whether the rate of tipping has settled"
    times = np.concatenate([each.hit_times for each in realizations])
    weights = np.concatenate([each.hit_weights for each in realizations]) / len(realizations)
    order = np.argsort(times)
    end = times[order][np.cumsum(weights[order]) > _MOST_TIPPED].min(initial=horizon)
    quarter = step * np.floor((end - first) / 4 / step + 1e-9)
    marks = end - quarter * np.array([2, 1, 0])
    chances = np.array(
        [[e.hit_weights[e.hit_times < t + step / 2].sum() for t in marks] for e in realizations]
    )
    p = chances.mean(axis=0)
    longer = "; take a longer [event] horizon"
    if not quarter or p[2] >= 1:
        return "paths reach B within a few steps"
    if not p[0] < p[1] < p[2]:
        return f"too few paths reach B late in the horizon to show a rate{longer}, or more paths"
    if trials:
        covariance = (np.minimum.outer(p, p) - np.outer(p, p)) / trials
    else:
        covariance = np.cov(chances.T) / len(chances)
    counts, covariance = -np.log1p(-p), covariance / np.outer(1 - p, 1 - p)

    def error(slopes: np.ndarray) -> float:
        return float(np.sqrt(max(slopes @ covariance @ slopes, 0.0)))

    of_rate, of_change = np.array([-1, 0, 1]) / (2 * quarter), np.array([1, -2, 1]) / quarter
    rate, change = float(of_rate @ counts), abs(float(of_change @ counts))
    lag = float(end - counts[2] / rate)
    of_lag = counts[2] * of_rate / rate**2 - np.array([0, 0, 1]) / rate
    is_early = abs(lag - first) + error(of_lag) < _LONGEST_LAG * (end - first)
    if not is_early or change > _LARGEST_CHANGE * rate + 3 * error(of_change):
        return f"the rate of tipping has not settled by half the horizon{longer}"
    if error(of_rate) > _LARGEST_ERROR * rate:
        return "too few paths reach B late in the horizon to show a rate; take more paths"
    # A change that chance does not explain may be what is left of the start.
    unsettled = np.sqrt(max(change**2 - error(of_change) ** 2, 0.0)) / 2
    rate_error = float(np.hypot(error(of_rate), unsettled))
    passage_error = np.hypot(error(of_lag - of_rate / rate**2), unsettled / rate**2)
    return Rate(rate, rate_error, lag, lag + 1 / rate, float(passage_error))
