"""The generators of random numbers that a simulator may draw from, besides the one it is given.

With a fixed seed, such a generator would give each rank and each launch the same noise, and the
error bar would be too small. So those that a step uses are seeded anew from its keyed noise.
"""

import pickle
import random
import sys
from typing import Any

import numpy as np

from ..stepping.noise import KeyedGenerator

_KINDS = np.random.Generator, np.random.RandomState, random.Random


class Louder(KeyedGenerator):
    """Its normal draws stray from their mean by `factor` times as much. No estimate uses one."""

    def __init__(self, bits: np.random.BitGenerator, factor: float) -> None:
        super().__init__(bits)
        self._factor = factor

    def standard_normal(self, *given: Any, **named: Any) -> Any:
        """NumPy's `multivariate_normal` draws through this too."""
        drawn = super().standard_normal(*given, **named)
        drawn *= self._factor  # in place, since it may be the caller's `out`
        return drawn

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return super().normal(loc, self._factor * np.asarray(scale), size)

    def _on(self, bits: np.random.BitGenerator) -> np.random.Generator:
        return Louder(bits, self._factor)


def generators_of(model: object) -> dict[str, Any]:
    """By name: the global ones, and those among the model's attributes and its file's globals."""
    found: dict[str, Any] = {"numpy.random": np.random, "random": random}
    module = sys.modules.get(type(model).__module__)
    for prefix, owner in ("", module), ("self.", type(model)), ("self.", model):
        for name, value in getattr(owner, "__dict__", {}).items():
            if isinstance(value, _KINDS) and not isinstance(value, random.SystemRandom):
                found[prefix + name] = value
    return found


def position(generator: Any) -> bytes:
    """It changes with every draw."""
    if isinstance(generator, np.random.Generator):
        return pickle.dumps(generator.bit_generator.state)
    return pickle.dumps((getattr(generator, "get_state", None) or generator.getstate)())


def reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        bits.state = type(bits)(seed).state
    elif generator is random or isinstance(generator, random.Random):
        generator.seed(seed)
    else:
        generator.seed(divmod(seed, 2**32))
