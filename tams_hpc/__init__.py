"""Transition probabilities of large stochastic models by multilevel splitting.

The names in `__all__` are the public interface; the submodules are internal. Names are loaded
on first use, because importing PETSc starts MPI.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import bindings
from .errors import InputError, ModelError, SolverError, TamsError

# No error yet, because stored runs can be read without PETSc.
if _lack := bindings.missing_bindings():
    logging.getLogger(__name__).warning("tams: %s", _lack)

if TYPE_CHECKING:
    from .job.api import estimate
    from .model.compiling import jit
    from .model.contract import Model, Picture, StateSearch
    from .model.grid import Grid, Term
    from .model.kernel import Kernel, routine
    from .model.sde import SDE
    from .reduction.lyapunov import Covariance, lyapunov
    from .results.folder import load
    from .results.result import Result

__all__ = [
    "SDE",
    "Covariance",
    "Grid",
    "InputError",
    "Kernel",
    "Model",
    "ModelError",
    "Picture",
    "Result",
    "SolverError",
    "StateSearch",
    "TamsError",
    "Term",
    "estimate",
    "jit",
    "load",
    "lyapunov",
    "routine",
]

_HOMES = {
    "SDE": "model.sde",
    "Covariance": "reduction.lyapunov",
    "Grid": "model.grid",
    "Kernel": "model.kernel",
    "Model": "model.contract",
    "Picture": "model.contract",
    "Result": "results.result",
    "StateSearch": "model.contract",
    "Term": "model.grid",
    "estimate": "job.api",
    "jit": "model.compiling",
    "load": "results.folder",
    "lyapunov": "reduction.lyapunov",
    "routine": "model.kernel",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    except ModuleNotFoundError as error:
        if error.name in bindings.BINDINGS and _lack:
            raise ModuleNotFoundError(_lack, name=error.name) from None
        raise


def __dir__() -> list[str]:
    return __all__
