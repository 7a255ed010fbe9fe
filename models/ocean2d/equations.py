"""The equations in latitude and depth: the shared ones, and convective adjustment."""

from collections.abc import Iterator

import numpy as np

from tams_hpc import Term, jit

from ..ocean.basin import Basin
from ..ocean.equations import TRACERS, Equations, Neighbours, Offset, exchange

FIELDS = ("v", "w", "p", "T", "S")
_V, _W, _P, _T, _S = range(len(FIELDS))


class Equations2D(Equations):
    """Arrays are indexed [latitude, level]."""

    fields = FIELDS
    HERE, NORTH, SOUTH, UP, DOWN = (0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)

    def __init__(self, basin: Basin, rows: slice) -> None:
        super().__init__(basin, rows)
        self._outflows = tuple(np.ravel(face.outflow) for face in self._faces)

    def add_advection(self, padded: np.ndarray, out: np.ndarray) -> None:
        _add_advection(padded, *self._outflows, out)

    def convection(self, at: Neighbours) -> dict[str, np.ndarray]:
        """What each tracer gains by convective adjustment."""
        gains = {tracer: np.zeros_like(at(tracer)) for tracer in TRACERS}
        for _, steps, rate, _ in self._convective_faces(at):
            for tracer in TRACERS:
                gains[tracer] += rate * steps[tracer]
        return gains

    def convection_derivative(self, at: Neighbours) -> Iterator[Term]:
        for beyond, steps, rate, slope in self._convective_faces(at):
            for tracer in TRACERS:
                yield from exchange(tracer, beyond, rate)
                for cause, weight in self._basin.instability.items():
                    yield Term(tracer, cause, beyond, slope * weight * steps[tracer])
                    yield Term(tracer, cause, self.HERE, -slope * weight * steps[tracer])

    def _convective_faces(
        self, at: Neighbours
    ) -> Iterator[tuple[Offset, dict[str, np.ndarray], np.ndarray, np.ndarray]]:
        """The upper and the lower face: the cell beyond it, each tracer's step to that cell,
        the rate of exchange, and its derivative by the step in density.

        The rate is proportional to max(tanh x³, 0), with x = (∂ρ/∂z) / `convective_gradient`.
        """
        weights = self._basin.instability
        faces = (self.UP, 1, self._below_top), (self.DOWN, -1, self._above_bottom)
        for beyond, sign, is_open in faces:
            steps = {tracer: is_open * (at(tracer, *beyond) - at(tracer)) for tracer in TRACERS}
            x = np.clip(sign * (weights["T"] * steps["T"] + weights["S"] * steps["S"]), 0.0, 10.0)
            switch, full = np.tanh(x * x * x), self._basin.mixing_convective
            yield beyond, steps, full * switch, sign * full * 3 * x**2 * (1 - switch**2)


@jit
def _add_advection(
    x: np.ndarray,
    north: np.ndarray,
    south: np.ndarray,
    up: np.ndarray,
    down: np.ndarray,
    out: np.ndarray,
) -> None:
    """Minus the divergence of the flux, with the tracers averaged to the faces."""
    gain = out.reshape(len(north), len(up), len(FIELDS))
    for j in range(len(north)):
        here, northern, southern = x[j + 1], x[j + 2], x[j]
        for k in range(len(up)):
            to_north, to_south = north[j] * here[k + 1, _V], south[j] * southern[k + 1, _V]
            to_above, to_below = up[k] * here[k + 1, _W], down[k] * here[k, _W]
            for tracer in range(_T, _S + 1):
                value = here[k + 1, tracer]
                gain[j, k, tracer] -= 0.5 * (
                    to_north * (value + northern[k + 1, tracer])
                    + to_south * (value + southern[k + 1, tracer])
                    + to_above * (value + here[k + 2, tracer])
                    + to_below * (value + here[k, tracer])
                )
