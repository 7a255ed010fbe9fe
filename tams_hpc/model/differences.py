"""Jacobians by finite differences: the lengths of the steps, and the sparsity."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse

from ..compiling.code_cache import jit
from ..errors import InputError

_CENTRAL_STEP = 6e-6
"""The cube root of the rounding error, which balances it against the error of the formula."""


def step_length(value: Any, size: Any) -> Any:
    """What a difference step is a share of, for an unknown of this size.

    A value far above the size is an offset, which must not stretch the step with it.
    """
    return np.maximum(np.maximum(size, np.minimum(abs(value), 100 * size)), 1e-6 * abs(value))


def central_steps(state: Any, sizes: Any) -> np.ndarray:
    """The step of a central difference in each unknown."""
    return _CENTRAL_STEP * np.asarray(step_length(state, sizes))


# Which entries of a function's Jacobian can differ from zero, and their values by colouring.
#
# Unknowns that share no equation get one *colour* and are nudged together (Curtis et al. 1974). So
# a field takes a dozen values of its drift, and not one for each cell.

Function = Callable[[np.ndarray], np.ndarray]

_REACHES = 0.01, -0.01, 1.0, -1.0
"""How far from the given states the pattern is looked for, in sizes. Far states flip switches."""
_FULLEST = 0.25
"""The largest ratio of colours to unknowns at which colouring gains enough."""
_MISFIT = 1e-3


class Sparsity:
    """A pattern that includes the diagonal.

    Attributes:
        pattern: In compressed rows, with sorted columns.
        colours: That of each unknown.
    """

    def __init__(self, entries: Any) -> None:
        marks = scipy.sparse.csr_matrix(entries) != 0
        self.pattern = (marks + scipy.sparse.eye(marks.shape[0], dtype=bool)).tocsr()
        self.pattern.sort_indices()
        starts, self._columns = self.pattern.indptr, self.pattern.indices
        self._rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        by_column = self.pattern.tocsc()
        arrays = starts, self._columns, by_column.indptr, by_column.indices
        self.colours = _coloured(*(each.astype(np.int64) for each in arrays))

    def differences(self, function: Function, state: np.ndarray, sizes: np.ndarray) -> Any:
        """The Jacobian by central differences."""
        steps = central_steps(state, sizes)
        ahead, behind = state + steps, state - steps
        changes = np.empty((self.colours.max() + 1, len(state)))
        for colour, change in enumerate(changes):
            nudged = self.colours == colour
            change[:] = function(np.where(nudged, ahead, state))
            change -= function(np.where(nudged, behind, state))
        values = changes[self.colours[self._columns], self._rows]
        return self._filled(values / (ahead - behind)[self._columns])

    def picked(self, jacobian: Any) -> Any:
        """The pattern's entries of a dense or a sparse Jacobian, its zeros included."""
        return self._filled(np.asarray(jacobian[self._rows, self._columns]).ravel())

    def misfit(self, function: Function, state: np.ndarray, sizes: np.ndarray) -> int | None:
        """A row whose slopes do not add up to that along a random direction, if there is one."""
        shares = np.random.default_rng(1).uniform(-1, 1, len(state))
        nudge = shares * central_steps(state, sizes)
        slopes = self.differences(function, state, sizes)
        ahead, behind = function(state + nudge), function(state - nudge)
        # A second difference shows the rows that have a kink here, or are all rounding.
        doubt = abs(ahead + behind - 2 * function(state)) + 1e-13 * abs(ahead)
        allowed = _MISFIT * (abs(slopes) @ central_steps(state, sizes)) + 10 * doubt
        rows = np.flatnonzero(abs((ahead - behind) / 2 - slopes @ nudge) > allowed)
        return int(rows[0]) if len(rows) else None

    def _filled(self, values: np.ndarray) -> Any:
        indices = self._columns, self.pattern.indptr
        return scipy.sparse.csr_matrix((values, *indices), self.pattern.shape)


def given_sparsity(
    entries: Any, function: Function, states: Sequence[np.ndarray], sizes: np.ndarray
) -> Sparsity:
    """The user's own pattern, after it has been checked near `states`."""
    sparsity = Sparsity(entries)
    for state in _probes(function, states, sizes):
        row = sparsity.misfit(function, state, sizes)
        if row is not None and row in _lacking(sparsity, function, state, sizes):
            raise InputError(
                f"the sparsity lacks an entry: row {row} of the drift depends on an unknown that "
                "it does not mark. Mend it, or leave it out to have it found"
            )
    return sparsity


def found_sparsity(
    function: Function, states: Sequence[np.ndarray], sizes: np.ndarray
) -> Sparsity | None:
    """What `function` shows at and about `states`; None if its Jacobian is too full to gain."""
    union = None
    for state in _probes(function, states, sizes):
        if union is None or union.misfit(function, state, sizes) is not None:
            if (entries := _entries(function, state, sizes)) is None:
                return None
            entries = Sparsity(entries).differences(function, state, sizes) != 0
            union = Sparsity(entries if union is None else entries + union.pattern)
    return union if union and union.colours.max() < _FULLEST * len(sizes) else None


def _probes(
    function: Function, states: Sequence[np.ndarray], sizes: np.ndarray
) -> Iterator[np.ndarray]:
    """Irregular states near and far, at which `function` is finite."""
    for centre in states:
        shares = np.random.default_rng(0).uniform(-1, 1, len(sizes))
        for reach in _REACHES:
            state, is_sound = centre + reach * shares * step_length(centre, sizes), False
            with suppress(Exception):  # it lies outside the model's domain
                is_sound = bool(np.isfinite(function(state)).all())
            if is_sound:
                yield state


def _lacking(
    sparsity: Sparsity, function: Function, state: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The rows that change while all the unknowns that they mark stay as they are."""
    value, found = function(state), np.zeros(len(state), bool)
    for moved in _groups(_groupings(len(state))[0]):
        is_changed = function(state + moved * central_steps(state, sizes)) != value
        found |= is_changed & ~(sparsity.pattern @ moved)
    return np.flatnonzero(found)


def _groupings(count: int) -> list[np.ndarray]:
    """Four ways to put the unknowns into √count groups. The first two tell any two apart."""
    width, numbers = math.isqrt(count - 1) + 1, np.arange(count)
    shuffled = (np.random.default_rng(seed).permutation(count) % width for seed in range(2))
    return [numbers // width, numbers % width, *shuffled]


def _groups(grouping: np.ndarray) -> Iterator[np.ndarray]:
    return (grouping == group for group in range(grouping.max() + 1))


def _entries(function: Function, state: np.ndarray, sizes: np.ndarray) -> Any:
    """A row may depend on an unknown only if it changes with each group that the unknown is in.

    That takes 4 √n values of `function`. None if most rows change with most groups.
    """
    value, nudges = function(state), central_steps(state, sizes)
    nudges = nudges * np.random.default_rng(2).uniform(1, 2, len(state))  # lest two cancel
    groupings, changed = _groupings(len(state)), []
    for grouping in groupings:
        rows = [function(state + moved * nudges) != value for moved in _groups(grouping)]
        changed.append(np.transpose(rows))
    if min(each.mean() for each in changed) > 0.9:
        return None
    columns, width = [], changed[1].shape[1]
    for high, low, *others in zip(*changed, strict=True):
        found = (width * high.nonzero()[0][:, np.newaxis] + low.nonzero()[0]).ravel()
        found = found[found < len(state)]
        columns.append(found[others[0][groupings[2][found]] & others[1][groupings[3][found]]])
    starts = np.cumsum([0, *map(len, columns)])
    marks = np.ones(starts[-1], bool), np.concatenate(columns), starts
    return scipy.sparse.csr_matrix(marks, (len(state), len(state)))


@jit
def _coloured(
    row_starts: np.ndarray, columns: np.ndarray, column_starts: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Give each unknown in turn the first colour that none of its equations has yet."""
    count = len(row_starts) - 1
    colours, barred_for = np.full(count, count), np.full(count + 1, -1)
    for unknown in range(count):
        for row in rows[column_starts[unknown] : column_starts[unknown + 1]]:
            for other in columns[row_starts[row] : row_starts[row + 1]]:
                barred_for[colours[other]] = unknown
        colour = 0
        while barred_for[colour] == unknown:
            colour += 1
        colours[unknown] = colour
    return colours
