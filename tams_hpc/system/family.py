"""A model as a function of its parameters."""

from __future__ import annotations

import copy
import dataclasses
import inspect
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ..bindings import MPI, Comm, PETSc
from ..compiling.frozen import frozen_digest
from ..errors import InputError
from ..model.base import REASSIGNED, AnyModel
from ..model.contract import Model
from ..model.grid import Grid
from ..model.store import Store
from .system import System, Units


@dataclass(frozen=True)
class Family:
    """A factory of models, and the parameters that the job gives it, defaults included.

    A factory may keep its arguments in globals. So only the model that was made last can be
    relied on, and `describe` makes the job's own the last again.

    Attributes:
        attributes: Those that replace each model's own, such as a `score`.
        units: Those of the systems that `on` gives, if not the author's.
        solver: The job's [solver] kind, which those systems carry.
        by_differences: Whether differences replace their Jacobian, because that is wrong.
        folder: What the job's file names are relative to.
        store: The results of `Model.stored`, which all families that come from this one share.
    """

    factory: Callable[..., Any]
    parameters: Mapping[str, Any]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    units: Units | None = None
    solver: str = "auto"
    by_differences: bool = False
    folder: Path = Path()
    store: Store = field(default_factory=Store, compare=False)

    def at(self, **changes: Any) -> Family:
        """The family with some parameters changed."""
        return replace(self, parameters={**self.parameters, **changes})

    def with_fixed_store(self, refusal: InputError) -> Family:
        """The family whose models may use only what others have had stored by now."""
        return replace(self, store=self.store.closed(refusal))

    def describe(self, **changes: Any) -> Any:
        """The model with some parameters changed, checked but not set up."""
        model = self.factory(**{**self.parameters, **changes})
        if not isinstance(model, AnyModel):
            raise InputError(
                f"the model's factory returned a {type(model).__name__}; "
                "it must return a tams_hpc.Model or a tams_hpc.SDE or a tams_hpc.Simulator"
            )
        if self.attributes:
            model = copy.copy(model)
            vars(model).update(self.attributes)
        return model

    def on(self, comm: Comm, **changes: Any) -> System:
        """The model with some parameters changed, set up on `comm`. Collective."""

        # Parallel objects that Python has dropped are freed only by this collective call, and
        # continuation drops hundreds of models.
        PETSc.garbage_cleanup(comm)
        model: Model = self.describe(**changes)._on(comm, self.store, self.folder)
        vars(model)["_solver"] = self.solver
        if self.by_differences:
            model._use_differences()
        return System(model).in_units(self.units)


def parameters_of(model: AnyModel) -> dict[str, Any]:
    """The fields of a dataclass; any other model has none."""
    fields: Any = dataclasses.fields(model) if dataclasses.is_dataclass(model) else ()
    return {field.name: getattr(model, field.name) for field in fields if field.init}


def factory_of(model: AnyModel) -> Callable[..., AnyModel]:
    """Makes models like `model` with other parameters."""
    parameters = parameters_of(model)
    kept = _set_by_hand(model, parameters) if parameters else None

    def factory(**values: Any) -> AnyModel:
        made = copy.copy(model) if kept is None else type(model)(**values)
        vars(made).update(values if kept is None else kept)
        return made

    if parameters:
        factory.__signature__ = inspect.signature(type(model))  # type: ignore[attr-defined]
    return factory


def _set_by_hand(model: AnyModel, parameters: dict[str, Any]) -> dict[str, Any] | None:
    """The attributes that the fields alone would not give; None if they make no model at all.

    One that the constructor derives from a field follows that field, unless it was itself set.
    """
    try:
        fresh = vars(type(model)(**parameters))
    except TypeError:  # a subclass with a constructor of its own
        return None
    reassigned = vars(model).get(REASSIGNED, frozenset()) - fresh.get(REASSIGNED, frozenset())
    has_new_fields = bool(reassigned & parameters.keys())
    kept = {}
    for name, value in vars(model).items():
        is_cached = isinstance(getattr(type(model), name, None), cached_property)
        if name in parameters or name == REASSIGNED or is_cached or is_set_up(value):
            continue
        if (
            name not in fresh
            or name in reassigned
            or not (has_new_fields or _same(value, fresh[name]))
        ):
            kept[name] = value
    return kept


def is_set_up(value: Any) -> bool:
    """Whether an attribute belongs to a communicator, so that each copy must make its own."""
    if "petsc4py.PETSc" not in sys.modules:
        return False

    items = value.values() if isinstance(value, dict) else value if type(value) is list else ()
    return any(isinstance(x, PETSc.Object | MPI.Comm | Grid | Store) for x in (value, *items))


def _same(value: Any, other: Any) -> bool:
    with suppress(Exception):
        return frozen_digest(value) == frozen_digest(other)
    return False
