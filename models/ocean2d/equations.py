"""The ocean's discrete equations on one rank's cells.

Arrays are indexed [latitude, level]. A cell holds T, S and p at its centre, v on its northern
face and w on its upper face. Each equation sits in the row of an unknown that it contains, which
leaves zeros on the diagonal only in the top cells:

    row   below the top level                     in the top level
    v     momentum (v = 0 at the northern wall)   the same
    w     continuity                              w = 0
    p     hydrostatic balance                     continuity (p = 0 in the southern corner)
    T, S  advection and diffusion                 the same, with the surface forcing

The continuity equations sum to zero, so the one that gives way to fixing p still holds.
"""

from collections.abc import Callable, Iterator

import numpy as np

from tams_hpc import Term, jit

from .basin import V_UNIT, W_UNIT, Basin
from .parameters import YEAR

FIELDS = ("v", "w", "p", "T", "S")
TRACERS = ("T", "S")
_V, _W, _P, _T, _S = range(len(FIELDS))
HERE, NORTH, SOUTH, UP, DOWN = (0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)

Neighbours = Callable[..., np.ndarray]


class Equations:
    """F(x) = linear terms + advection + convection + forcing, on the latitudes `rows`."""

    def __init__(self, basin: Basin, rows: slice) -> None:
        self._basin, self._rows = basin, rows
        ny, nz = basin.parameters.ny, basin.parameters.nz
        self.top = (np.arange(nz) == nz - 1) * 1.0
        self._below_top, self._above_bottom = 1 - self.top, (np.arange(nz) > 0) * 1.0
        self._wall = self.column(np.arange(ny) == ny - 1)
        self._corner = self.column(np.arange(ny) == 0) * self.top

        # For each face: the cell beyond it, the velocity on it and the cell that holds that
        # velocity, and the share of the cell's volume that a unit of it carries out per year.
        across = YEAR * V_UNIT / (basin.dy * basin.cos)
        upward = YEAR * W_UNIT / basin.dz
        self._faces = (
            (NORTH, "v", HERE, self.column(across * basin.face_cos[1:])),
            (SOUTH, "v", SOUTH, -self.column(across * basin.face_cos[:-1])),
            (UP, "w", HERE, upward * self._below_top),
            (DOWN, "w", DOWN, -upward * self._above_bottom),
        )
        self._upward = upward
        self._outflows = tuple(np.ravel(outflow) for *_, outflow in self._faces)

    def column(self, profile: np.ndarray) -> np.ndarray:
        """This rank's part of a profile in latitude, shaped to broadcast over the levels."""
        return profile[self._rows, np.newaxis].astype(float)

    def forcing(self) -> dict[str, np.ndarray]:
        return {
            "T": self.column(self._basin.heating) * self.top,
            "S": self.column(self._basin.salting) * self.top,
        }

    def linear_terms(self) -> list[Term]:
        return [*self._momentum(), *self._continuity(), *self._hydrostatics(), *self._mixing()]

    def add_advection(self, padded: np.ndarray, out: np.ndarray) -> None:
        """Add it to this rank's part of F, given the state as `Grid.padded` has it."""
        _add_advection(padded, *self._outflows, out)

    def advection_derivative(self, at: Neighbours) -> Iterator[Term]:
        for tracer in TRACERS:
            for beyond, velocity, holder, outflow in self._faces:
                carried = -outflow / 2 * at(velocity, *holder)
                yield Term(tracer, tracer, HERE, carried)
                yield Term(tracer, tracer, beyond, carried)
                on_face = (at(tracer) + at(tracer, *beyond)) / 2
                yield Term(tracer, velocity, holder, -outflow * on_face)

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
                yield from _exchange(tracer, beyond, rate)
                for cause, weight in self._basin.instability.items():
                    yield Term(tracer, cause, beyond, slope * weight * steps[tracer])
                    yield Term(tracer, cause, HERE, -slope * weight * steps[tracer])

    def _convective_faces(
        self, at: Neighbours
    ) -> Iterator[tuple[tuple[int, int], dict[str, np.ndarray], np.ndarray, np.ndarray]]:
        """For the upper and the lower face: the cell beyond it, each tracer's step to that cell,
        the rate of exchange, and its derivative by the step in density.

        The rate is proportional to max(tanh x³, 0), with x = (∂ρ/∂z) / `convective_gradient`.
        """
        weights = self._basin.instability
        for beyond, sign, is_open in (UP, 1, self._below_top), (DOWN, -1, self._above_bottom):
            steps = {tracer: is_open * (at(tracer, *beyond) - at(tracer)) for tracer in TRACERS}
            x = np.clip(sign * (weights["T"] * steps["T"] + weights["S"] * steps["S"]), 0.0, 10.0)
            switch, full = np.tanh(x * x * x), self._basin.mixing_convective
            yield beyond, steps, full * switch, sign * full * 3 * x**2 * (1 - switch**2)

    def _momentum(self) -> Iterator[Term]:
        basin, inner = self._basin, 1 - self._wall
        for offset, weights in zip((SOUTH, HERE, NORTH), basin.friction(), strict=True):
            yield Term("v", "v", offset, self.column(np.append(weights, 0.0)))
        yield from _exchange("v", UP, inner * basin.vertical_friction * self._below_top)
        yield from _exchange("v", DOWN, inner * basin.vertical_friction * self._above_bottom)
        yield Term("v", "p", NORTH, -inner * basin.pressure_force)
        yield Term("v", "p", HERE, inner * basin.pressure_force)
        yield Term("v", "v", HERE, -self._wall)

    def _continuity(self) -> Iterator[Term]:
        for row, cells in ("w", self._below_top), ("p", self.top - self._corner):
            for _, velocity, holder, outflow in self._faces:
                yield Term(row, velocity, holder, -cells * outflow / self._upward)
        yield Term("w", "w", HERE, -self.top)
        yield Term("p", "p", HERE, -self._corner)

    def _hydrostatics(self) -> Iterator[Term]:
        yield from _exchange("p", UP, self._below_top)
        for tracer, rise in self._basin.buoyancy.items():
            for offset in HERE, UP:
                yield Term("p", tracer, offset, -self._below_top * rise / 2)

    def _mixing(self) -> Iterator[Term]:
        basin = self._basin
        for tracer in TRACERS:
            yield from _exchange(tracer, NORTH, self.column(basin.mixing_north))
            yield from _exchange(tracer, SOUTH, self.column(basin.mixing_south))
            yield from _exchange(tracer, UP, basin.mixing_vertical * self._below_top)
            yield from _exchange(tracer, DOWN, basin.mixing_vertical * self._above_bottom)
        yield Term("T", "T", HERE, -basin.relaxation * self.top)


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


def _exchange(field: str, offset: tuple[int, int], rate: np.ndarray) -> tuple[Term, Term]:
    """rate · (the field at `offset` - the field here)."""
    return Term(field, field, offset, rate), Term(field, field, HERE, -rate)
