"""95% intervals, from independent estimates or from the family tree of one.

`benchmarks/accuracy/interval_coverage.py` measures how often each holds the truth.
"""

import numpy as np
from scipy.special import betaincinv, stdtrit

Interval = tuple[float, float]


def logarithmic(sample: np.ndarray) -> Interval:
    """Student's interval for the logarithm of the mean, whose error is the relative error."""
    half = stdtrit(len(sample) - 1, 0.975) * sample.std(ddof=1) / np.sqrt(len(sample))
    factor = np.exp(half / sample.mean())
    return float(sample.mean() / factor), float(sample.mean() * factor)


def skew_corrected(sample: np.ndarray) -> Interval:
    """Student's interval after Hall's (1992) cubic transformation, which removes the skewness."""
    count, mean, spread = len(sample), sample.mean(), sample.std(ddof=1)
    skew = np.mean(((sample - mean) / spread) ** 3) / (6 * np.sqrt(count))
    quantiles = stdtrit(count - 1, 0.975) * np.array([1.0, -1.0])
    if abs(skew) > 1e-8:
        quantiles = (np.cbrt(1 + 6 * skew * (quantiles - skew)) - 1) / (2 * skew)
    low, high = mean - quantiles * spread / np.sqrt(count)
    return float(low), float(high)


def widest(sample: np.ndarray) -> Interval:
    """The smallest interval that holds both the logarithmic and the skew-corrected one."""
    (low, high), (other_low, other_high) = logarithmic(sample), skew_corrected(sample)
    return (min(low, other_low) if other_low > 0 else low), max(high, other_high)


def binomial(hits: int, trials: int) -> Interval:
    """Clopper and Pearson's exact interval; one-sided when all trials hit or all missed."""
    if hits == 0:
        return 0.0, float(-np.expm1(np.log(0.05) / trials))
    if hits == trials:
        return float(0.05 ** (1 / trials)), 1.0
    low = betaincinv(hits, trials - hits + 1, 0.025)
    return float(low), float(betaincinv(hits + 1, trials - hits, 0.975))


# The error of a single realization of TAMS, from its family tree.
#
# A *family* is all that descends from one of the N first trajectories. Two families meet only when
# one is chosen as a parent in place of the other, so products of their shares Y of the estimate
# give an unbiased estimate of p² (the idea of Lee and Whiteley 2018):
#
#     c Σ_{i≠j} Y_i Y_j,    c = N / (N - 1) · Π 1 / (1 - K / N²).
#
# The product is over the iterations, each of which discards K trajectories. Its factors undo that
# competition: with S = N - K survivors, two of them leave (N² - K) / S² pairs on average, and the
# weight of a pair falls by S² / N². The estimate squared, less this, estimates the variance.

VARIANCE, FAMILIES = "tree_variance", "families"
"""The tallies: the variance over the estimate squared, and how many equal families are as good."""


def tree_tallies(
    families: np.ndarray, shares: np.ndarray, weights: np.ndarray, count: int
) -> dict[str, float]:
    """The family tree's tallies, from each hit's family and share, and each iteration's weight."""
    if not shares.sum() > 0:
        return {}
    concentration = ((np.bincount(families, shares / shares.sum())) ** 2).sum()
    discarded = count * (1 - weights / np.append(1.0, weights[:-1]))
    factor = count / (count - 1) / np.prod(1 - discarded / count**2)
    # That difference may by chance fall below the variance with a perfect score, or below zero.
    least = np.prod(1 + discarded / (count * (count - discarded))) - 1
    variance = max(1 - factor * (1 - concentration), least, 0.0)
    return {VARIANCE: float(variance), FAMILIES: float(1 / concentration)}


def tree_interval(estimate: float, tallies: dict[str, float]) -> Interval:
    """The 95% interval. The estimate is near log-normal, so more often below its mean than above.

    Each effective family counts as a degree of freedom of Student's distribution.
    """
    spread = np.sqrt(np.log1p(tallies[VARIANCE]))
    half = stdtrit(tallies[FAMILIES], 0.975) * spread
    low, high = estimate * np.exp(spread**2 / 2 + np.array([-half, half]))
    return float(low), float(high)
