"""A state's pictures, without holding a large state whole where that can be avoided."""

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..equilibria.nested import levels
from ..linalg.choice import size_of
from ..linalg.layout import MOST_WHOLE, gather, natural_piece
from ..linalg.resampling import interpolate, resampled
from ..model.contract import Model, field_pictures
from ..model.picture import Picture
from ..problem.equations import Setup
from ..results.thinning import evenly_spread
from ..system.system import to_own


class Painter:
    """Gives the pictures of states of `setup.model`. Every call is collective over its ranks.

    Args:
        whole: Whether to gather a state on every rank and draw all of it, however large it is.
    """

    def __init__(self, setup: Setup, whole: bool = False) -> None:
        self._setup, self._is_whole = setup, whole or size_of(setup.own).unknowns <= MOST_WHOLE

    def __call__(self, state: PETSc.Vec) -> dict[str, Picture]:
        own, state = self._setup.own, to_own(self._setup.model, state)
        try:
            if self._is_whole:
                return own.pictures(gather(own, state))
            if type(own).pictures is Model.pictures:
                return _of_fields(own, state)
            if size_of(coarse := self._coarse).unknowns <= MOST_WHOLE:
                return coarse.pictures(gather(coarse, interpolate(state, own, coarse)))
            return _on_first_rank(own, state)
        finally:
            state.destroy()

    @cached_property
    def _coarse(self) -> Model:
        return levels(self._setup.family, self._setup.own, MOST_WHOLE)[-1].model


def thinned(picture: Picture, most: int) -> Picture:
    """`picture` with about `most` values at most."""
    values, axes = np.asarray(picture.values, float), {}
    for n, (label, places) in enumerate(picture.axes.items()):
        kept = evenly_spread(len(places), int(most ** (1 / values.ndim)))
        values, axes[label] = values.take(kept, n), np.asarray(places)[kept]
    return Picture(values, axes)


def _of_fields(model: Model, state: PETSc.Vec) -> dict[str, Picture]:
    """The default pictures, from as few cells as they need."""
    sizes = model.dm.getSizes()[::-1]
    most = int((MOST_WHOLE / model.dm.getDof()) ** (1 / min(len(sizes), 2)))
    shape, box = [min(n, most) for n in sizes], [slice(None)] * len(sizes)
    if len(sizes) == 3:
        shape[0], box[0] = sizes[0], slice(sizes[0] // 2, sizes[0] // 2 + 1)
    return field_pictures(model.dm, resampled(model.dm, state, shape, box))


def _on_first_rank(model: Model, state: PETSc.Vec) -> dict[str, Picture]:
    """The model's own `pictures` take nothing less than the whole state."""
    pieces = model.comm.gather(natural_piece(model, state)[1])
    found: Any = None
    if pieces is not None:
        try:
            drawn = model.pictures(np.concatenate(pieces))
            found = {title: thinned(picture, MOST_WHOLE) for title, picture in drawn.items()}
        except Exception as error:
            found = error
    shared = model.comm.bcast(found)
    if isinstance(shared, Exception):
        raise found or shared
    return dict(shared)
