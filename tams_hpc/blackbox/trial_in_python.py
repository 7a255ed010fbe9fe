"""The trials of a `Simulator` and of a pyREVS model."""

import multiprocessing
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import ModelError
from .generators import (
    GLOBAL,
    UNSEEN,
    constants_of,
    entropy,
    generators_of,
    is_generator,
    is_near,
    position,
    reachable,
    restorer,
)
from .pickling import frozen
from .pyrevs import PyrevsWalker
from .simulator import SimulatorWalker
from .sources import python_files
from .stores import StoredState
from .trial import ROUNDS, Finding, Trial
from .trial_paths import PATH, Step, Steps
from .walker import Conditions, numbers_in

_PATH_SECONDS, _LONGEST_PATH = 0.3, 2000
"""The unbroken path of a quick model goes on toward the horizon for so long."""
_PROBED_TIMES = 12
_ID_BITS = 62, 31, 20
"""Old generators refuse a large seed, and a model may multiply its id to get one."""

_OWN_NOISE = Finding(
    True,
    "the model has truly random numbers of its own, so a run cannot be repeated digit for digit",
)


class PythonTrial(Trial):
    """The trial of a model that runs in this process.

    Attributes:
        _seeded: The habit that lists the generators which are seeded before they are used.
    """

    _seeded: str

    def _explore(self) -> None:
        super()._explore()
        if not self.conditions.behaviour.repeats:
            names = getattr(self.conditions.behaviour, self._seeded)
            self._note(**{self._seeded: (*names, *UNSEEN)})
            self._branches, self._parted = [self._branch(0, 1)], None
            if self._agree(self._branches[0].steps, self._branch(0, 1).steps):
                self._keep_start()
                super()._explore()
            if not self.conditions.behaviour.repeats:
                self._note(**{self._seeded: names})

    @property
    def _path_length(self) -> int:
        affordable = int(_PATH_SECONDS / max(self.seconds, 1e-5)) if self._is_quick else 0
        return min(self._last_step, _LONGEST_PATH, max(PATH, affordable))

    def _on_own_noise(self) -> Finding:
        """A copy of this process has the same hidden generators, but not the same true noise."""
        origin, n = self._origin()
        length = 2 if self._is_rich else 200 if self._is_quick else 8

        def throws() -> list[object]:
            return [self._path(0, 1, origin, n, is_clone=True)[0][:2] for _ in range(length)]

        def in_copy() -> list[object]:
            assert self._store is not None
            self._store.writer = uuid.uuid4().hex[:12]
            return throws()

        self._walker_in_use()
        theirs, ours = _forked(in_copy, 20 + 10 * length * self.seconds), throws()
        if theirs is not None and (theirs != ours or (len(set(ours)) == 1 and not self._is_rich)):
            return _OWN_NOISE
        cause = "it has a generator that cannot be seeded from here, or a memory outside its state"
        if theirs is None:
            cause = "it could not be shown that its noise is truly random"
        elif len(set(ours)) == 1:
            cause = "its constructor makes another model each time"
        return Finding(
            False,
            f"the same state and seed gave different steps: {cause}. Ranks would share their "
            "noise, or clones lose their past. Keep all its memory in the state, and seed any "
            "generator of its own in each step, from the noise that it is given",
        )


class SimulatorTrial(PythonTrial):
    """The unbroken path never passes through a pickle, so it shows what that would lose."""

    _seeded, _needs_care = "generators", False
    _if_memoryless = '. If its steps are meant to be independent, use method = "monte_carlo"'

    @property
    def is_mended(self) -> bool:
        """A generator that was not found then did no harm if the system seeds it for each model."""
        used = set(self.conditions.behaviour.generators) - GLOBAL.keys()
        far = [name for name in used if "." in name.removeprefix("self.") or name in UNSEEN]
        one, other = (
            generators_of(self.conditions.family.describe()) if far else {} for _ in range(2)
        )
        unseeded = {n for n in one.keys() & other.keys() if entropy(one[n]) != entropy(other[n])}
        return self._needs_care or not unseeded.issuperset(far)

    def _make(self, conditions: Conditions) -> SimulatorWalker:
        return SimulatorWalker(conditions)

    def _first_step(self) -> Step:
        self._note(constants=tuple(constants_of(self.conditions.family.describe())))
        model = self._walker_in_use().model
        found = generators_of(model)
        self._at_last.callback(restorer(found.values()))
        before = {name: position(each) for name, each in found.items()}
        first = super()._first_step()
        found = generators_of(model)
        used = [name for name, each in found.items() if position(each) != before.get(name)]
        idle = [name for name in found if name not in used and is_near(name)]
        self._note(generators=tuple(used), idle=tuple(idle))
        self._keep_start()
        return self._path(0, 1)[0] if used else first

    @cached_property
    def _unbroken(self) -> Steps:
        path = self._unbroken_path(self._path_length)
        if self._walker_in_use(is_strict=True).needs_care():
            self._walker_in_use(is_strict=True, is_fresh=True).is_naive = True
            with suppress(ModelError):
                self._needs_care = True
                naive = self._path(0, PATH - 1, is_strict=True, is_copied=True)
                self._needs_care = not self._agree(naive, path)
        return path

    def _on_seed(self) -> Finding:
        plain = (self._path(number, 1, start=number)[0] for number in range(1, ROUNDS + 1))
        if self.conditions.kicks_clones and all(each[:2] == self.first[:2] for each in plain):
            return Finding(
                False,
                'with [stepping] perturb = "clones", all plain paths are the same, so the answer '
                "would depend on the method. Draw the start from rng, such as from a long run of "
                'the model, or use perturb = "all"',
            )
        return super()._on_seed()

    def _on_restart(self) -> Finding:
        """A memory may show only near B, so a run takes a few hits again if that is cheap."""
        finding = super()._on_restart()
        self._note(
            is_audited=self._is_quick and self.conditions.behaviour.is_exact and self._is_seamless
        )
        return finding

    def _ignores_state(self) -> bool:
        """Plain paths are the user's own loop, whatever that does with its state."""
        return self._clones and super()._ignores_state()

    def _probed_steps(self) -> list[int]:
        if not self._is_quick:
            return super()._probed_steps()
        return sorted({*np.linspace(0, self._last_step - 1, _PROBED_TIMES, dtype=int)} - {0})

    def _on_own_noise(self) -> Finding:
        """The verdict with no steps to compare: a number changed outside the state is suspect."""
        model = self._walker_in_use().model
        before = _floats_of(model)
        self._path(0, 2)
        changed = [name for name, now in _floats_of(model).items() if before.get(name) != now]
        if not changed:
            walker = self._walker_in_use()
            walker.load(self._start, 0, self._noise_of(0), is_clone=False)
            found = python_files((model, walker.state), Path.cwd(), False, with_outputs=True)
            files = [*found.sure.values(), *found.possible]
            return self._on_memory_in(files) or super()._on_own_noise()
        return Finding(
            False,
            f"the same state and seed gave different steps, and a step changes {changed[0]}, which "
            "is outside the state, so that clones would lose it. Keep all the model's memory in "
            "the state, and draw its noise from rng",
        )


class PyrevsTrial(PythonTrial):
    """A start is never loaded, since its file may not be there yet."""

    _seeded = "idle"
    _noises: dict[int, Any] | None = None

    def is_timed(self) -> bool | None:
        return None

    @property
    def first_branch(self) -> list[float]:
        return []

    @property
    def is_mended(self) -> bool:
        return bool(self.conditions.behaviour.carried)

    def _make(self, conditions: Conditions) -> PyrevsWalker:
        if conditions.is_strict:
            idle = tuple(dict.fromkeys([*conditions.behaviour.idle, *self._generators]))
            conditions = replace(conditions, behaviour=conditions.behaviour._replace(idle=idle))
        walker = PyrevsWalker(conditions)
        walker.noises = (conditions.is_strict and self._noises) or {}
        return walker

    def _first_step(self) -> Step:
        self._at_last.callback(
            restorer(generators_of(self.conditions.family.describe().kind).values())
        )
        for bits in _ID_BITS:
            self._note(id_bits=bits)
            try:
                super()._first_step()
                break
            except ModelError:
                if bits == _ID_BITS[-1]:
                    raise
        own = self._positions(1, 1)
        if own == self._positions(2, 1) and own.keys() - GLOBAL.keys():
            self._note(deterministic=self._path(0, 1, start=1)[0][:2] != self._path(0, 1)[0][:2])
        self._note(idle=self._unkeyed())
        return super()._first_step()

    def _positions(self, number: int, seed: int) -> dict[str, bytes]:
        """Where the generators stand that a new model with this id can reach."""
        walker = self._walker_in_use()
        with self._explaining(0):
            walker.make(number, seed)
            found = {n: position(g) for n, g in generators_of(walker.model, True).items()}
            walker.leave()
        return found

    def _unkeyed(self) -> tuple[str, ...]:
        """The generators that the id does not seed, or not with all its digits."""
        limit = 2**self.conditions.behaviour.id_bits
        # This one is a multiple of the numbers by which seeds are usually cut down.
        alias = 2**20 * 5**7 * 3 * 32767 if limit > 2**31 else 2**16 * 5**6
        numbers = 1, 1 + alias, limit - 1, limit - 2
        if limit < alias:  # so few ids would repeat
            self._generators = tuple(self._positions(1, 1))
            return self._generators
        again, *found = (self._positions(number, number) for number in (1, *numbers))
        self._generators = tuple(again)
        return tuple(
            name
            for name, first in again.items()
            if first != found[0].get(name) or len({each.get(name) for each in found}) < len(found)
        )

    def _origin(self) -> tuple[StoredState | None, int]:
        return (self.first.state, 1) if self._last_step > 1 else (None, 0)

    def _noise_of(self, number: int, delay: int = 0, start: int = 0) -> Any:
        """A path that starts has its noise from the id, which comes with its start."""
        return super()._noise_of(number, delay, start or number)

    def _probed_steps(self) -> list[int]:
        return []

    def _on_restart(self) -> Finding:
        """What `set_current_state` does not restore, a clone gets from us, if that is enough."""
        behaviour, drawn, ending = self.conditions.behaviour, dict[int, Any](), dict[str, Any]()

        def look(walker: PyrevsWalker) -> None:
            drawn.update(walker.drawn)
            ending.update(vars(walker.model))

        plain = self._unbroken_path(self._path_length, look)
        for carried, is_replayed in self._ways(ending):
            self._note(carried=carried, repeats=True)
            self._noises = None
            path = self._unbroken_path(len(plain), look) if carried else plain
            self._noises = dict(drawn) if is_replayed else None
            is_sound = self._broken_restart(path) is None and self.conditions.behaviour.repeats
            if is_sound and (not carried or self._clones_part(path)):
                self._note(repeats=behaviour.repeats)
                also = f", with its attributes {', '.join(carried)}" if carried else ""
                if behaviour.repeats and not carried and self._ignores_state():
                    break
                return Finding(True, f"a saved state continues the path{also}")
        self._noises, self._unbroken = None, plain
        self._note(carried=(), repeats=behaviour.repeats)
        return super()._on_restart()

    def _ways(self, ending: dict[str, Any]) -> Iterator[tuple[tuple[str, ...], bool]]:
        """Attributes to carry, and whether to repeat the noise of a path and not only its seeds."""
        yield (), False
        carried = self._memory(ending)
        yield from [(carried, False), ((), True), (carried, True)] if carried else [((), True)]

    def _memory(self, ending: dict[str, Any]) -> tuple[str, ...]:
        """The attributes with numbers that differ between a path's end and a new model."""
        walker, names = self._walker_in_use(), []
        with self._explaining(0):
            walker.make(1, 1)
            fresh, place = dict(vars(walker.model)), ending["_workdir"].name.encode()
            walker.leave()
        for name, value in ending.items():
            is_id = isinstance(value, int) and value == ending["_id"]
            if not (name in ("_step", "_time", "_noise") or is_id or is_generator(value)):
                with suppress(ModelError):
                    image = frozen(value, GLOBAL)
                    is_new = name not in fresh or image != frozen(fresh[name], GLOBAL)
                    names += [name] * (is_new and place not in image and len(numbers_in(value)) > 0)
        return tuple(names)

    def _clones_part(self, path: Steps) -> bool:
        """Whether clones part. They would not if noise that was drawn ahead were carried along."""
        n, state = next(((n, s.state) for n, s in enumerate(path, 1) if s.state), (0, None))
        ends = (self._path(noise, 2, state, n, is_clone=True)[-1][:2] for noise in range(1, 9))
        first = next(ends)
        return any(each != first for each in ends)


def _floats_of(model: object) -> dict[str, bytes]:
    """The real numbers, and arrays of them, that a model holds or refers to, by name."""
    return {
        name: np.asarray(value).tobytes()
        for name, value in reachable({"self": model})
        if isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype.kind in "fc")
    }


def _forked(work: Callable[[], Any], seconds: float) -> Any:
    """What `work` gives in a copy of this process; None if it fails, or takes longer than this."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def answer() -> None:
        with suppress(Exception):
            sender.send(work())

    process = context.Process(target=answer)
    with warnings.catch_warnings(action="ignore"), sender:  # of threads, hence the time limit
        process.start()
    try:
        with receiver, suppress(EOFError):
            return receiver.recv() if receiver.poll(seconds) else None
    finally:
        process.kill()
        process.join()
