"""95% intervals for the mean of independent estimates.

`benchmarks/accuracy/interval_coverage.py` measures how often each holds the truth.
"""

import numpy as np
from scipy.special import betaincinv, stdtrit

Interval = tuple[float, float]


def student(sample: np.ndarray) -> Interval:
    """The textbook interval. For skewed estimates its upper end is too low."""
    half = _half_width(sample)
    return float(sample.mean() - half), float(sample.mean() + half)


def logarithmic(sample: np.ndarray) -> Interval:
    """Student's interval for the logarithm of the mean, whose error is the relative error."""
    factor = np.exp(_half_width(sample) / sample.mean())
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


def _half_width(sample: np.ndarray) -> float:
    return float(stdtrit(len(sample) - 1, 0.975) * sample.std(ddof=1) / np.sqrt(len(sample)))
