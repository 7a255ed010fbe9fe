"""A black box that is written in Python."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np

from ..model.base import BlackBox


class Simulator(BlackBox, ABC):
    """A model that takes a state one step on, in whatever way. It needs no PETSc.

    A state is an array, or anything else that can be pickled. It must hold all that the future of
    a path depends on. The arguments of the constructor are the keys of the job's [model] section.
    """

    perturb: Callable[..., Any] | None = None
    """For a chaotic model with no noise, `perturb(state, rng)` gives a slightly changed state."""
    score: Callable[..., float] | None = None
    """If defined, `score(state, time)` steers the sampling in place of the coordinate."""
    diagnostics: Callable[..., Mapping[str, float]] | None = None
    """If defined, `diagnostics(state)` gives a few numbers by name, to be drawn along paths."""
    features: Callable[..., Any] | None = None
    """If defined, `features(state)` gives the numbers that a score is learned from."""

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Any:
        """The state from which a trajectory starts. It may be drawn with `rng`."""

    @abstractmethod
    def advance(self, state: Any, time: float, step: float, rng: np.random.Generator) -> Any:
        """The state at `time` + `step`. Any noise is to be drawn from `rng`, during this call."""

    @abstractmethod
    def coordinate(self, state: Any, time: float) -> float:
        """The number that is compared with the job's level."""

    def _exercise(self, step: float) -> None:
        random = np.random.default_rng()
        with suppress(Exception):  # the run will say what is wrong
            state = deepcopy(self.start(random))
            state = self.perturb(state, random) if self.perturb else state
            state = self.advance(state, 0.0, step, random)
            self.coordinate(state, step)
            if self.score:
                self.score(state, step)
            if self.diagnostics:
                self.diagnostics(state)
            if self.features:
                self.features(state)
