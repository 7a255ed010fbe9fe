"""Noticing that a program takes different seeds for the same one.

Two calls from one state may well give the same step, as a die may show the same face. But then
their seeds have nothing in common. They do if the program caps its seed, or uses only a part of it.
"""

import math
from collections import OrderedDict, deque
from collections.abc import Hashable

from ..errors import InputError

SEEDS = 2**31
"""A seed is positive, and fits the plain integer of C and Fortran."""

_BY_CHANCE = 1e-12
_FEWEST, _ENOUGH = 50, 10**7
"""A program with fewer kinds of steps than the first is taken to use its seed as a die. With more
than the second, the mean of its noise is too near zero to matter."""
_ORIGINS, _OUTCOMES, _PAIRS = 256, 4096, 256


def repeated_seeds(how: str) -> str:
    return (
        f"different seeds give the same step: {how}. So many paths would share their noise, and "
        f"the estimate would be wrong. Let all of {{seed}}, from 1 to {SEEDS - 1:,}, count; a "
        "generator that takes less can be seeded with its remainder by a large prime"
    )


class SeedWatch:
    """Remembers the outcomes of recent calls, and the pairs of seeds that gave the same one."""

    def __init__(self) -> None:
        self._starts: dict[Hashable, dict[Hashable, int]] = {}
        self._recent: OrderedDict[Hashable, dict[Hashable, int]] = OrderedDict()
        self._pairs: deque[tuple[int, int]] = deque(maxlen=_PAIRS)

    def note(self, state: str, n: int, seed: int, outcome: Hashable) -> None:
        """Take in a call from this state at step `n`. Raises if seeds repeat."""
        outcomes = (self._recent if n else self._starts).setdefault(state, {})
        if n:
            self._recent.move_to_end(state)
            if len(self._recent) > _ORIGINS:
                self._recent.popitem(last=False)
        earlier = outcomes.get(outcome, seed)
        if outcome in outcomes or len(outcomes) < _OUTCOMES:
            outcomes[outcome] = seed
        if earlier != seed:
            self._pairs.appendleft((earlier, seed))
            if how := self._pattern():
                raise InputError(f"[model] command: {repeated_seeds(how)}", key="model.command")

    def _pattern(self) -> str | None:
        """What the latest pairs have in common, if that can be no accident."""
        divisor, lowest, widest = 0, SEEDS, 0
        for count, (one, other) in enumerate(self._pairs, 1):
            divisor, lowest = math.gcd(divisor, one - other), min(lowest, one, other)
            widest = max(widest, abs(one - other))
            if _FEWEST <= divisor < _ENOUGH and divisor ** (1.0 - count) < _BY_CHANCE:
                return f"only their remainder by {divisor:,} matters"
            if (1 - lowest / SEEDS) ** count < _BY_CHANCE:
                return f"all from about {lowest:.2g} up do"
            if _FEWEST <= SEEDS / widest < _ENOUGH and (2 * widest / SEEDS) ** count < _BY_CHANCE:
                return f"those that are within about {widest:.1g} of each other do"
            if divisor < _FEWEST and lowest < SEEDS / 10 and widest > SEEDS / _FEWEST:
                break
        return None
