"""Transition probabilities of large stochastic models by multilevel splitting.

The names in `__all__` are the public interface; the submodules are internal. Names are loaded
on first use, so that `tams --help` and `load` need not wait for Numba.
"""

# ruff: noqa: F401
from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import bindings
from .errors import InputError, ModelError, SolverError, TamsError

if TYPE_CHECKING:
    from .api.job import Job, estimate
    from .api.result import Result, load
    from .blackbox.models import Simulator
    from .compiling.code_cache import jit
    from .compiling.kernel import Kernel, routine
    from .equilibria.newton import implicit_change
    from .model.base import Picture
    from .model.contract import ConstraintSolver, Model, StateSearch
    from .model.grid import Grid, Term
    from .model.sde import SDE
    from .projection.iteration import Covariance
    from .projection.lyapunov import lyapunov

_HOMES = {
    "SDE": "model.sde",
    "ConstraintSolver": "model.contract",
    "Covariance": "projection.iteration",
    "Grid": "model.grid",
    "Job": "api.job",
    "Kernel": "compiling.kernel",
    "Model": "model.contract",
    "Picture": "model.base",
    "Result": "api.result",
    "Simulator": "blackbox.models",
    "StateSearch": "model.contract",
    "Term": "model.grid",
    "estimate": "api.job",
    "implicit_change": "equilibria.newton",
    "jit": "compiling.code_cache",
    "load": "api.result",
    "lyapunov": "projection.lyapunov",
    "routine": "compiling.kernel",
}

__all__ = sorted([*_HOMES, "InputError", "ModelError", "SolverError", "TamsError"])


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _HOMES[name] == "api.job":
        bindings.require_posix()
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
