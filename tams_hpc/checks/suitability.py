"""The checks, before any sampling, that a job asks for what its author meant."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..equilibria.newton import is_steady
from ..errors import InputError, survivable
from ..problem.equations import Setup
from ..problem.event import require_start_outside
from ..problem.fast_paths import check_forcing
from ..problem.probes import tolerated
from ..problem.starts import one_start, start_of
from ..stepping.noise import CHECK_STREAM, Stream
from ..stepping.stepper import Stepper
from ..system.system import Scaled
from .level import on_hits, settle_level
from .resolution import check_step
from .stability import check_start
from .stationarity import drifting_unknown

_MIXED_UNITS = 1e3
_DRAWN_STARTS = 64


def check_suitability(setup: Setup, stepper: Stepper) -> None:
    """Refuse a job whose number would be wrong, and settle its level. Collective.

    `stepper` is that of the full model. What a user should know besides goes to `setup.notes`.
    """
    has_own_level = setup.settings.has_level
    check_forcing(setup)
    for doubt in on_states_file(setup):
        raise InputError(doubt, key="solver.states_file")
    if setup.model.coordinate is None:
        _require_like_units(setup)
    else:
        settle_level(setup)
    _require_start_outside(setup, stepper)
    check_step(setup)
    settle_level(setup)
    if has_own_level and (note := on_hits(setup)):
        setup.note(note)
    if setup.settings.sampler.assumes_stationarity:
        _require_stationarity(setup, stepper)
    check_start(setup)


def on_states_file(setup: Setup) -> Iterator[str]:
    """A sentence for each state that was read from a file and is not steady. Collective."""
    for name, state in setup.states.items() if setup.settings.states_file else ():
        if not tolerated(setup.model.comm, partial(is_steady, setup.model, state)):
            yield (
                f"{name} in {setup.settings.states_file} is no steady state of the model at these "
                "parameters, or cannot be shown to be one. Make the file with `tams states` for "
                "this job; a start that is not steady belongs in the model's find_states"
            )


def _require_start_outside(setup: Setup, stepper: Stepper) -> None:
    start, coordinate, values = start_of(setup, stepper), setup.runner(stepper).coordinate, []
    for number in range(_DRAWN_STARTS if callable(start) else 1):
        stepper.load(one_start(start, Stream(0, 0, CHECK_STREAM), number))
        values.append(coordinate.value(stepper))
    require_start_outside(setup.settings, values)


def _require_like_units(setup: Setup) -> None:
    model, own = setup.model, setup.own
    if not isinstance(model, Scaled):
        return
    weights = own.distance_weights().array_r
    parts = (np.sqrt(weights) * model.units.unknowns)[weights > 0]
    ends = model.comm.allgather((parts.min(initial=np.inf), parts.max(initial=0.0)))
    if (ratio := np.max(ends, axis=0)[1] / np.min(ends, axis=0)[0]) > _MIXED_UNITS:
        raise InputError(
            "the default reaction coordinate adds up the squares of unknowns that differ in size "
            f"by a factor of {ratio:.0e}, so it sees only the largest, and B depends on their "
            "units. Give the model a coordinate that says what tipping is, or distance_weights"
        )


def _require_stationarity(setup: Setup, stepper: Stepper) -> None:
    try:
        unknown = drifting_unknown(setup, stepper)
    except survivable(setup.model.comm.size > 1):  # the sampling reports it
        return
    if unknown is not None:
        raise InputError(
            f"the model is not stationary: over plain paths, unknown {unknown} is distributed "
            "differently early and late in the horizon, as under a ramp or a slow drift. "
            f"{setup.settings.sampler.estimator.title} needs a constant rate of tipping; "
            'use [sampling] method = "tams"',
            key="sampling.method",
        )
