"""Walking the paths of a pyREVS model, with the calls that pyREVS 1.1 itself would make."""

import os
import random
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ModelError
from ..farm.mpi import MPI
from ..model.pyrevs import PyrevsModel
from ..storage.step_log import remove, writing_to
from .generators import reseed
from .pickling import frozen, thawed
from .state_files import size_of
from .stores import MemoryStore
from .walker import Kept, Noise, Terms, Walker, finite

_SLACK = 1e-6
"""The share of a step by which the model's clock, a long sum, may fall short of ours."""


class PyrevsWalker(Walker):
    """Each segment has an instance of the model to itself, with a keyed id and a folder.

    A state may point into the folder of any ancestor. So a folder stays until the realization
    ends, unless none of its segment's states was kept.
    """

    name, needs_folder = "pyrevs", True
    store: MemoryStore

    def __init__(self, terms: Terms) -> None:
        super().__init__(terms)
        self._spec: PyrevsModel = terms.family.describe()
        self._judges = terms.target.sign > 0 and not terms.target.earliest
        self._may_end = self._spec.overrides("check_termination")
        self._model: Any = None
        self._kept: Kept | None = None
        self._steps, self._time = 0, 0.0

    def open(self, folder: Path | None, team: MPI.Comm) -> None:
        assert folder is not None
        self.store, self._bytes = MemoryStore(folder, team), 0
        self._folders = folder.resolve() / "work" / "trajectories"
        with writing_to(self._folders):
            self._folders.mkdir(parents=True, exist_ok=True)

    def start(self, noise: Noise) -> float:
        self._make(noise(-1), 0, 0.0)
        self._model.noise = self._model.make_noise()
        return self._look(is_start=True)

    def load(self, state: Kept, n: int, noise: Noise, is_clone: bool) -> None:
        own, steps, time = thawed(self.store.get(state.name), self._spec.kind)
        self._make(noise(n), steps, time)
        self._model.noise, self._kept = self._model.make_noise(), state
        self._model.set_current_state(own)
        self._model.post_trajectory_branching_hook(steps, time)

    def advance(self, n: int) -> float:
        """The model may take other steps than it is asked to, so this goes by its clock."""
        model, dt, self._kept = self._model, self.terms.clock.dt, None
        coordinate = None
        while self._time < (n + 1 - _SLACK) * dt and not (self.verdict or self.is_over):
            taken = finite(model.advance(dt, True), "step that _advance returns")
            if taken <= 0:
                raise ModelError(f"_advance must return the length of its step, not {taken:g}")
            self._steps, self._time = self._steps + 1, self._time + taken
            coordinate = self._look()
            model.noise = model.make_noise()
        return self.coordinate() if coordinate is None else coordinate

    def coordinate(self) -> float:
        return finite(self._model.score(), "score")

    def features(self) -> object:
        return self._model.get_current_state()

    def keep(self) -> Kept:
        if self._kept is None:
            image = frozen((self._model.get_current_state(), self._steps, self._time))
            self._kept, self._is_needed = Kept(self.store.put(image), len(image)), True
        return self._kept

    def leave(self) -> None:
        model, self._model = self._model, None
        if model is not None:
            model.clear()
            if os.path.lexists(self._folder):
                if self._is_needed:
                    self._bytes += size_of(self._folder)
                else:
                    remove(self._folder)

    def bytes_besides(self) -> int:
        return self._bytes

    def _make(self, rng: np.random.Generator, steps: int, time: float) -> None:
        habits = self.terms.habits
        number, seed = rng.integers(1, [2**habits.id_bits, 2**62]).tolist()
        for shared in np.random, random:
            reseed(shared, seed)
        self._folder, self._is_needed = self._folders / self.store.new_name(), False
        params = deepcopy(self._spec.params)
        self._model = self._spec.kind(number, habits.deterministic, params, self._folder)
        self._steps, self._time, self._kept = steps, time, None
        self.verdict, self.is_over = False if self._judges else None, False

    def _look(self, is_start: bool = False) -> float:
        model, coordinate, when = self._model, self.coordinate(), (self._steps, self._time)
        if self._judges and not is_start:
            self.verdict = bool(model.check_convergence(*when, coordinate, self.terms.target.level))
        self.is_over = self._may_end and bool(model.check_termination(*when))
        return coordinate
