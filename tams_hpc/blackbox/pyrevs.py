"""Walking the paths of a pyREVS model, with the calls that pyREVS itself would make."""

import inspect
import os
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any

from ..bindings import Comm
from ..errors import ModelError
from .generators import GLOBAL, reseed, reseed_all, restorer
from .models import PyrevsModel
from .simulator import PythonWalker
from .state_files import size_of
from .stores import LostStateError, StoredState, WorkplaceStore
from .walker import ASIDE, Conditions, Generators, finite, numbers_in

_SLACK = 1e-6
"""The share of a step by which the model's clock, a long sum, may fall short of ours."""


class PyrevsWalker(PythonWalker):
    """Steps a pyREVS model. Each segment has an instance to itself, with a keyed id and a folder.

    A kept state holds on to its segment's folder, and to any other that it names.

    Attributes:
        noises: By the model's own count of steps, noises to use in place of new ones.
        drawn: If the terms are strict, the noises that were used, likewise.
    """

    name, needs_folder = "pyrevs", True
    store: WorkplaceStore

    def __init__(self, conditions: Conditions) -> None:
        super().__init__(conditions)
        self._spec: PyrevsModel = conditions.family.describe()
        self._judges = conditions.target.sign > 0 and not conditions.target.earliest
        self._may_end = self._spec.overrides("check_termination")
        self.model = None
        self.noises: Mapping[int, Any] = {}
        self.drawn: dict[int, Any] = {}
        self._steps, self._time, self._has_noise = 0, 0.0, False
        self._inherited: tuple[str, ...] = ()

    def open(self, folder: Path | None, team: Comm) -> None:
        assert folder is not None
        self.store, self._sizes = WorkplaceStore(folder, team), dict[str, int]()

    def close(self) -> None:
        if self.model is not None:  # a step has failed, and the model may have started a program
            model, self.model = self.model, None
            with suppress(Exception):
                model.clear()
        super().close()

    def start(self, noise: Generators) -> float:
        self._begin(noise, -1)
        self._draw()
        return self._look(is_start=True)

    def load(self, state: StoredState, n: int, noise: Generators, is_clone: bool) -> None:
        image = self.store.get(state.name)
        self._begin(noise, n)
        stored, held = self._thawed(image, self._spec.kind)
        own, steps, time, *others = stored
        carried, place = others or (dict[str, Any](), "")  # format version 2 has none
        self._steps, self._time = steps, time
        self._kept, self._inherited, model = state, tuple(state.folders), self.model
        if held and is_clone:
            reseed_all(held, noise(2 * ASIDE))
        try:
            model.set_current_state(own)
        except Exception as error:
            if state.name not in self.store.inherited:
                raise
            self.model = None
            raise LostStateError(f"a state in {self.store.folder} is damaged ({error})") from error
        vars(model).update(carried)
        if not is_clone:
            model.post_trajectory_restore_hook(steps, time)
        elif _names_ancestor(self._spec.kind):
            model.post_trajectory_branching_hook(steps, time, str(self.store.places / str(place)))
        else:
            model.post_trajectory_branching_hook(steps, time)

    def advance(self, n: int) -> float:
        """The model may take other steps than it is asked to, so this goes by its clock."""
        model, dt, self._kept = self.model, self.conditions.clock.dt, None
        coordinate = None
        while self._time < (n + 1 - _SLACK) * dt and not (self.verdict or self.is_over):
            if not self._has_noise:
                self._draw()
            taken = finite(model.advance(dt, True), "step that _advance returns")
            if taken <= 0:
                raise ModelError(f"_advance must return the length of its step, not {taken:g}")
            self._steps, self._time, self._has_noise = self._steps + 1, self._time + taken, False
            coordinate = self._look()
        return self.coordinate() if coordinate is None else coordinate

    def coordinate(self) -> float:
        return finite(self.model.score(), "score")

    def features(self) -> object:
        return self.model.get_current_state()

    contents = features

    def digest(self) -> object:
        return hash(numbers_in(self.features()).tobytes())

    def keep(self) -> StoredState:
        if self._kept is None:
            model, place = self.model, self._folder.name
            names = (name for name in self.conditions.behaviour.carried if name in vars(model))
            carried = {name: vars(model)[name] for name in names}
            image = self._frozen(
                (model.get_current_state(), self._steps, self._time, carried, place)
            )
            folders = [each for each in self._inherited if each.encode() in image]
            if self.workplace or os.path.lexists(self._folder) or image.count(place.encode()) > 1:
                self.workplace = place
                folders.append(place)
                self.store.note_change(place)
            self._kept = StoredState(self.store.put(image), len(image), None, tuple(folders))
        return self._kept

    def leave(self) -> None:
        model, self.model = self.model, None
        if model is not None:
            model.clear()
            if self.workplace:
                self.store.note_change(self.workplace)
                self._sizes[self.workplace] = size_of(self._folder)
            elif os.path.lexists(self._folder):
                self.store.discard([self._folder.name])

    def bytes_besides(self) -> int:
        places = self.store.places
        self._sizes = {name: size for name, size in self._sizes.items() if (places / name).exists()}
        return sum(self._sizes.values())

    def make(self, number: int, seed: int) -> None:
        """Make the model with this id. The global generators get the `seed` before."""
        self._restore = self._restore or restorer(GLOBAL.values())
        for shared in GLOBAL.values():
            reseed(shared, seed)
        self._folder, self.workplace = self.store.new_place(), None
        params, deterministic = deepcopy(self._spec.params), self.conditions.behaviour.deterministic
        self.model = self._spec.kind(number, deterministic, params, self._folder)

    def _begin(self, noise: Generators, n: int) -> None:
        self._noise, behaviour = noise, self.conditions.behaviour
        if behaviour.idle:  # the constructor may draw a start from one of its module's
            self._find_generators(self._spec.kind)
            self._seed_idle(ASIDE + n)
        self.make(*noise(n).integers(1, [2**behaviour.id_bits, 2**62]).tolist())
        if behaviour.idle:
            self._find_generators(self.model)
            self._seed_idle(n)
        self._steps, self._time, self._kept, self._inherited = 0, 0.0, None, ()
        self.verdict, self.is_over, self._has_noise = False if self._judges else None, False, False

    def _draw(self) -> None:
        """The noise is made as late as can be, so that no kept state has a part in it."""
        if self.conditions.is_strict:
            self._seed_idle(self._steps)
        noise = self.model.make_noise()
        self.model.noise, self._has_noise = self.noises.get(self._steps, noise), True
        if self.conditions.is_strict:
            self.drawn[self._steps] = deepcopy(noise)

    def _look(self, is_start: bool = False) -> float:
        model, coordinate, when = self.model, self.coordinate(), (self._steps, self._time)
        if self._judges and not is_start:
            self.verdict = bool(
                model.check_convergence(*when, coordinate, self.conditions.target.level)
            )
        self.is_over = self._may_end and bool(model.check_termination(*when))
        return coordinate


@cache
def _names_ancestor(kind: Any) -> bool:
    """Whether a clone is told the folder of its parent path, as it is after pyREVS 1.1."""
    return len(inspect.signature(kind.post_trajectory_branching_hook).parameters) > 3
