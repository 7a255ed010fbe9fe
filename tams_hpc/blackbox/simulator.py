"""Walking the paths of a `Simulator`."""

from pathlib import Path
from typing import Any

import numpy as np

from ..compiling.time_argument import of_state_and_time
from ..errors import ModelError
from ..farm.mpi import MPI
from ..model.simulator import Simulator
from .features import numbers_in
from .generators import Louder, generators_of, reseed
from .pickling import frozen, thawed
from .stores import MemoryStore
from .walker import Kept, Noise, Terms, Walker, finite, numbers_by_name


class SimulatorWalker(Walker):
    """The model gets a copy of each state that is kept, so it can harm none.

    Attributes:
        model: At the values of [model], which the start and the coordinate belong to.
    """

    name, can_be_louder = "simulator", True
    store: MemoryStore

    def __init__(self, terms: Terms) -> None:
        super().__init__(terms)
        self.model: Simulator = terms.family.describe()
        self._coordinate = of_state_and_time(self.model.coordinate, "coordinate", is_expected=True)
        self._score = self.model.score and of_state_and_time(self.model.score, "score")
        self.has_score = self._score is not None
        self._values: dict[str, float] = {}
        self._stepping, self._foreign = self.model, self._generators_in(self.model)
        self.state: Any = None
        self._kept: Kept | None = None
        self._kicks = self._has_numbers = False

    def open(self, folder: Path | None, team: MPI.Comm) -> None:
        self.store = MemoryStore(folder, team)

    def start(self, noise: Noise) -> float:
        self._noise, self._kept, self._kicks = noise, None, not self.terms.kicks_clones
        self._force({})
        state = _given(self._stepping.start(self._generator(-1)), "start")
        self.state = thawed(frozen(state), type(self.model))  # it may be the same object each time
        return finite(self._coordinate(self.state, 0.0), "coordinate")

    def load(self, state: Kept, n: int, noise: Noise, is_clone: bool) -> None:
        self._noise, self._kept = noise, state
        self._kicks = is_clone or not self.terms.kicks_clones
        self.state = thawed(self.store.get(state.name), type(self.model))

    def advance(self, n: int) -> float:
        terms, state = self.terms, self.state
        if terms.schedule is not None:
            self._force(terms.schedule.at(n))
        model, rng, self._kept = self._stepping, self._generator(n), None
        if self._kicks and model.perturb is not None:
            state, self._kicks = (
                _given(model.perturb(state, rng), "perturb"),
                not terms.kicks_clones,
            )
        if self.loudness != 1:
            rng = Louder(rng.bit_generator, self.loudness)
        self.state = state = _given(
            model.advance(state, terms.clock.at(n), terms.clock.dt, rng), "advance"
        )
        return finite(self._coordinate(state, terms.clock.at(n + 1)), "coordinate")

    def keep(self) -> Kept:
        if self._kept is None:
            image = frozen(self.state)
            self._kept = Kept(self.store.put(image), len(image))
        return self._kept

    def score(self, n: int) -> float:
        assert self._score is not None
        return finite(self._score(self.state, self.terms.clock.at(n)), "score")

    def diagnostics(self) -> dict[str, float]:
        describe = self.model.diagnostics
        return {} if describe is None else numbers_by_name(describe(self.state))

    def features(self) -> object:
        if self.model.features is not None:
            return self.model.features(self.state)
        self._has_numbers = self._has_numbers or len(numbers_in(self.state)) > 0
        return self.state if self._has_numbers else self.diagnostics()

    def digest(self, state: Kept) -> object:
        return hash(self.store.get(state.name))

    def _generator(self, n: int) -> np.random.Generator:
        rng = self._noise(n)
        for generator in self._foreign:
            reseed(generator, int(rng.integers(2**62)))
        return rng

    def _force(self, values: dict[str, float]) -> None:
        """A factory may keep its arguments in globals, so a model is made for each change."""
        if values != self._values:
            self._values, self._stepping = values, self.terms.family.describe(**values)
            self._foreign = self._generators_in(self._stepping)

    def _generators_in(self, model: Simulator) -> list[Any]:
        names = self.terms.habits.generators
        return (
            [each for name, each in generators_of(model).items() if name in names] if names else []
        )


def _given(state: Any, method: str) -> Any:
    if state is None:
        raise ModelError(f"the simulator's {method} returned None; it must return a state")
    return state
