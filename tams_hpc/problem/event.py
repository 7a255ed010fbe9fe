"""Refusing an event that is not the one that the job's author meant, for any kind of model."""

from collections.abc import Sequence

import numpy as np

from ..config.settings import Settings
from ..errors import InputError
from ..system.schedule import ramp_signals, require_resolved


def require_level(settings: Settings) -> None:
    """Refuse a job with no level, for a model with a coordinate of its own."""
    if not settings.has_level:
        raise InputError(
            "the model has a coordinate of its own, so the job needs an [event] level: B is "
            f"where the coordinate {_passes(settings)} that, in the coordinate's units",
            key="event",
        )


def require_start_outside(settings: Settings, coordinates: Sequence[float]) -> None:
    """Refuse a start in B. `coordinates` are those of the start, or of some that were drawn."""
    event, sign, typical = settings.event, settings.target.sign, np.median(coordinates)
    if settings.target.is_passed_by(typical) and not event.at_horizon:
        other = 'fall below a threshold, set [event] direction = "below"'
        if sign < 0:
            other = 'rise above a threshold, set [event] direction = "above"'
        which = "the start is" if len(set(coordinates)) == 1 else "most starts are"
        raise InputError(
            f"{which} already in B: the reaction coordinate is {typical:.4g} there, "
            f"{event.direction} the level of {event.level:g}. B is where the coordinate "
            f"{_passes(settings)} the level; for a quantity that is to {other}",
            key="event.level",
        )


def require_resolved_forcing(settings: Settings, theta: float, time_unit: str) -> None:
    """Refuse a [forcing] that the steps do not follow. `theta` is the weight of a step's end."""
    signals = ramp_signals(settings.forcing, settings.model.family.parameters, theta)
    require_resolved(signals, settings.clock, settings.last_step, time_unit)


def _passes(settings: Settings) -> str:
    return "exceeds" if settings.target.sign > 0 else "falls below"
