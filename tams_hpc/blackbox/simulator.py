"""Walking the paths of a `Simulator`, and what that shares with any model in Python."""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..bindings import Comm
from ..compiling.time_argument import of_state_and_time
from ..errors import ModelError
from .generators import GLOBAL, ScaledGenerator, generator_named, object_named, reseed_all, restorer
from .models import Simulator
from .pickling import backup_of_common_parts, frozen, generators_in, needs_care, thawed
from .stores import MemoryStore, StoredState
from .walker import ASIDE, Conditions, Generators, Walker, finite, numbers_by_name, numbers_in


class PythonWalker(Walker):
    """Whatever it seeds is put back at `close`.

    Attributes:
        model: The user's object.
        is_plain: Whether a path begins with the very object that the model's start gives.
        is_naive: Whether states are pickled plainly, as up to format version 2.
    """

    store: MemoryStore
    model: Any
    is_plain = is_naive = False

    def __init__(self, conditions: Conditions) -> None:
        super().__init__(conditions)
        self._noise: Generators
        self._kept: StoredState | None = None
        self._shared: dict[str, Any] = dict(GLOBAL)
        self._used: list[Any] = []
        self._idle: list[Any] = []
        self._restore: Callable[[], None] | None = None

    def close(self) -> None:
        if self._restore is not None:
            self._restore()
            self._restore = None

    def _find_generators(self, model: object) -> None:
        """Look those up that the habits name."""
        behaviour = self.conditions.behaviour
        names = *behaviour.generators, *behaviour.idle
        found = {n: each for n in names if (each := generator_named(n, model)) is not None}
        self._used = [found[name] for name in behaviour.generators if name in found]
        self._idle = [found[name] for name in behaviour.idle if name in found]
        own = {n: each for n in behaviour.constants if (each := object_named(n, model)) is not None}
        self._shared = GLOBAL | found | own
        self._restore = self._restore or restorer(self._shared.values())

    def _seed_idle(self, n: int, *others: Any) -> None:
        if self._idle or others:
            reseed_all([*self._idle, *others], self._noise(ASIDE + n))

    def _frozen(self, state: Any) -> bytes:
        return pickle.dumps(state) if self.is_naive else frozen(state, self._shared)

    def _thawed(self, image: bytes, kind: type) -> tuple[Any, list[Any]]:
        return thawed(image, kind, self._shared)


class SimulatorWalker(PythonWalker):
    """The model gets a copy of each state that is kept, so it can harm none.

    A generator within a state is seeded anew wherever a path starts or branches off.

    Attributes:
        model: At the values of [model], which the start and the coordinate belong to.
    """

    name, scales_noise = "simulator", True
    model: Simulator

    def __init__(self, conditions: Conditions) -> None:
        super().__init__(conditions)
        self.model = self._stepping = conditions.family.describe()
        self._coordinate = of_state_and_time(self.model.coordinate, "coordinate", is_expected=True)
        self._score = self.model.score and of_state_and_time(self.model.score, "score")
        self.has_score = self._score is not None
        self._values: dict[str, float] = {}
        self.state: Any = None
        self._undo: Callable[[], None] | None = None
        self._kicks = self._has_numbers = self._has_started = self._is_warm = False

    def open(self, folder: Path | None, team: Comm) -> None:
        self.store = MemoryStore(folder, team)
        self._find_generators(self._stepping)

    def start(self, noise: Generators) -> float:
        self._noise, self._kept, self._kicks = noise, None, not self.conditions.kicks_clones
        self._force({})
        state = self._started(-1)
        # A start may be the same object each time, which a step in place would spoil.
        if self.is_plain:
            self.state = self._started(-1)
            self._undo = backup_of_common_parts(self.state, state, self._shared)
            held = generators_in(self.state, self._shared)
        else:
            self.state, held = self._thawed(self._frozen(state), type(self.model))
        if held:
            reseed_all(held, noise(2 * ASIDE))
        return finite(self._coordinate(self.state, 0.0), "coordinate")

    def load(self, state: StoredState, n: int, noise: Generators, is_clone: bool) -> None:
        image, self._noise = self.store.get(state.name), noise
        if not self._has_started:  # a plain loop would have, and it may set the model up
            self._started(ASIDE - 2)
        self._kept, self._kicks = state, is_clone or not self.conditions.kicks_clones
        self._shared["rng"] = noise(n)
        self.state, held = self._thawed(image, type(self.model))
        self._seed_idle(n, *(held if is_clone else ()))

    def advance(self, n: int) -> float:
        conditions, state = self.conditions, self.state
        if conditions.schedule is not None:
            self._force(conditions.schedule.at(n))
        if not self._is_warm:
            self._warm_up(n)
        if conditions.is_strict:
            self._seed_idle(n)
        model, rng, self._kept = self._stepping, self._generator(n), None
        if self._kicks and model.perturb is not None:
            state = _given(model.perturb(state, rng), "perturb")
            self._kicks = not conditions.kicks_clones
        if self.noise_scale != 1:
            rng = ScaledGenerator(rng.bit_generator, self.noise_scale)
        self.state = state = _given(
            model.advance(state, conditions.clock.at(n), conditions.clock.dt, rng), "advance"
        )
        return finite(self._coordinate(state, conditions.clock.at(n + 1)), "coordinate")

    def keep(self) -> StoredState:
        if self._kept is None:
            image = self._frozen(self.state)
            self._kept = StoredState(self.store.put(image), len(image))
        return self._kept

    def leave(self) -> None:
        if self._undo is not None:
            self._undo()
            self._undo = None

    def close(self) -> None:
        self.leave()
        super().close()

    def twin(self) -> "SimulatorWalker":
        return SimulatorWalker(self.conditions)

    def score(self, n: int) -> float:
        assert self._score is not None
        return finite(self._score(self.state, self.conditions.clock.at(n)), "score")

    def diagnostics(self) -> dict[str, float]:
        describe = self.model.diagnostics
        return {} if describe is None else numbers_by_name(describe(self.state))

    def features(self) -> object:
        if self.model.features is not None:
            return self.model.features(self.state)
        self._has_numbers = self._has_numbers or len(numbers_in(self.state)) > 0
        return self.state if self._has_numbers else self.diagnostics()

    def digest(self) -> object:
        numbers = numbers_in(self.state)
        return hash(numbers.tobytes() if len(numbers) else self._frozen(self.state))

    def contents(self) -> object:
        return self.state

    def needs_care(self) -> bool:
        """Whether a plain pickle would change the current state."""
        return needs_care(self._frozen(self.state))

    def _started(self, n: int) -> Any:
        self._seed_idle(n)
        self._shared["rng"] = rng = self._generator(n)
        state = _given(self._stepping.start(rng), "start")
        self._has_started = True
        self._find_generators(self._stepping)  # it may just have made some
        return state

    def _generator(self, n: int) -> np.random.Generator:
        rng = self._noise(n)
        if self._used:
            reseed_all(self._used, rng)
        return rng

    def _force(self, values: dict[str, float]) -> None:
        """A factory may keep its arguments in globals, so a model is made for each change."""
        if values != self._values:
            self._values, self._stepping = values, self.conditions.family.describe(**values)
            self._find_generators(self._stepping)
            self._is_warm = False

    def _warm_up(self, n: int) -> None:
        """A generator that the model makes in its first step is there only after a spare one."""
        clock, self._is_warm = self.conditions.clock, True
        if len(self._used) < len(self.conditions.behaviour.generators):
            spare, _ = self._thawed(self._frozen(self.state), type(self.model))
            self._stepping.advance(spare, clock.at(n), clock.dt, self._noise(ASIDE + n))
            self._find_generators(self._stepping)

    def _find_generators(self, model: object) -> None:
        rng = self._shared.get("rng")
        super()._find_generators(model)
        self._shared["rng"] = rng


def _given(state: Any, method: str) -> Any:
    if state is None:
        raise ModelError(f"the simulator's {method} returned None; it must return a state")
    return state
