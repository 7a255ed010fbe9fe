"""How large each of a model's unknowns is, in the units that its author chose.

An unknown's size is how far it varies: between the steady states, under its own noise, or because
other unknowns push it. Every rule here changes with the units just as the unknown itself does.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..bindings import Mat, Vec
from ..linalg.layout import natural_numbers, pattern
from ..linalg.linear import local_rows, residual
from ..model.contract import Model, set_sizes
from ..model.land import Land

_MOST_APART = 2000
"""The most unknowns that get sizes of their own. With more, those of one field share a size."""
_SMALLEST, _LARGEST = 1e-3, 1e4
"""An unknown is of order one if its size lies between these, and is not far below its value."""
_SAME_UNITS = 0.02, 50.0
"""The range of factors by which one unknown may move another, if they are to share a unit."""
_NEGLIGIBLE = 1e-3
"""An unknown that varies this much less than the others would make it has merely not moved yet."""
_MOST_PASSES = 4


class Sizes(NamedTuple):
    """A number for each unknown or, in a large model, for each field; the same on every rank.

    Attributes:
        rounded: One for an unknown of order one, and else a power of two, so that dividing by it
            changes no digit.
    """

    measured: np.ndarray
    rounded: np.ndarray


def groups_of(model: Model) -> np.ndarray:
    """The entry of the sizes that belongs to each of this rank's unknowns. Collective."""
    numbers = natural_numbers(model)
    is_small = model.comm.allreduce(len(numbers)) <= _MOST_APART
    return numbers if is_small else numbers % model.dm.getDof()


def measure_sizes(
    model: Model,
    states: Sequence[Vec],
    horizon: float | None = None,
    least_share: float = 1e-5,
    later: Iterable[tuple[Any, float]] = (),
) -> Sizes:
    """The sizes near `states`. Collective.

    Args:
        states: The start, and any other steady states.
        horizon: How long the noise acts, if that is known.
        least_share: An unknown that varies little about a large value, as a temperature in kelvin
            does, gets the size of its variation, but at least this share of that value. It keeps
            tolerances above the rounding errors.
        later: The `System` at some later times, with those times, if it changes. Its force and
            its noise at the start count too.
    """
    if model.is_order_one:
        return Sizes(np.ones(1), np.ones(1))
    survey = _Survey(model, states, horizon)
    for system, time in later:
        survey.include(system, time)
    variation = survey.moved
    sizes = np.where(survey.magnitude > 0, 1e-6 * survey.magnitude, 1.0)
    with np.errstate(all="ignore"):
        for number in range(_MOST_PASSES):
            # Slopes depend on where they are taken and, for an SDE, on the difference steps.
            before, earlier = sizes, variation
            variation = survey.variation(earlier, sizes)
            if number > 1:
                variation = np.where(earlier > 0, np.sqrt(variation * earlier), variation)
            sizes = survey.sizes(variation, least_share)
            is_as_expected = (abs(np.log10(sizes / survey.magnitude)) < 2).all()
            if is_as_expected or (number and (abs(np.log2(sizes / before)) < 2).all()):
                break
    largest = np.maximum(sizes, survey.magnitude)
    is_ordinary = (sizes >= _SMALLEST * np.maximum(largest, 1.0)) & (largest <= _LARGEST)
    return Sizes(sizes, np.where(is_ordinary, 1.0, power_of_two(sizes)))


def power_of_two(values: np.ndarray | float) -> np.ndarray:
    """The nearest ones, for positive values."""
    return np.asarray(np.exp2(np.round(np.log2(values))))


class _Survey:
    """What the states and the equations show. Arrays have an entry for each group of unknowns."""

    def __init__(self, model: Model, states: Sequence[Vec], horizon: float | None) -> None:
        self._model, self._start, self._horizon = model, states[0], horizon
        self._parts, self._groups = model._parts, groups_of(model)
        self._count = max(model.comm.allgather(int(self._groups.max(initial=0)))) + 1
        values = np.array([state.array_r for state in states])
        self.magnitude = self._largest(abs(values).max(axis=0))
        self.moved = self._largest(abs(values - values[0]).max(axis=0))
        self._mass = self._largest(abs(model.mass().getDiagonal().array_r))
        self._force = self._noise = self._later_noise = np.zeros(self._count)
        # A model may refuse a state that no path visits. Only on one rank can that be passed over.
        self._refusals = suppress(*(Exception,) if model.comm.size == 1 else ())
        with self._refusals:
            self._force = self._largest(abs(residual(model, states[0]).array_r))
        self._slopes = scipy.sparse.csr_matrix((self._count, self._count))
        self._is_driven = self.moved > 0

    def include(self, system: Any, time: float) -> None:
        """Take in how hard the model pushes the start at another time."""
        with self._refusals:
            force = self._largest(abs(system.drift(self._start, time).array_r))
            self._force = np.maximum(self._force, force)
            noise = self._strength(system.noise(self._start, time))
            self._later_noise = np.maximum(self._later_noise, noise)

    def variation(self, guess: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """How far each unknown varies, by the equations a little way from the start."""
        probe = self._start.copy()
        probe.array[:] += 0.01 * guess[self._groups] * pattern(self._model, 0).array_r
        with self._refusals:
            self._noise = np.maximum(self._strength(self._model.noise(probe)), self._later_noise)
            self._slopes = self._grouped_slopes(probe, sizes)
        damping = self._damping()
        spread = _finite(self._noise / np.sqrt(2 * self._mass * damping))
        own = np.max([self.moved, spread, _finite(self._force / damping)], axis=0)
        variation = _spread_out(own, self._gains(damping))
        self._is_driven = (variation > 1e-12 * self.magnitude) | (spread > 0)
        return np.where(self._is_driven, variation, 0.0)

    def sizes(self, variation: np.ndarray, least_share: float) -> np.ndarray:
        sizes = np.maximum(variation, np.where(self._is_driven, least_share, 1.0) * self.magnitude)
        if self._parts is None:
            felt = self._felt_at(variation)
            is_free = ~self._is_driven | (self._slopes.diagonal() + self._mass == 0)
            sizes = np.where(is_free & (sizes < _NEGLIGIBLE**2 * felt), felt, sizes)
        sizes = np.where(sizes > 0, sizes, 1.0)
        if self._parts is not None and self._count == self._start.getSize():
            for unknown in np.flatnonzero(~self._is_driven):
                found = self._parts.linear_size(self._start.array_r, unknown, sizes[unknown])
                sizes[unknown] = found
        return sizes

    def _strength(self, noise: Mat) -> np.ndarray:
        squares = local_rows(noise).power(2).sum(axis=1)
        return self._largest(np.sqrt(np.asarray(squares).ravel()))

    def _largest(self, values: np.ndarray) -> np.ndarray:
        mine = np.zeros(self._count)
        np.maximum.at(mine, self._groups, _finite(values))
        return np.asarray(np.max(self._model.comm.allgather(mine), axis=0))

    def _grouped_slopes(self, state: Vec, sizes: np.ndarray) -> scipy.sparse.csr_matrix:
        """The largest magnitude in each block of the Jacobian."""
        comm, count = self._model.comm, self._count
        if self._parts is not None:
            if count < state.getSize():  # its dense Jacobian might not fit
                return self._slopes
            return scipy.sparse.csr_matrix(_finite(abs(self._parts.slopes(state.array_r, sizes))))
        set_sizes(self._model.dm, sizes[self._groups])
        rows = local_rows(self._model.jacobian(state))
        rows.data = _finite(abs(rows.data))
        if land := Land.of(self._model.dm):  # whose equations have no unit
            rows.data *= np.repeat(land.is_wet(rows.shape[0]), np.diff(rows.indptr))
        if count == state.getSize():
            order = np.argsort(np.concatenate(comm.allgather(self._groups)))
            return scipy.sparse.vstack(comm.allgather(rows), format="csr")[order][:, order]
        blocks, entries = np.zeros((count, count)), rows.tocoo()
        np.maximum.at(blocks, (self._groups[entries.row], entries.col % count), entries.data)
        return scipy.sparse.csr_matrix(np.max(comm.allgather(blocks), axis=0))

    def _damping(self) -> np.ndarray:
        """How strongly each unknown is pulled back; as if within the horizon, at the least."""
        diagonal = self._slopes.diagonal()
        if self._horizon is not None:
            return np.asarray(np.maximum(diagonal, self._mass / self._horizon))
        rates = _finite(diagonal / self._mass)
        slowest = rates[rates > 0].min() if rates.any() else 1.0
        return np.where(diagonal > 0, diagonal, slowest * self._mass)

    def _gains(self, damping: np.ndarray) -> scipy.sparse.csr_matrix:
        """How far the unknown of each row moves for a unit of that of each column."""
        others = self._slopes - scipy.sparse.diags(self._slopes.diagonal())
        gains = (scipy.sparse.diags(_finite(1 / damping)) @ others).tocsr()
        gains.eliminate_zeros()
        # Two unknowns that drive each other oscillate; they do not amplify each other for ever.
        entries = gains.tocoo()
        back = np.asarray(gains[entries.col, entries.row]).ravel() if gains.nnz else 0.0
        gains.data /= np.maximum(1.0, np.sqrt(gains.data * back))
        return gains

    def _felt_at(self, variation: np.ndarray) -> np.ndarray:
        """The size at which each unknown matters to some equation, as a pressure does."""
        return _finite(1 / (self._slopes.T @ _finite(1 / (self._slopes @ variation))))


def _spread_out(own: np.ndarray, gains: scipy.sparse.csr_matrix) -> np.ndarray:
    """`own`, raised for the unknowns that the others would move far more.

    Within one unit a variation is passed on undiminished, because a front may carry it to cells
    that the linearized equations hardly reach.
    """
    is_same = (gains.data >= _SAME_UNITS[0]) & (gains.data <= _SAME_UNITS[1])
    factors, rows = np.where(is_same, 1.0, gains.data), gains.tocoo().row
    variation, reach, is_raised = own.copy(), own.copy(), np.zeros(len(own), bool)
    for _ in range(len(own)):
        pushed = np.zeros(len(own))
        np.maximum.at(pushed, rows, is_same * reach[gains.indices])
        carried = np.maximum(reach, pushed)
        np.maximum.at(pushed, rows, factors * variation[gains.indices])
        raised = ~is_raised & (variation < _NEGLIGIBLE * pushed)
        variation[raised], is_raised = pushed[raised], is_raised | raised
        if not raised.any() and (carried <= 2 * reach).all():
            break
        reach = np.maximum(carried, variation)
    return np.where(variation < _NEGLIGIBLE * reach, reach, variation)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)
