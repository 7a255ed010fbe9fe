"""What the walkers of models in Python share: their generators, and the copying of their states."""

import pickle
from collections.abc import Callable
from typing import Any

from .generators import GLOBAL, generator_named, object_named, reseed_all, restorer
from .pickling import frozen, thawed
from .stores import Kept, MemoryStore
from .walker import ASIDE, Noise, Terms, Walker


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

    def __init__(self, terms: Terms) -> None:
        super().__init__(terms)
        self._noise: Noise
        self._kept: Kept | None = None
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
        habits = self.terms.habits
        names = *habits.generators, *habits.idle
        found = {n: each for n in names if (each := generator_named(n, model)) is not None}
        self._used = [found[name] for name in habits.generators if name in found]
        self._idle = [found[name] for name in habits.idle if name in found]
        own = {n: each for n in habits.constants if (each := object_named(n, model)) is not None}
        self._shared = GLOBAL | found | own
        self._restore = self._restore or restorer(self._shared.values())

    def _seed_idle(self, n: int, *others: Any) -> None:
        if self._idle or others:
            reseed_all([*self._idle, *others], self._noise(ASIDE + n))

    def _frozen(self, state: Any) -> bytes:
        return pickle.dumps(state) if self.is_naive else frozen(state, self._shared)

    def _thawed(self, image: bytes, kind: type) -> tuple[Any, list[Any]]:
        return thawed(image, kind, self._shared)
