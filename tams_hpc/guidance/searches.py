"""The tools with which a parameter point's routes to B are found, and their stored form."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..config.limits import require_room_for_path
from ..errors import InputError
from ..linalg.layout import from_pieces
from ..problem.cache import Artifact
from ..problem.equations import Setup
from ..problem.fast_paths import fastest
from ..problem.loud import NOISE
from ..problem.starts import one_start, start_of, start_size
from ..scores.coordinate import coordinate_gradient
from ..scores.user import on_vector
from ..stepping.stepper import Stepper
from .adjoint import difference_gradient
from .forced import ForcedPaths
from .search import Gradient, Instanton, InstantonSearch


def searcher(setup: Setup) -> Setup:
    """The set-up on which routes are found. For an engine in a basis, that is the fastest."""
    return fastest(setup) if setup.settings.in_basis else setup


def spread(setup: Setup, whole: PETSc.Vec) -> PETSc.Vec:
    """The set-up's own vector in place of one that is whole on each rank."""
    vector = from_pieces(setup.model, [(0, whole.array_r)])
    whole.destroy()
    return vector


def forced_paths(setup: Setup, stepper: Stepper, with_start: bool = False) -> ForcedPaths:
    """The paths of `stepper` toward the job's event: from A, or from a start that noise drives."""
    ends = setup.runner(stepper), setup.states["A"], setup.settings.last_step
    if not (size := start_size(setup) if with_start else 0):
        return ForcedPaths(*ends)
    return ForcedPaths(*ends, partial(one_start, start_of(setup, stepper), NOISE, 0), size)


def instanton_search(setup: Setup, paths: ForcedPaths | None = None) -> InstantonSearch:
    setup.require_true_jacobian()
    paths = paths or forced_paths(setup, setup.full_stepper())
    require_room_for_path(paths.last_step, paths.stepper.noise_size)
    return InstantonSearch(paths, setup.states, _coordinate_slope(setup), setup.say, setup.journal)


def as_stored(routes: Sequence[Instanton], **values: Any) -> Artifact:
    found = Artifact(values={"alignments": [route.alignment for route in routes], **values})
    for i, route in enumerate(routes):
        found.values.update({f"noise_{i}": route.noise, f"steps_{i}": route.steps})
        found.values.update({f"window_{i}": route.window, f"gain_{i}": route.gain})
        found.vectors.update({f"states_{i}": route.states})
        found.vectors.update({f"sensitivities_{i}": route.sensitivities})
        found.vectors.update({f"calm_{i}": route.calm} if route.calm else {})
    return found


def routes_in(stored: Artifact) -> list[Instanton]:
    """The inverse of `as_stored`."""
    values, vectors = stored.values, stored.vectors
    return [
        Instanton(
            values[f"noise_{i}"],
            values[f"steps_{i}"],
            vectors[f"states_{i}"],
            vectors[f"sensitivities_{i}"],
            float(alignment),
            **{
                name: values[key] for name in ("window", "gain") if (key := f"{name}_{i}") in values
            },
            calm=vectors.get(f"calm_{i}", []),
        )
        for i, alignment in enumerate(values["alignments"])
    ]


def _coordinate_slope(setup: Setup) -> Gradient:
    model, coordinate = setup.model, setup.model.coordinate
    if coordinate is None:
        ends = setup.states["A"], setup.states["B"]
        return lambda state, _: coordinate_gradient(model, *ends, setup.eta, state)

    evaluate = on_vector(model, coordinate)

    def value(n: int, state: PETSc.Vec) -> float:
        if not np.isfinite(found := evaluate(state, setup.scheme.clock.at(n))):
            raise InputError(
                "the reaction coordinate is not finite next to a state on the way to B, so it has "
                'no gradient there; make it smooth, or use [sampling] method = "tams" with score = '
                '"coordinate"'
            )
        return found

    return lambda state, n: difference_gradient(partial(value, n), state)
