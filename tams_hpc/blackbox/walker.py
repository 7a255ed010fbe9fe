"""What the engine needs from a black box: one path at a time, a step at a time."""

import math
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..bindings import Comm
from ..clock import Clock
from ..errors import InputError, ModelError, TamsError
from ..stepping.target import Target
from ..system.family import Family
from ..system.schedule import Schedule
from .stores import Store, StoredState

Generators = Callable[[int], np.random.Generator]
"""The generator of a segment's step from n, and with -1 that of its start."""

ASIDE = 2**50
"""Added to a step's number, it gives a noise that is no step's own."""


class Behaviour(NamedTuple):
    """What the trial has found out about a model. Generators have the names of `generators.py`.

    Attributes:
        generators: Those that a simulator was seen to draw from. They are seeded in each step.
        id_bits: The size of a pyREVS model's ids. NumPy's old `seed` refuses large ones.
        deterministic: What a pyREVS model is told. If true, it is to seed itself by its id.
        idle: The other generators that it might draw from. They are seeded for each segment.
        carried: The attributes in which a pyREVS model remembers what its state lacks.
        repeats: Whether the same state and seed are known to give the same step.
        is_exact: Whether they also give the same bytes as the next state.
        constants: The objects of a simulator's own that its steps refer to. No state copies them.
        is_audited: Whether a few paths that reach B are to be taken again, on a new model.
    """

    generators: Sequence[str] = ()
    id_bits: int = 62
    deterministic: bool = True
    idle: Sequence[str] = ()
    carried: Sequence[str] = ()
    repeats: bool = True
    is_exact: bool = False
    constants: Sequence[str] = ()
    is_audited: bool = False


@dataclass(frozen=True)
class Conditions:
    """How a job wants its black box run.

    Attributes:
        schedule: That of the [forcing], if any. A step has the values of its start.
        kicks_clones: Whether `perturb` acts only where a segment branches off.
        failures: The folder for the output of calls that fail.
        is_strict: Whether the idle generators are seeded in each step too, so that a path does not
            depend on where its segments begin.
    """

    family: Family
    clock: Clock
    target: Target
    schedule: Schedule | None = None
    kicks_clones: bool = False
    failures: Path | None = None
    behaviour: Behaviour = field(default_factory=Behaviour)
    is_strict: bool = False


class Walker(ABC):
    """Holds the current state of a path, on one rank.

    Attributes:
        needs_folder: Whether it writes files even in a run that stores nothing.
        has_score: Whether the model has a `score` of its own.
        verdict: Whether the current state is in B, if the model says so in place of the level.
        is_over: Whether the model has ended the path there.
        workplace: The name of the segment's own folder, if a kept state may need that.
        retried: How many calls it has made again.
        audited: How many of its paths a `twin` has taken again.
        noise_scale: The factor on the model's noise, if it `scales_noise`.
        meanwhile: To be called now and then during a long step. It may raise.
    """

    name: str
    store: Store
    needs_folder = has_score = is_over = scales_noise = False
    verdict: bool | None = None
    workplace: str | None = None
    retried, audited, noise_scale = 0, 0, 1.0

    def __init__(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self.meanwhile: Callable[[], None] = lambda: None

    @abstractmethod
    def open(self, folder: Path | None, team: Comm) -> None:
        """Get a new `store`, in this folder."""

    def close(self) -> None:  # noqa: B027
        """End whatever `open` and the steps have started."""

    @abstractmethod
    def start(self, noise: Generators) -> float | None:
        """Begin a trajectory. Returns the coordinate, or None if that is not known."""

    @abstractmethod
    def load(self, state: StoredState, n: int, noise: Generators, is_clone: bool) -> None:
        """Go on from a state at step `n`, as a new segment if `is_clone`."""

    @abstractmethod
    def advance(self, n: int) -> float:
        """Take the step from `n`, and return the new coordinate."""

    @abstractmethod
    def keep(self) -> StoredState | None:
        """The current state as it is now. None for a start that no clone can need."""

    def leave(self) -> None:  # noqa: B027
        """The segment has ended."""

    def twin(self) -> "Walker":
        """A walker with a new model, if its habits say that it `is_audited`."""
        raise TypeError("only a simulator is audited")

    def score(self, n: int) -> float:
        raise TypeError("only a model that has a score is asked for it")

    def diagnostics(self) -> dict[str, float]:
        return {}

    def features(self) -> object:
        """What a score is learned from: the numbers in this, after a step."""
        return self.diagnostics()

    @abstractmethod
    def digest(self) -> object:
        """What tells the current state from another with the same coordinate."""

    def contents(self) -> object:
        """The current state, if its numbers can be seen."""
        return None

    def bytes_besides(self) -> int:
        """What this rank holds, or may at once, apart from the states that are kept."""
        return 0


def finite(value: Any, role: str) -> float:
    """A number that a model has given as its `role`."""
    if not isinstance(value, float):
        array = np.asarray(value)
        if array.size != 1 or array.dtype.kind not in "biuf":
            raise ModelError(f"the {role} must be one real number, not {value!r:.200}")
        value = array.item()
    if not math.isfinite(value):
        raise ModelError(f"the {role} is {value}, so the model may have blown up")
    return float(value)


def numbers_by_name(given: Any) -> dict[str, float]:
    """A model's diagnostics."""
    try:
        if isinstance(given, Mapping):
            return {str(name): float(np.asarray(each).item()) for name, each in given.items()}
    except (TypeError, ValueError):
        pass
    raise ModelError(f"the diagnostics must be a dictionary of numbers, not {given!r:.200}")


def explained(error: BaseException, where: str) -> TamsError:
    """An error of the model or of its walker, as the user is to see it."""
    if isinstance(error, InputError):
        return error
    if isinstance(error, TamsError):
        error.args = (f"{where}: {error}",)
        return error
    ours = __file__.rpartition("blackbox")[0]
    frames = [
        f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(ours)
    ]
    frames = [f for f in frames if "-packages" not in f.filename] or frames
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    failure = ModelError(f"{where}: the model raised {type(error).__name__}: {error}{place}")
    failure.__cause__ = error
    return failure


_DEEPEST = 6


def numbers_in(given: object) -> np.ndarray:
    """The numbers in an array or, in order, in a list, a dictionary or an object's attributes."""
    if isinstance(given, float) or (type(given) is np.ndarray and given.dtype == np.float64):
        return np.ravel(given)
    return np.concatenate([np.empty(0), *(each for _, each in _parts(given, "", _DEEPEST))])


def names_in(given: object) -> list[str]:
    """A name for each of the `numbers_in(given)`."""
    return [
        f"{name}[{place}]" if len(values) > 1 or not name else name
        for name, values in _parts(given, "", _DEEPEST)
        for place in range(len(values))
    ]


def _parts(given: Any, name: str, depth: int) -> Iterator[tuple[str, np.ndarray]]:
    is_array = hasattr(given, "__array__") and not isinstance(given, Mapping)
    if is_array or isinstance(given, int | float | complex):
        array = np.ravel(given)
        if array.dtype.kind in "biufc":
            is_complex = array.dtype.kind == "c"
            yield name, np.append(array.real, array.imag) if is_complex else array.astype(float)
    elif depth and isinstance(given, list | tuple):
        for key, each in zip(getattr(given, "_fields", range(len(given))), given, strict=True):
            yield from _parts(each, _member(name, key), depth - 1)
    elif depth and not isinstance(given, type):
        members = given if isinstance(given, Mapping) else getattr(given, "__dict__", {})
        for key in sorted(members, key=str):
            yield from _parts(members[key], _member(name, key), depth - 1)


def _member(name: str, key: object) -> str:
    return f"{name}[{key}]" if isinstance(key, int) else f"{name}.{key}".removeprefix(".")
