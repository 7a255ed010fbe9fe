"""The trial of an external program, whose every path passes through its restart files."""

import math
import os
import re
import string
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from decimal import Decimal
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from ..bindings import MPI
from ..errors import ModelError
from . import state_files
from .program import NO_RETRY, ProgramWalker
from .seeds import SEEDS, repeated_seeds
from .sources import program_files
from .stores import StoredState
from .trial import ROUNDS, Branch, Finding, Trial, distance
from .trial_paths import PATH, WINDOW, Steps
from .walker import Conditions

_CONVINCING = 11
"""The seeds that must bear a suspicion out. A sound model's do so once in a hundred thousand."""
_ALIASES = 2**16 * 5**6, 30081 * 31328, 30082 * 31329, 32767 * 30000
"""Multiples of the numbers by which seeds are usually cut down, as for the generator RANMAR."""
_LARGE_NUDGE = 300


class ProgramTrial(Trial):
    """The trial of a program. Until steps are known to repeat, a retry of a call is provisional."""

    _coordinate_remedy = (
        "The last line that the program prints must be the coordinate, and not a status or a time"
    )
    _failure: ModelError | None = None

    def findings(self) -> Iterator[tuple[str, Finding]]:
        for name, finding in super().findings():
            self._walker_in_use()
            if self._failure is not None and not self.conditions.behaviour.repeats:
                raise ModelError(f"the program failed in its trial: {self._failure}. {NO_RETRY}")
            yield name, finding

    def is_timed(self) -> bool | None:
        return "time" in self._walker_in_use().program.placeholders and super().is_timed()

    def _make(self, conditions: Conditions) -> ProgramWalker:
        return ProgramWalker(conditions)

    def _walker_in_use(self, is_strict: bool = False, is_fresh: bool = False) -> ProgramWalker:
        """The one walker, which serves for all paths, since each call is a new process anyway."""
        walker: ProgramWalker = self._walkers.get(False) or super()._walker_in_use()
        walker.conditions, self._failure = self.conditions, walker.first_failure
        return walker

    def _probed_steps(self) -> list[int]:
        return (
            super()._probed_steps() if "time" in self._walker_in_use().program.placeholders else []
        )

    def _opening_steps(self) -> Steps:
        """The first steps of the unbroken path, if it has been taken."""
        return self._unbroken[:2] if "_unbroken" in vars(self) else super()._opening_steps()

    def _step_at(self, n: int) -> float | None:
        if n not in self._at_later_steps:
            with self._expecting_failure():
                self._at_later_steps[n] = super()._step_at(n)
        return self._at_later_steps[n]

    @cached_property
    def _at_later_steps(self) -> dict[int, float | None]:
        return {}

    @contextmanager
    def _expecting_failure(self) -> Iterator[None]:
        """A block in which a call that fails is not made again, and its output is not kept."""
        conditions, behaviour = self.conditions, self.conditions.behaviour._replace(repeats=False)
        self.conditions = replace(conditions, failures=self._folder, behaviour=behaviour)
        try:
            yield
        finally:
            self.conditions = conditions

    def _on_seed(self) -> Finding:
        finding = super()._on_seed()
        if finding.passed and self.conditions.behaviour.repeats and (how := self._lost_seeds()):
            return Finding(False, repeated_seeds(how))
        return finding

    def _lost_seeds(self) -> str | None:
        """Small seeds all give different steps. Do the largest too, and those far apart?"""
        small, largest = [self._on(1009)], self._on(SEEDS - 1)

        def is_capped(k: int) -> bool:
            return self._on(SEEDS - 100_003 * k) == largest

        def is_cut(alias: int, k: int) -> bool:
            return self._on(1009 * k + alias) == small[k - 1]

        cuts = [("only their last digits matter", partial(is_cut, each)) for each in _ALIASES]
        for how, holds in ("all the largest do", partial(is_capped)), *cuts:
            for k in range(1, _CONVINCING + 1):
                if len({*small, largest}) <= len(small):  # a die's throws agree by chance
                    return None
                if not holds(k):
                    break
                if len(small) == k:
                    small.append(self._on(1009 * (k + 1)))
            else:
                return how
        return None

    def _on(self, seed: int) -> object:
        """What the first step gives on this seed."""
        walker = self._walker_in_use()
        walker.seed = seed
        try:
            (step,) = self._path(0, 1)
        finally:
            walker.seed = None
        return step.coordinate, self.conditions.behaviour.is_exact and step.digest

    def _on_restart(self) -> Finding:
        finding = super()._on_restart()
        if finding.passed and (loss := self._lost_digits()):
            return Finding(
                False,
                f"the restart file loses digits: {loss}. A slow change is rounded away at each "
                'call. Write all 17 digits, as "%.17g" or ES24.16 do, or binary doubles',
            )
        return finding

    def _long_branch(self, noise: int, length: int) -> Branch:
        """The first serves as the unbroken path too, since any path passes through the files."""
        if "_unbroken" in vars(self):
            return super()._long_branch(noise, length)
        self._unbroken = self._path(0, length, keep=range(length + 1), is_strict=True)
        return Branch(0, self._unbroken)

    @cached_property
    def _unbroken(self) -> Steps:
        return self._measured(self._path(0, PATH, keep=range(PATH + 1), is_strict=True))

    def _broken_restart(self, path: Steps | None = None) -> int | None:
        n = min(2, self._last_step - 1)
        steps = enumerate(self._unbroken, 1)
        return super()._broken_restart([s if k == n else s._replace(state=None) for k, s in steps])

    def _lost_digits(self) -> str | None:
        """Raise the numbers that hardly move by their last digit, and see what that does."""
        if self._last_step < 2:
            return None
        store, path = self._walker_in_use().store, self._unbroken
        along, across = (
            [store.path(step.state.name) for step in steps if step.state]
            for steps in (path, [each.steps[0] for each in self._branches])
        )
        units = 1 if self.conditions.behaviour.repeats else _LARGE_NUDGE
        for is_alternating in False, True:
            name = store.new_name() + os.path.splitext(along[0])[1]
            example = nudge(along, across, store.path(name), units, is_alternating)
            if example is None:
                continue
            nudged = StoredState(name, state_files.size_of(store.path(name)))
            try:
                with self._expecting_failure():
                    steps = self._path(0, WINDOW - is_alternating, nudged, 1)
            except ModelError:  # it checks its file, or that was no number
                continue
            effect = distance(steps, path[1:])
            is_certain = units == 1 or effect > 8 * self._scale
            # Rounding that is always the same way grows with the steps, and noise with their root.
            if is_certain and effect / units * math.sqrt(self._last_step) > 0.05 * self._scale:
                return (
                    f"the last digit of a number like {example} moves the coordinate by "
                    f"{effect / units:.2g}, and a whole step by about {self._scale:.2g}"
                )
        return None

    def _on_own_noise(self) -> Finding:
        if self._is_seeded_by_clock():
            return Finding(
                False,
                "calls that are made within the same second give the same step, so the program "
                "seeds itself by the clock, and paths would share their noise. Seed it with {seed}",
            )
        found = program_files(self._walker_in_use().program, with_outputs=True)
        if failure := self._on_memory_in([*found.sure.values(), *found.possible]):
            return failure
        return Finding(
            True,
            "the program has random numbers of its own, so a run cannot be repeated digit for "
            "digit, and a call that fails is not made again",
        )

    def _is_seeded_by_clock(self) -> bool:
        """Whether two calls at once give the same step, and one a second later gives another."""
        twin, last = ProgramWalker(self.conditions), None
        twin.open(self._folder, MPI.COMM_SELF)
        self._stack.callback(twin.close)

        def step(walker: ProgramWalker, seed: int) -> float:
            walker.start(lambda _: np.random.default_rng(0))
            walker.seed = seed
            try:
                return walker.advance(0)
            finally:
                walker.seed = None

        with ThreadPoolExecutor(2) as pool, self._explaining(0):
            for number in range(1, ROUNDS + 1):
                self.calls += 2
                one, other = pool.map(
                    step, (self._walker_in_use(), twin), (2 * number, 2 * number + 1)
                )
                if one != other or one == last:
                    return False
                last = one
                time.sleep(1.05 - time.time() % 1)
        return True


# Finding the numbers in a restart file that rounding may hold still.
#
# A number that moves by much more than its last digit in each step gets only a little more noise.
# One that moves by less loses its whole change. Those are found in text, and in single precision.

_LARGEST = 2**24
"""A larger file is not read."""
_STILL = 3
"""A number hardly moves if it does so by no more than this many of its last digits."""
_FEWEST_DIGITS, _ALL_DIGITS = 4, 15

_TEXT = string.printable.encode()
_NUMBER = re.compile(rb"(?<![\w.])([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([-+]?\d{1,3}))?(?![\w.])")

Nudged = tuple[bytes, str] | None
"""A file's new content and one of the numbers that were changed, if there were any."""


def nudge(
    along: Sequence[str], across: Sequence[str], target: str, units: int, is_alternating: bool
) -> str | None:
    """Copy a state with its still numbers moved by some `units` of their last digit.

    Returns one of them, or None, with no copy, if there are none.

    Args:
        along: The states of one path. The first is copied.
        across: States from one step, on different seeds.
        is_alternating: Whether to move every other one down, so that differences change too.
    """
    example, pattern = None, (units, -units) if is_alternating else (units,)
    for file in state_files.files_in(along[0]):
        inner = file[len(along[0]) :]
        paths = [Path(each + inner) for each in (*along, *across)]
        if all(each.is_file() and each.stat().st_size < _LARGEST for each in paths):
            contents = [each.read_bytes() for each in paths]
            whole = b"".join(contents)
            change = _in_text if len(whole.translate(None, _TEXT)) < len(whole) / 20 else _in_floats
            if found := change(contents, len(along), pattern):
                if not os.path.lexists(target):
                    state_files.copy(along[0], target)
                Path(target + inner).write_bytes(found[0])
                example = found[1]
    return example


def _in_text(contents: list[bytes], steps: int, pattern: tuple[int, ...]) -> Nudged:
    rows = [list(_NUMBER.finditer(each)) for each in contents]
    if len({len(row) for row in rows}) > 1 or not rows[0]:
        return None
    shape = len(rows), len(rows[0])
    parts = [(Decimal(each[1].decode()), int(each[2] or 0)) for row in rows for each in row]
    values = np.reshape([float(digits.scaleb(power)) for digits, power in parts], shape)
    lengths = np.reshape([len(digits.as_tuple().digits) for digits, _ in parts], shape)
    lasts = np.reshape([int(digits.as_tuple().exponent) + power for digits, power in parts], shape)
    leads = (lasts + lengths - 1)[0]
    is_noisy = np.ptp(values[steps:], axis=0) > 0
    # The writer has a count of digits, as with %g, or of decimals, as with %f.
    counts = lengths.max(axis=0)[is_noisy]
    is_fixed = (np.ptp(lasts, axis=0) == 0) & (lasts[0] < -1)
    if len(counts := counts[counts >= _FEWEST_DIGITS]):
        if counts.min() >= _ALL_DIGITS:
            return None
        places = np.minimum(lasts.min(axis=0), leads - counts.min() + 1)
    elif (is_fixed & is_noisy).any():
        places = np.where(is_fixed, lasts[0], -300)
    else:
        return None
    changes = np.median(np.abs(np.diff(values[:steps], axis=0)), axis=0)
    has_point = np.reshape([b"." in each[1] for row in rows for each in row], shape).any(axis=0)
    still = np.flatnonzero((changes <= _STILL * 10.0**places) & has_point & (places > -300))
    if len(still) < len(pattern):
        return None
    pieces, end = [], 0
    for number, column in enumerate(still):
        (digits, power), found = parts[column], rows[0][column]
        moved = digits + Decimal(pattern[number % len(pattern)]).scaleb(int(places[column]) - power)
        pieces += [contents[0][end : found.start(1)], format(moved, "f").encode()]
        end = found.end(1)
    largest = still[places[still].argmax()]
    return b"".join([*pieces, contents[0][end:]]), rows[0][largest][0].decode()


def _in_floats(contents: list[bytes], steps: int, pattern: tuple[int, ...]) -> Nudged:
    """The halves of a double are told from floats by their wild sizes."""
    if len({len(each) for each in contents}) > 1:
        return None
    count = len(contents[0]) // 4
    letters = np.frombuffer(contents[0], np.uint8, 4 * count).reshape(count, 4)
    is_text = ((letters >= 32) & (letters < 127) | (letters == 0)).all(axis=1) & (
        letters[:, 0] > 64
    )
    for order in "<>":
        words = np.array([np.frombuffer(each, f"{order}i4", count) for each in contents])
        with np.errstate(invalid="ignore"):
            sizes = np.abs(words.astype("i4").view("f4"))
            is_float = (sizes > 1e-12) & (sizes < 1e12)
        is_noisy = (words[steps:] != words[steps]).any(axis=0)
        if is_noisy.any() and (is_float | (words == 0))[:, is_noisy].all():
            changes = np.median(np.abs(np.diff(words[:steps].astype(float), axis=0)), axis=0)
            still = np.flatnonzero((changes <= _STILL) & is_float[0] & ~is_text)
            if len(still) >= len(pattern):
                moved = words[0].astype(f"{order}i4")
                moved[still] += np.resize(pattern, len(still)).astype("i4")
                example = f"{sizes[0, still].max():.7g}, in single precision,"
                return moved.tobytes() + contents[0][4 * count :], example
    return None
