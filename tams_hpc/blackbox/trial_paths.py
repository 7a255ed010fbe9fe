"""Taking the short paths of a trial, each in the way that its check needs."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..bindings import MPI
from ..stepping.engine import entry_stride
from ..stepping.noise import CHECK_STREAM, Noise, StepNoise
from .stores import Store, StoredState
from .walker import Conditions, Generators, Walker, explained, numbers_in

_QUICK = 0.01
"""The seconds of a step, up to which the trial may take more than its 40."""
PATH, WINDOW = 5, 3
"""The least steps of the unbroken path, and those that are compared with it after a restart."""


class Step(NamedTuple):
    """What a step gave. The `numbers` of its state, and that itself, only where they are needed."""

    coordinate: float
    digest: object
    numbers: np.ndarray | None
    state: StoredState | None


Steps = Sequence[Step]


class TrialPaths(ABC):
    """Makes walkers in `folder`, which `stack` closes, and takes paths with them.

    Attributes:
        conditions: With the habits that the model has shown.
        calls: The steps so far.
        seconds: What the quickest took.
        state_bytes: The size of the largest state so far.
    """

    def __init__(
        self, conditions: Conditions, last_step: int, folder: Path, stack: ExitStack
    ) -> None:
        self.conditions, self._last_step = replace(conditions, schedule=None), last_step
        self._folder, self._stack = folder, stack
        self._noise = StepNoise(Noise(0, 0, CHECK_STREAM))
        self._store: Store | None = None
        self._walkers: dict[bool, Any] = {}
        self._seen: set[float] = set()
        self.calls, self.seconds, self.state_bytes = 0, math.inf, 0

    @abstractmethod
    def _make(self, conditions: Conditions) -> Walker: ...

    @property
    def _is_quick(self) -> bool:
        return self.seconds < _QUICK

    def _note(self, **behaviour: Any) -> None:
        self.conditions = replace(
            self.conditions, behaviour=self.conditions.behaviour._replace(**behaviour)
        )

    def _path(
        self,
        noise: int,
        length: int,
        state: StoredState | None = None,
        n: int = 0,
        *,
        start: int = 0,
        delay: int = 0,
        keep: Container[int] = (),
        beside: Steps = (),
        is_clone: bool = False,
        is_fresh: bool = False,
        is_strict: bool = False,
        is_copied: bool = False,
        look: Callable[[Any], None] | None = None,
    ) -> list[Step]:
        """A path of up to `length` steps from `state` at step `n`, or from the start `n`.

        Args:
            delay: The steps by which the noise comes late.
            keep: The steps whose states are wanted.
            beside: Another path. This one ends where their coordinates part.
            is_fresh: Whether to make the model anew.
            is_strict: As in `Conditions`. Unless `is_copied`, that is the plain loop.
            look: Given the walker after each step.
        """
        draws, steps = self._noise_of(noise, delay, start), list[Step]()
        with self._explaining(n):
            walker = self._walker_in_use(is_strict, is_fresh)
            walker.is_plain = is_strict and not is_copied
            if state is None:
                self._seen |= {walker.start(draws)} - {None}
            else:
                walker.load(state, n, draws, is_clone)
            for now in range(n + 1, min(n + length, self._last_step) + 1):
                is_compared = is_strict and any(
                    now - k in keep or now - k == n for k in range(1, 4)
                )
                steps.append(self._step(walker, now, now in keep, is_compared))
                if look is not None:
                    look(walker)
                twin = beside[len(steps) - 1] if len(steps) <= len(beside) else steps[-1]
                if self._has_ended(walker, steps) or twin.coordinate != steps[-1].coordinate:
                    break
            walker.leave()
        return steps

    def _step(self, walker: Walker, n: int, is_kept: bool, is_compared: bool) -> Step:
        begun, self.calls = time.monotonic(), self.calls + 1
        coordinate = walker.advance(n - 1)
        self.seconds = min(self.seconds, time.monotonic() - begun)
        self._seen.add(coordinate)
        numbers, state = None, walker.keep() if is_kept else None
        if is_compared:
            numbers = numbers_in(walker.contents())
            numbers = numbers[:: entry_stride(len(numbers))].copy()
        self.state_bytes = max(self.state_bytes, state.size if state else 0)
        return Step(coordinate, walker.digest(), numbers, state)

    def _has_ended(self, walker: Walker, steps: Steps) -> bool:
        """A model need not work far within B."""
        target = self.conditions.target
        is_in = target.sign * steps[-1].coordinate > target.height and not target.earliest
        return bool(walker.verdict or walker.is_over or (is_in and len(steps) >= PATH))

    def _noise_of(self, number: int, delay: int = 0, start: int = 0) -> Generators:
        return lambda n: self._noise.at(start, n) if n < 0 else self._noise.at(number, n - delay)

    def _walker_in_use(self, is_strict: bool = False, is_fresh: bool = False) -> Any:
        """A walker with the habits so far; the last one, unless it is to be fresh."""
        conditions, walker = (
            replace(self.conditions, is_strict=is_strict),
            self._walkers.get(is_strict),
        )
        if walker is None or is_fresh or walker.conditions != conditions:
            if walker is None:
                self._stack.callback(lambda: self._walkers[is_strict].close())
            else:
                walker.close()
            with self._explaining(0):
                self._walkers[is_strict] = walker = self._make(conditions)
            walker.open(self._folder, MPI.COMM_SELF)
            walker.store = self._store = self._store or walker.store
        return walker

    @contextmanager
    def _explaining(self, n: int) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            where = f"a trial from time {self.conditions.clock.at(n):g}"
            raise explained(error, where)  # noqa: B904  (it has set the cause)
