"""Holding a model's Jacobian to finite differences of its drift. Every call is collective."""

from collections.abc import Callable, Mapping

import numpy as np

from ..bindings import PETSc, Vec
from ..errors import SolverError
from ..model.contract import Model
from .layout import pattern
from .linear import largest_over, residual

_WRONG, _FAR_TOO_LARGE = 0.05, 30.0


def jacobian_fault(model: Model, states: Mapping[str, Vec]) -> str | None:
    """How the Jacobian departs from the derivative of the drift near any of these `states`."""
    for name, state in states.items():
        error, row = jacobian_error(model, state)
        if error > _WRONG:
            return (
                f"the model's Jacobian is not the derivative of its drift: {row} is off by "
                f"{error:.0%} near {name}"
            )
    return None


def jacobian_error(model: Model, state: Vec) -> tuple[float, str]:
    """The largest relative error of a row near `state`, and which row that is, in words."""
    errors = _in_both_trials(model, state, relative_to_claim=True)
    mine = errors.max(initial=0.0), state.owner_range[0] + int(np.argmax(np.append(errors, 0.0)))
    error, row = max(model.comm.allgather(mine))
    return float(error), f"row {row} (field {model.dm.getFieldName(row % model.dm.getDof())})"


def require_true_jacobian(model: Model, state: Vec) -> None:
    """Raise if the Jacobian is far too large: it makes Newton's updates small at any state."""
    errors = _in_both_trials(model, state, relative_to_claim=False)
    if largest_over(model.comm, errors.max(initial=0.0)) > _FAR_TOO_LARGE:
        raise SolverError(
            "the model's Jacobian is far larger than the derivative of its drift; check its "
            "units, and see `tams doctor`"
        )


def is_gradient(claim: Vec, function: Callable[[Vec], float], model: Model, state: Vec) -> bool:
    """Whether `claim` gives the slope of `function` at `state`, along two irregular directions."""
    for trial in 1, 2:
        direction = pattern(model, trial) - pattern(model, trial + 2)
        slope, size = claim.dot(direction), (claim * direction).norm()
        errors = (
            abs((function(state + h * direction) - function(state - h * direction)) / 2 / h - slope)
            for h in (1e-4, 1e-6)
        )
        if not any(error <= 1e-3 * size for error in errors):
            return False
    return True


def _in_both_trials(model: Model, state: Vec, relative_to_claim: bool) -> np.ndarray:
    """The lesser error of each row at two states off any symmetry, so that a kink is no fault."""
    return np.asarray(
        np.min([_errors(model, state, trial, relative_to_claim) for trial in (1, 3)], axis=0)
    )


def _errors(model: Model, centre: Vec, trial: int, relative_to_claim: bool) -> np.ndarray:
    state, direction = centre + 1e-3 * pattern(model, trial), pattern(model, trial + 1)
    claim = (model.jacobian(state) * direction).array_r.copy()
    errors = []
    for nudge in 1e-4, 1e-6, 1e-8:  # the best of these, so that a steep model passes too
        PETSc.garbage_cleanup(model.comm)
        ahead, behind = (residual(model, state + h * direction) for h in (nudge, -nudge))
        with np.errstate(all="ignore"):
            slope = (ahead.array_r - behind.array_r) / (2 * nudge)
            size = np.nan_to_num(np.maximum(abs(slope), relative_to_claim * abs(claim)))
            floor = 1e-3 * largest_over(model.comm, size.max(initial=0.0)) + 1e-300
            errors.append(np.where(np.isfinite(slope), abs(slope - claim) / (size + floor), 0.0))
    return np.asarray(np.nan_to_num(errors, nan=np.inf).min(axis=0))
