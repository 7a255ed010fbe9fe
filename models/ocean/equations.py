"""The discrete equations that both oceans have, on one rank's cells.

Arrays have latitude as their first axis and the level as their last. A cell holds T, S and p at
its centre, v on its northern face and w on its upper face. Each equation sits in the row of an
unknown that it contains, which leaves zeros on the diagonal only in the top cells:

    row   below the top level                     in the top level
    v     momentum (v = 0 at the northern wall)   the same
    w     continuity                              w = 0
    p     hydrostatic balance                     continuity (p = 0 in the first column)
    T, S  advection and diffusion                 the same, with the surface forcing

The continuity equations sum to zero, so the one that gives way to fixing p still holds.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from tams_hpc import Term

from .basin import V_UNIT, W_UNIT, Basin
from .parameters import YEAR

TRACERS = ("T", "S")

Offset = tuple[int, ...]
Neighbours = Callable[..., np.ndarray]


class Face(NamedTuple):
    """One side of every cell.

    Attributes:
        beyond: The cell on the other side.
        velocity: The field that carries water through it.
        holder: The cell that holds that velocity.
        outflow: The share of the cell's volume that a unit of it carries out per year.
    """

    beyond: Offset
    velocity: str
    holder: Offset
    outflow: np.ndarray


class Equations(ABC):
    """F(x) = linear terms + advection + forcing, on the latitudes `rows`.

    A subclass names its fields, and the offsets to the neighbouring cells.

    Attributes:
        top: One in the top level, and zero below.
        open_faces: For each horizontal velocity, zero on a wall and one elsewhere.
    """

    fields: ClassVar[tuple[str, ...]]
    HERE: ClassVar[Offset]
    NORTH: ClassVar[Offset]
    SOUTH: ClassVar[Offset]
    UP: ClassVar[Offset]
    DOWN: ClassVar[Offset]

    def __init__(self, basin: Basin, rows: slice) -> None:
        self._basin, self._rows = basin, rows
        ny, nz = basin.parameters.ny, basin.parameters.nz
        self.top = (np.arange(nz) == nz - 1) * 1.0
        self._below_top, self._above_bottom = 1 - self.top, (np.arange(nz) > 0) * 1.0
        self._wall = self.column(np.arange(ny) == ny - 1)
        self.open_faces = {"v": 1 - self._wall}
        self._corner = self.column(np.arange(ny) == 0) * self.top

        across = YEAR * V_UNIT / (basin.dy * basin.cos)
        self._upward = YEAR * W_UNIT / basin.dz
        self._faces = [
            Face(self.NORTH, "v", self.HERE, self.column(across * basin.face_cos[1:])),
            Face(self.SOUTH, "v", self.SOUTH, -self.column(across * basin.face_cos[:-1])),
            Face(self.UP, "w", self.HERE, self._upward * self._below_top),
            Face(self.DOWN, "w", self.DOWN, -self._upward * self._above_bottom),
        ]

    def column(self, profile: np.ndarray) -> np.ndarray:
        """This rank's part of a profile in latitude, shaped to broadcast over the other axes."""
        return profile[self._rows].astype(float).reshape(-1, *(1 for _ in self.HERE[1:]))

    def forcing(self) -> dict[str, np.ndarray]:
        return {
            "T": self.column(self._basin.heating) * self.top,
            "S": self.column(self._basin.salting) * self.top,
        }

    def linear_terms(self) -> list[Term]:
        flow = *self.momentum(), *self._vertical_friction(), *self._continuity()
        return [*flow, *self._hydrostatics(), *self._mixing()]

    @abstractmethod
    def add_advection(self, padded: np.ndarray, out: np.ndarray) -> None:
        """Add it to this rank's part of F, given the state as `Grid.padded` has it."""

    def advection_derivative(self, at: Neighbours) -> Iterator[Term]:
        for tracer in TRACERS:
            for beyond, velocity, holder, outflow in self._faces:
                carried = -outflow / 2 * at(velocity, *holder)
                yield Term(tracer, tracer, self.HERE, carried)
                yield Term(tracer, tracer, beyond, carried)
                on_face = (at(tracer) + at(tracer, *beyond)) / 2
                yield Term(tracer, velocity, holder, -outflow * on_face)

    def momentum(self) -> Iterator[Term]:
        """The forces within one level, in units of A_H / dy² times a velocity."""
        basin, inner = self._basin, 1 - self._wall
        along = self.SOUTH, self.HERE, self.NORTH
        for offset, weights in zip(along, basin.friction(), strict=True):
            yield Term("v", "v", offset, self.column(np.append(weights, 0.0)))
        yield Term("v", "p", self.NORTH, -inner * basin.pressure_force)
        yield Term("v", "p", self.HERE, inner * basin.pressure_force)
        yield Term("v", "v", self.HERE, -self._wall)

    def _vertical_friction(self) -> Iterator[Term]:
        for velocity, is_open in self.open_faces.items():
            rate = is_open * self._basin.vertical_friction
            yield from exchange(velocity, self.UP, rate * self._below_top)
            yield from exchange(velocity, self.DOWN, rate * self._above_bottom)

    def _continuity(self) -> Iterator[Term]:
        for row, cells in ("w", self._below_top), ("p", self.top - self._corner):
            for _, velocity, holder, outflow in self._faces:
                yield Term(row, velocity, holder, -cells * outflow / self._upward)
        yield Term("w", "w", self.HERE, -self.top)
        yield Term("p", "p", self.HERE, -self._corner)

    def _hydrostatics(self) -> Iterator[Term]:
        yield from exchange("p", self.UP, self._below_top)
        for tracer, rise in self._basin.buoyancy.items():
            for offset in self.HERE, self.UP:
                yield Term("p", tracer, offset, -self._below_top * rise / 2)

    def _mixing(self) -> Iterator[Term]:
        basin = self._basin
        for tracer in TRACERS:
            yield from exchange(tracer, self.NORTH, self.column(basin.mixing_north))
            yield from exchange(tracer, self.SOUTH, self.column(basin.mixing_south))
            yield from exchange(tracer, self.UP, basin.mixing_vertical * self._below_top)
            yield from exchange(tracer, self.DOWN, basin.mixing_vertical * self._above_bottom)
        yield Term("T", "T", self.HERE, -basin.relaxation * self.top)


def exchange(field: str, offset: Offset, rate: np.ndarray) -> tuple[Term, Term]:
    """rate · (the field at `offset` - the field here)."""
    return Term(field, field, offset, rate), Term(field, field, (0,) * len(offset), -rate)
