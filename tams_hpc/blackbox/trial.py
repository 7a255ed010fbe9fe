"""A few steps of a black box on one rank, which show whether it keeps its side of the contract."""

import math
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import ModelError
from ..farm.mpi import MPI
from ..stepping.noise import CHECK_STREAM, StepNoise, Stream
from ..storage.step_log import remove
from .features import names_in
from .generators import generators_of, position
from .kinds import walker_for
from .pickling import frozen
from .program import ProgramWalker
from .pyrevs import PyrevsWalker
from .simulator import SimulatorWalker
from .stores import Store
from .walker import Kept, Noise, Terms, Walker, explained

_QUICK = 0.5
"""A model whose step takes fewer seconds is tried for several steps."""
_STEPS, _STARTS = 3, 9
_LATER = 0.618, 0.236, 0.999
"""Shares of the horizon, at which a step is compared with the first."""


class Finding(NamedTuple):
    """`passed` is None if the trial cannot tell."""

    passed: bool | None
    detail: str


class Step(NamedTuple):
    coordinate: float
    state: Kept
    digest: object

    def is_like(self, other: "Step") -> bool:
        return (self.coordinate, self.digest) == (other.coordinate, other.digest)


@contextmanager
def trying(terms: Terms, last_step: int, within: Path | None) -> Iterator["Trial"]:
    """A trial, whose files are in a folder of their own until the block ends."""
    with ExitStack() as stack:
        folder = Path(tempfile.mkdtemp(prefix="tams-trial-", dir=within))
        stack.callback(remove, folder)
        yield Trial(terms, last_step, folder, stack)


class Trial:
    """Constructing it takes a step, and raises if that fails. Each finding takes a few more.

    Attributes:
        terms: With the habits that the model has shown.
        first: That step.
        seconds: What it took.
        diagnostics: The names of those of its state.
    """

    def __init__(self, terms: Terms, last_step: int, folder: Path, stack: ExitStack) -> None:
        self.terms, self._last_step = replace(terms, schedule=None), last_step
        self._folder, self._stack, self._noise = (
            folder,
            stack,
            StepNoise(Stream(0, 0, CHECK_STREAM)),
        )
        self._store: Store | None = None
        walker = self._fresh()
        self.has_score, self._is_pyrevs = walker.has_score, isinstance(walker, PyrevsWalker)
        others = generators_of(walker.model) if isinstance(walker, SimulatorWalker) else {}
        before = {name: position(each) for name, each in others.items()}
        try:
            self._take_first(walker)
        except ModelError:
            if not self._is_pyrevs:
                raise
            self._learn(id_bits=31)
        if used := [name for name, each in others.items() if position(each) != before[name]]:
            self._learn(generators=tuple(used))

    def start_values(self) -> list[float]:
        """The coordinates of a few starts, or of a program after its first step."""
        if self._start_value is None:
            return [self.first.coordinate]
        walker, values, begun = self._fresh(), [self._start_value], time.monotonic()
        while len(values) < _STARTS and time.monotonic() - begun < _QUICK and self._is_quick:
            with self._explaining(0):
                values.append(walker.start(lambda n: self._noise.at(len(values), n)) or 0.0)
                walker.leave()
        return values

    def on_seed(self) -> Finding:
        """Noise may act only now and then, so a quick model gets more steps to show it."""
        differs = not self._second.is_like(self.first)
        if not differs and self._is_quick:
            count = min(self._last_step, math.ceil(1.0 / max(self.seconds, 1e-4)))
            one, other = (self._path(noise, count) for noise in (0, 1))
            differs = not all(map(Step.is_like, one, other))
        if not differs and self._is_pyrevs and self.terms.habits.deterministic:
            self._learn(deterministic=False)
            return self.on_seed()
        if differs:
            return Finding(True, "another seed gives another path")
        return Finding(
            False,
            "the seed does not matter: two paths from the same state were the same. So clones "
            "never part, and a fixed seed of the model's own would make the error bar false. Let "
            "it draw its noise from the seed that it is given or, if it is chaotic and has no "
            "noise, perturb its state with that",
        )

    @cached_property
    def is_repeatable(self) -> bool:
        one, other = (self._path(0, self._count) for _ in range(2))
        return all(a.coordinate == b.coordinate for a, b in zip(one, other, strict=True))

    def on_repeating(self) -> Finding:
        if self.is_repeatable:
            return Finding(True, "the same seed gives the same path")
        return Finding(
            None,
            "the same state and seed gave two different steps, so the run cannot be repeated digit "
            "for digit. The estimate stands if that comes from rounding or from truly random "
            "numbers. It does not if the model has a generator with a fixed seed, or remembers "
            "anything outside its state",
        )

    def on_restart(self) -> Finding:
        straight, second = self._path(0, 1 + self._count), self._second
        if not self.is_repeatable:
            return Finding(None, "it cannot be compared with an unbroken path, which never repeats")
        again, other = (self._path(0, self._count, s.state, 1) for s in (straight[0], second))
        if second.coordinate != straight[0].coordinate and all(map(Step.is_like, again, other)):
            return Finding(
                False,
                "a restart does not continue the path: two different states led to the same next "
                "one. The model must go on from the state that it is given",
            )
        values = np.array([[each.coordinate for each in path] for path in (straight[1:], again)])
        scale = np.ptp([each.coordinate for each in (*straight, second)])
        # A pyREVS model draws other noise after a restart.
        if not self._is_pyrevs and np.ptp(values, axis=0).max() > 1e-4 * scale:
            return Finding(
                False,
                "a restart does not continue the path: from a saved state, the model went another "
                "way than it had on the same noise. It remembers something outside its state, "
                "which clones lose, so the estimate may be wrong; keep all its memory in the state",
            )
        return Finding(True, "a saved state continues the path")

    def on_input(self) -> Finding:
        """A program that changes its input fails at any step."""
        walker = self._fresh()
        if isinstance(walker, SimulatorWalker):
            walker.load(self.first.state, 1, self._noise_of(0), is_clone=True)
            before = frozen(given := walker.state)
            with self._explaining(1):
                walker.advance(1)
            if frozen(given) != before:
                return Finding(
                    False,
                    "a step changes the state that it is given; return a new one. A run is safe "
                    "all the same, since it copies the states that it keeps",
                )
        elif self._is_pyrevs:
            one, other = (self._path(0, 1, self.first.state, 1)[0] for _ in range(2))
            if self.is_repeatable and not one.is_like(other):
                return Finding(False, "a step changes the file of the state that it goes on from")
        return Finding(True, "a step leaves the state that it is given alone")

    def is_timed(self) -> bool | None:
        """Whether the same step gives another coordinate at a later time; None if unknown."""
        walker = self._fresh()
        if isinstance(walker, ProgramWalker) and "time" not in walker.program.placeholders:
            return False
        if self._is_pyrevs or not self.is_repeatable:
            return None
        terms = self.terms
        # A program may refuse a time that its state does not have, which is no fault.
        self.terms = replace(terms, failures=self._folder)
        try:
            for share in _LATER[: self._count]:
                n = int(share * self._last_step)
                (later,) = self._path(0, 1, n=n, delay=n)
                if not math.isclose(later.coordinate, self.first.coordinate, rel_tol=1e-11):
                    return True
            return False
        except ModelError:
            return None
        finally:
            self.terms = terms

    def entry_names(self) -> list[str]:
        """Those of the numbers that a score is learned from."""
        walker, names = self._fresh(), list[str]()
        self._path(0, 1, walker=walker, at_end=lambda: names.extend(names_in(walker.features())))
        return names

    @property
    def _is_quick(self) -> bool:
        return self.seconds < _QUICK

    @property
    def _count(self) -> int:
        return _STEPS if self._is_quick else 1

    @cached_property
    def _second(self) -> Step:
        """The first step on other noise."""
        return self._path(1, 1)[0]

    def _learn(self, **habits: object) -> None:
        self.terms = replace(self.terms, habits=self.terms.habits._replace(**habits))  # type: ignore[arg-type]
        vars(self).pop("_second", None)
        self._take_first(self._fresh())

    def _take_first(self, walker: Walker) -> None:
        with self._explaining(0):
            self._start_value, self._start = walker.start(self._noise_of(0)), walker.keep()
            walker.leave()

        def look() -> None:
            self.diagnostics = list(walker.diagnostics())
            if walker.has_score:
                walker.score(1)

        begun = time.monotonic()
        (self.first,) = self._path(0, 1, walker=walker, at_end=look)
        self.seconds = time.monotonic() - begun

    def _path(
        self,
        noise: int,
        count: int,
        state: Kept | None = None,
        n: int = 0,
        delay: int = 0,
        walker: Walker | None = None,
        at_end: Callable[[], None] = lambda: None,
    ) -> list[Step]:
        """`count` steps from `state` at step `n`, or from the start, on a model that is new.

        Args:
            delay: The steps by which the noise comes late.
        """
        walker, draws, steps = walker or self._fresh(), self._noise_of(noise, delay), []
        with self._explaining(n):
            if (origin := state or self._start) is None:
                walker.start(draws)
            else:
                walker.load(origin, n, draws, is_clone=state is None)
            for step in range(n, n + count):
                coordinate, kept = walker.advance(step), walker.keep()
                assert kept is not None
                steps.append(Step(coordinate, kept, walker.digest(kept)))
            at_end()
            walker.leave()
        walker.close()
        return steps

    def _noise_of(self, number: int, delay: int = 0) -> Noise:
        """All have the same start."""
        return lambda n: self._noise.at(0, n) if n < 0 else self._noise.at(number, n - delay)

    def _fresh(self) -> Walker:
        with self._explaining(0):
            walker = walker_for(self.terms)
        walker.open(self._folder, MPI.COMM_SELF)
        self._stack.callback(walker.close)
        walker.store = self._store = self._store or walker.store
        return walker

    @contextmanager
    def _explaining(self, n: int) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            where = f"a trial from time {self.terms.clock.at(n):g}"
            raise explained(error, where)  # noqa: B904  (it has set the cause)
