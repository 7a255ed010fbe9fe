"""The horizontal flow of the vertical modes other than the depth mean, in time n log n.

With A the horizontal friction and the Coriolis force, the velocities y = (u, v) of a mode whose
vertical friction is s solve (A - s) y = r.

In a periodic basin that matrix, P, is the same at every longitude. A Fourier transform then leaves
one system of five diagonals for each wave. Walls change P only along one meridian, where they
hold u at zero and brake v. Both amount to forces W z there, so y = P⁻¹(r - W z), and z follows from
a small dense system. This is the capacitance method of Buzbee, Dorr, George and Golub (1971).

Arrays are indexed [row, longitude or wave, mode]. Row 2j holds u at latitude j, and 2j + 1 holds v.
"""

from collections.abc import Iterable

import numpy as np
import scipy.fft

from tams_hpc import Term, jit

_REACH = 2
"""The diagonals on each side of the main one."""


class ModeSolver:
    """Solves for several modes at once, on the whole horizontal grid. Nothing is collective.

    Args:
        terms: A in the periodic basin, on all latitudes.
        frictions: s in each row and mode.
        braking: The friction of a wall on v at each latitude, or None if there are no walls.
        transposed: Whether to solve with the transposed matrices.
    """

    def __init__(
        self,
        terms: Iterable[Term],
        longitudes: int,
        frictions: np.ndarray,
        braking: np.ndarray | None,
        transposed: bool,
    ) -> None:
        rows, modes = frictions.shape
        phases = np.exp(2j * np.pi * scipy.fft.rfftfreq(longitudes))
        bands = np.repeat(_bands(terms, rows, phases, transposed)[..., np.newaxis], modes, axis=-1)
        bands[:, _REACH] -= frictions[:, np.newaxis]
        self._factors = _factored(bands).reshape(rows, 2 * _REACH + 1, -1)
        self._gains = None
        if braking is not None:
            # The waves of W: u lies on the wall, and v in the last cell and in the first.
            self._wall = np.tile([phases, 1 + phases], (rows // 2, 1))
            counts = np.where(2 * np.arange(len(phases)) % longitudes, 2, 1)
            self._reading = self._wall.conj() * counts / longitudes  # Wᵀ
            self._gains = self._capacitance(braking, modes)

    def __call__(self, forces: np.ndarray) -> np.ndarray:
        """y for these r. A u on the eastern wall comes out as zero."""
        waves = np.ascontiguousarray(scipy.fft.rfft(forces, axis=1))
        self._solve_periodic(waves)
        if self._gains is not None:
            strengths = (self._gains @ self._at_wall(waves).T[..., np.newaxis])[..., 0]
            waves -= self._response(strengths.T)
        return np.asarray(scipy.fft.irfft(waves, forces.shape[1], axis=1, overwrite_x=True))

    def _capacitance(self, braking: np.ndarray, modes: int) -> np.ndarray:
        """The matrices that give z from Wᵀ P⁻¹ r, one for each mode."""
        units = np.eye(2 * len(braking))
        responses = [self._at_wall(self._response(np.outer(z, np.ones(modes)))) for z in units]
        # In the rows of u, Wᵀy = 0. In those of v, z = -braking · Wᵀy.
        weights = np.diag(np.column_stack([np.ones_like(braking), -braking]).ravel())
        is_v = np.diag(np.arange(len(units)) % 2)
        return np.asarray(np.linalg.inv(is_v + weights @ np.transpose(responses)) @ weights)

    def _response(self, strengths: np.ndarray) -> np.ndarray:
        """The waves of P⁻¹ W z."""
        waves = np.multiply(self._wall[..., np.newaxis], strengths[:, np.newaxis], order="C")
        self._solve_periodic(waves)
        return np.asarray(waves)

    def _at_wall(self, waves: np.ndarray) -> np.ndarray:
        return np.asarray((self._reading[:, np.newaxis] @ waves)[:, 0].real)

    def _solve_periodic(self, waves: np.ndarray) -> None:
        _substitute(self._factors, waves.reshape(len(waves), -1))


def _bands(terms: Iterable[Term], rows: int, phases: np.ndarray, transposed: bool) -> np.ndarray:
    """The diagonals of each wave's matrix, indexed [row, column - row + 2, wave]."""
    bands = np.zeros((rows, 2 * _REACH + 1, len(phases)), complex)
    for row, column, (north, east, _), coefficient in terms:
        if column != "p":
            first = "uv".index(row)
            offset = 2 * north + "uv".index(column) - first
            by_latitude = np.multiply(np.ones((rows // 2, 1, 1)), coefficient)[:, :1, 0]
            bands[first::2, _REACH + offset] += by_latitude * phases**east
    plain = bands.copy()
    for offset in range(-_REACH, _REACH + 1):
        if transposed:
            bands[:, _REACH + offset] = np.roll(plain[:, _REACH - offset], -offset, axis=0).conj()
        columns = np.arange(rows) + offset
        bands[(columns < 0) | (columns >= rows), _REACH + offset] = 0.0
    return bands


def _factored(bands: np.ndarray) -> np.ndarray:
    """L and U in place, with the pivots inverted. Friction damps all flow, so none is zero."""
    for row, entries in enumerate(bands):
        entries[_REACH] = 1 / entries[_REACH]
        for down, below in enumerate(bands[row + 1 : row + 1 + _REACH], 1):
            first = _REACH - down
            below[first] *= entries[_REACH]
            below[first + 1 : first + 1 + _REACH] -= below[first] * entries[_REACH + 1 :]
    return bands


@jit
def _substitute(factors: np.ndarray, x: np.ndarray) -> None:
    """Solve with L and U in place. The factors of rows beyond the ends are zero."""
    last = len(x) - 1
    for row in range(1, last + 1):
        own, near, far, lu = x[row], x[row - 1], x[row - 2], factors[row]
        for n in range(len(own)):
            own[n] -= lu[1, n] * near[n] + lu[0, n] * far[n]
    for row in range(last, -1, -1):
        own, near, far, lu = x[row], x[(row + 1) % len(x)], x[(row + 2) % len(x)], factors[row]
        for n in range(len(own)):
            own[n] = (own[n] - lu[3, n] * near[n] - lu[4, n] * far[n]) * lu[2, n]
