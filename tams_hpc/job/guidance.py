"""The most likely path of a parameter point, and the sampling that it guides."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..model.sde import SDE
from ..results.artifacts import Artifact
from ..scores.adjoint import linearized_score
from ..scores.coordinate import coordinate_gradient
from ..scores.likely_path import Gradient, LikelyPath, PathSearch
from ..stepping.adjoint import MOST_DIFFERENCED, difference_gradient
from ..stepping.forced import ForcedPaths
from ..stepping.noise import Stream
from ..stepping.stepper import Observable, Stepper
from .setup import Setup

_SCATTER_STREAM = 2**61
"""The first of the realizations whose noise `tilted_states` uses."""

_POORLY_ALIGNED = 0.99


def likely_path(setup: Setup) -> LikelyPath:
    """The stored path, found first if need be. Collective over the model's ranks."""

    def compute() -> Artifact:
        search = path_search(setup)
        path = search.find()
        return Artifact(
            {"states": path.states, "sensitivities": path.sensitivities},
            {
                "noise": path.noise,
                "steps": path.steps,
                "alignment": path.alignment,
                "is_exact": search.adjoint.is_exact,
            },
        )

    event, scheme = setup.settings.event, setup.scheme
    stored = setup.artifact(
        "path", compute, event.horizon, event.level, scheme.step, scheme.theta, scheme.tolerance
    )
    values, vectors = stored.values, stored.vectors
    path = LikelyPath(
        values["noise"],
        values["steps"],
        vectors["states"],
        vectors["sensitivities"],
        float(values["alignment"]),
    )
    setup.notes += [note for note in _doubts(path, values["is_exact"]) if note not in setup.notes]
    return path


def path_search(setup: Setup) -> PathSearch:
    paths = _forced(setup, setup.full_stepper())
    return PathSearch(paths, setup.states, _coordinate_slope(setup), setup.say)


def adjoint_score(setup: Setup, stepper: Stepper) -> Observable | None:
    """None, which stands for the reaction coordinate, if the path needs no noise."""
    path = likely_path(setup)
    return linearized_score(stepper, path) if path.noise.any() else None


def importance_tilt(setup: Setup) -> np.ndarray:
    return likely_path(setup).noise


def tilted_states(setup: Setup, paths: int, states_per_path: int = 100) -> Iterator[PETSc.Vec]:
    """New vectors along paths of the full model under the most likely noise plus ordinary noise.

    Each path ends in B or at the horizon. They do not depend on the job's seed. Collective.
    """
    noise, forced = likely_path(setup).noise, _forced(setup, setup.full_stepper())
    stride = -(-forced.last_step // states_per_path)
    for number in range(paths):
        stream = Stream(0, setup.settings.model.point, _SCATTER_STREAM + number)
        yield from map(forced.stepper.unpack, forced.scattered(noise, stream, stride))


def tipping_ratio(setup: Setup, stepper: Stepper) -> float:
    """The factor on the most likely noise with which `stepper` just reaches B. Collective.

    It is one for the full model, and infinite if four is too little or the stepper fails. A ratio
    of 1 + e changes the probability by a factor of about exp(-e |z*|²).
    """
    noise, forced = likely_path(setup).noise, _forced(setup, stepper)
    try:
        if not noise.any():
            return 1.0 if forced.approach(noise).margin > 0 else np.inf
        for too_little, enough in (0.99, 1.01), (1.01, 1.1), (1.1, 1.5), (1.5, 2.0), (2.0, 4.0):
            if forced.approach(enough * noise).margin > 0:
                return forced.least_factor(noise, enough, too_little)
    except SolverError:
        pass
    return np.inf


def _forced(setup: Setup, stepper: Stepper) -> ForcedPaths:
    return ForcedPaths(setup.runner(stepper), setup.states["A"], setup.settings.last_step)


def _coordinate_slope(setup: Setup) -> Gradient:
    model, coordinate = setup.model, setup.model.coordinate
    if coordinate is None:
        return partial(coordinate_gradient, model, setup.states["A"], setup.states["B"], setup.eta)

    def value(state: PETSc.Vec) -> float:
        found = np.asarray(coordinate(state.array_r.copy() if isinstance(model, SDE) else state))
        if not np.isfinite(found).all():
            raise InputError(
                "the reaction coordinate is not finite next to a state on the way to B, so it has "
                'no gradient there; make it smooth, or use [sampling] method = "tams" with score = '
                '"coordinate"'
            )
        return float(found.item())

    return partial(difference_gradient, value)


def _doubts(path: LikelyPath, is_exact: bool) -> Iterator[str]:
    if not path.noise.any():
        why = "the start is already in B" if path.steps[-1] == 0 else "B is reached with no noise"
        yield f"{why}, so the most likely path does not guide the sampling"
    if not is_exact:
        yield (
            f"the noise depends on the state, and with over {MOST_DIFFERENCED} unknowns the adjoint "
            "leaves its derivative out. The path is not quite the most likely one; estimates stay "
            "unbiased"
        )
    if path.alignment < _POORLY_ALIGNED:
        yield (
            f"the search for the most likely path stalled at an alignment of {path.alignment:.3f}, "
            "so |z*| is an upper bound. Estimates stay unbiased, but compare them with those of "
            'score = "coordinate"; `tams doctor` checks the Jacobian'
        )
