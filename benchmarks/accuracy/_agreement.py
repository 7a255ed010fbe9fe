"""Whether the ocean's probabilities agree with the paper's and with an independent code's."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from tams_hpc import Result

# From Baars et al. (2020). By β: the probability, its relative standard error, and σ0.
PAPER = {
    0.22: (0.1671, 0.013, 0.94),
    0.215: (4.67e-2, 0.028, 1.60),
    0.21: (5.23e-3, 0.054, 2.34),
    0.205: (2.75e-4, 0.081, 2.83),
    0.2: (4.49e-6, 0.16, 4.59),
    0.195: (1.74e-8, 0.39, 9.11),
    0.19: (8.91e-12, 0.53, 10.59),
}

# From a separate implementation of the same ocean, by importance sampling with 4,000 paths.
# By β: the probability and its relative standard error.
INDEPENDENT = {
    0.22: (0.1535, 0.019),
    0.215: (4.11e-2, 0.024),
    0.21: (5.06e-3, 0.031),
    0.205: (2.27e-4, 0.040),
    0.2: (3.12e-6, 0.053),
    0.19: (9.8e-12, 0.09),
}
INDEPENDENT_WITH_VOLUME_BALANCE = {0.22: (0.071, 0.05), 0.2: (1.5e-10, 0.12)}

KNOWN_GAP = {0.22: 0.1, 0.215: 0.1}
"""By how much both implementations fall short of the paper. The cause is not known."""

MOST_STANDARD_ERRORS = 3.0

LARGEST_ERROR = {"importance": 0.1, "protocol": 0.2, "adjoint": 0.2, "volume": 0.2}
"""The runs that are judged. With a larger relative error than this, agreement would say little."""

TARGET = (
    f"within {MOST_STANDARD_ERRORS:g} standard errors of an independent implementation, and of "
    "the paper apart from a known, unexplained gap: "
    + " and ".join(f"about {gap:.0%} below it at β = {beta}" for beta, gap in KNOWN_GAP.items())
)


class Comparison(NamedTuple):
    """One estimate against one reference value.

    Attributes:
        apart: The logarithm of their ratio, in its standard errors. A plain difference would let
            any low estimate pass where the reference is uncertain by a third or more.
    """

    run: str
    beta: float
    reference: str
    ratio: float
    apart: float
    is_precise: bool

    @property
    def agrees(self) -> bool:
        return self.is_precise and abs(self.apart) <= MOST_STANDARD_ERRORS


def compare(runs: Mapping[str, Mapping[float, Result]]) -> list[Comparison]:
    """`runs` has the estimates by name and β. The runs that have no reference are left out."""
    comparisons = []
    for name in filter(LARGEST_ERROR.__contains__, runs):
        for beta, ours in sorted(runs[name].items(), reverse=True):
            is_precise = ours.relative_error <= LARGEST_ERROR[name]
            for reference, mean, error in _references(name, beta):
                ratio = ours.mean / mean
                logarithm = math.log(ratio) if ratio > 0 else -math.inf
                apart = logarithm / math.hypot(error, ours.relative_error)
                comparisons.append(Comparison(name, beta, reference, ratio, apart, is_precise))
    return comparisons


def _references(run: str, beta: float) -> Iterator[tuple[str, float, float]]:
    """The name, probability and relative error of each."""
    independent = INDEPENDENT_WITH_VOLUME_BALANCE if run == "volume" else INDEPENDENT
    if beta in independent:
        yield "independent", *independent[beta]
    if run != "volume":
        mean, error, _ = PAPER[beta]
        gap = KNOWN_GAP.get(beta, 0.0)
        yield f"paper less {gap:.0%}" if gap else "paper", mean * (1 - gap), error
