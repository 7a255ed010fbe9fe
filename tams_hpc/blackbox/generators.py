"""The generators of random numbers that a model may draw from, besides the one it is given.

With a fixed seed, such a generator would give each rank and each launch the same noise, and the
error bar would be too small. So each is seeded anew from the keyed noise.
"""

import ctypes
import pickle
import random
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import cache, partial
from itertools import islice
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numba
import numpy as np

from ..compiling.frozen import frozen_values, names_in
from ..stepping.noise import KeyedGenerator

_DEEPEST, _WIDEST, _MOST = 8, 1000, 50_000
_PYTHONS = sys.stdlib_module_names - {"__main__"}
_ATOMS = str, bytes, int, float, complex, type(None)


def is_users(module: object) -> bool:
    """Whether a module is the user's own, and not Python's, ours or that of a library."""
    top = str(module).partition(".")[0]
    file = getattr(sys.modules.get(str(module)), "__dict__", {}).get("__file__") or ""
    if not isinstance(module, str):
        return False
    is_ours = top == __name__.partition(".")[0]
    return not (is_ours or top in _PYTHONS or "-packages" in file)


def reachable(roots: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The objects that `roots` lead to, the nearest first, each with its dotted name."""
    waiting = deque((name, value, 0) for name, value in roots.items())
    seen: dict[int, Any] = {}
    while waiting and len(seen) < _MOST:
        name, value, depth = waiting.popleft()
        if id(value) not in seen:
            seen[id(value)] = value
            yield name, value
            for key, part in parts_of(value).items() if depth < _DEEPEST else ():
                waiting.append((f"{name}.{key}", part, depth + 1))


def follow(roots: Mapping[str, Any], name: str) -> Any:
    """The object that `reachable` gave this name, or None."""
    first, *others = name.split(".")
    value = roots.get(first)
    for key in others:
        value = parts_of(value).get(key)
    return value


def parts_of(value: Any) -> dict[str, Any]:
    """What an object holds. The code and the classes of libraries are not looked into."""
    with suppress(Exception):  # an object too odd to open
        return _parts(value)
    return {}


def _parts(value: Any) -> dict[str, Any]:
    kind = type(value)  # `isinstance` would wake a proxy, which may import or compute
    if issubclass(kind, _ATOMS):
        return {}
    if issubclass(kind, ModuleType):
        return _named(vars(value)) if is_users(vars(value).get("__name__")) else {}
    if kind is FunctionType:
        held = frozen_values(value, is_users(value.__module__))
        return held | _named(vars(value)) | {"(wrapped)": vars(value).get("__wrapped__")}
    if issubclass(kind, type):
        owners = [each for each in reversed(value.__mro__) if is_users(each.__module__)]
        members = [(name, part) for each in owners for name, part in _named(vars(each)).items()]
        own = dict(members)
        return own | {
            f"({n}){name}": p for n, (name, p) in enumerate(members) if p is not own[name]
        }
    if issubclass(kind, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return {str(number): each for number, each in enumerate(islice(items, _WIDEST))}
    if kind is partial:
        return {"function": value.func, "arguments": value.args, "keywords": value.keywords}
    bound = {name: getattr(value, name) for name in ("__self__", "__func__") if hasattr(kind, name)}
    slots = {name: getattr(value, name, None) for name in _slots(kind)}
    has_own = kind.__dictoffset__ != 0
    return parts_of(kind) | bound | slots | (_named(vars(value)) if has_own else {})


def _slots(kind: type) -> list[str]:
    owners = (each for each in kind.__mro__ if is_users(each.__module__))
    return [name for each in owners for name in vars(each).get("__slots__", ())]


def _named(scope: Mapping[Any, Any]) -> dict[str, Any]:
    names = (name for name in list(scope) if isinstance(name, str) and "." not in name)
    return {name: scope[name] for name in names if name[:2] != "__" or name == "__call__"}


KINDS = np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random

GLOBAL = {"numpy.random": np.random.rand.__self__, "random": random.random.__self__}  # type: ignore[attr-defined]
_MODULE = "module:"
"""How the name begins of one that is reached only through the modules that have been imported."""


class ScaledGenerator(KeyedGenerator):
    """A generator whose normal draws spread `factor` times as widely. No estimate uses one."""

    def __init__(self, bits: np.random.BitGenerator, factor: float) -> None:
        super().__init__(bits)
        self._factor = factor

    def standard_normal(self, *given: Any, **named: Any) -> Any:
        """NumPy's `multivariate_normal` draws through this too."""
        drawn = super().standard_normal(*given, **named)
        drawn *= self._factor  # in place, since it may be the caller's `out`
        return drawn

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return super().normal(loc, self._factor * np.asarray(scale), size)

    def _on(self, bits: np.random.BitGenerator) -> np.random.Generator:
        return ScaledGenerator(bits, self._factor)


def is_generator(value: Any) -> bool:
    return issubclass(type(value), KINDS) and not isinstance(value, random.SystemRandom)


def generators_of(model: object, only_near: bool = False) -> dict[str, Any]:
    """The generators in the model, in its file and, unless `only_near`, in any module, by name."""
    found = {name: each for name, each in reachable(_roots(model)) if is_generator(each)}
    imported = {} if only_near else dict(sys.modules)
    modules = {name: each for name, each in imported.items() if hasattr(each, "__dict__")}
    users = {_label(name): each for name, each in modules.items() if is_users(name)}
    found |= {name: each for name, each in reachable(users) if is_generator(each)}
    for name in modules.keys() - {"__main__"}:
        scope = list(vars(modules[name]).items()) if not is_users(name) else []
        found |= {f"{_label(name)}.{key}": each for key, each in scope if is_generator(each)}
    first: dict[int, str] = {}
    return {n: each for n, each in (GLOBAL | found).items() if first.setdefault(id(each), n) == n}


def is_near(name: str) -> bool:
    """Whether the model's own code refers to this generator, and so may use it some day."""
    return not name.startswith(_MODULE)


def generator_named(name: str, model: object) -> Any:
    """The generator of this name in `generators_of` or `UNSEEN`; None if it is not made yet."""
    if name in GLOBAL or name in UNSEEN:
        return (GLOBAL | UNSEEN)[name]
    if is_near(name):
        found = object_named(name, model)
    else:
        label, _, rest = name.partition(".")
        module = sys.modules.get(label.removeprefix(_MODULE).replace("/", "."))
        found = follow(getattr(module, "__dict__", {}), rest)
    return found if is_generator(found) else None


def constants_of(model: object) -> list[str]:
    """The names of the objects, of the user's own classes, that the model's steps refer to."""
    found = dict(reachable({"self": model}))
    functions = (each for each in found.values() if type(each) is FunctionType)
    steps = (each.__code__ for each in functions if each.__name__ != "start")
    used = {name for code in steps for name in names_in(code)}
    return [
        name
        for name, each in found.items()
        if (type(each) is object or is_users(type(each).__module__))
        and next(key for key in reversed(name.split(".")) if not key.isdecimal()) in used
        and not (each is model or isinstance(each, type | Enum))
    ]


def object_named(name: str, model: object) -> Any:
    return follow({"self": model} if name.startswith("self.") else _roots(model), name)


def _roots(model: object) -> dict[str, Any]:
    """`model` may be a class, where no instance has been made yet."""
    kind = model if isinstance(model, type) else type(model)
    scope = getattr(sys.modules.get(kind.__module__), "__dict__", {})
    return parts_of(SimpleNamespace(**scope)) | {"self": model}


def _label(module: str) -> str:
    return _MODULE + module.replace(".", "/")


def position(generator: Any) -> bytes:
    """Where a generator stands. It changes with every draw."""
    if isinstance(generator, random.Random):
        return pickle.dumps(generator.getstate())
    if isinstance(generator, np.random.RandomState):
        return pickle.dumps(generator.get_state(legacy=False))
    return pickle.dumps(getattr(generator, "bit_generator", generator).state)


def entropy(generator: Any) -> int:
    """The seed of a NumPy generator, if it is as long as those that the system gives; else 0."""
    sequence = getattr(getattr(generator, "bit_generator", generator), "seed_seq", None)
    seed = getattr(sequence, "entropy", 0)
    return seed if isinstance(seed, int) and seed >= 2**64 else 0


def reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.RandomState):
        generator.seed(divmod(seed, 2**32))
    elif isinstance(generator, random.Random):
        generator.seed(seed)
    elif callable(generator):
        generator(seed)
    else:
        bits = getattr(generator, "bit_generator", generator)
        bits.state = type(bits)(seed).state


def reseed_all(generators: Iterable[Any], rng: np.random.Generator) -> None:
    for generator in generators:
        reseed(generator, int(rng.integers(2**62)))


def restorer(generators: Iterable[Any]) -> Callable[[], None]:
    """A function that puts these back where they stand now, since the user's script draws too."""
    positions = [(each, pickle.loads(position(each))) for each in generators if is_generator(each)]

    def restore() -> None:
        for generator, state in positions:
            if isinstance(generator, random.Random):
                generator.setstate(state)
            elif isinstance(generator, np.random.RandomState):
                generator.set_state(state)
            else:
                getattr(generator, "bit_generator", generator).state = state

    return restore


@cache
def _numba_seeder() -> Callable[[int], None]:
    def seed_both(seed: int) -> None:
        np.random.seed(seed % 2**32)  # noqa: NPY002
        random.seed(seed >> 30)

    return numba.njit(seed_both)  # type: ignore[no-any-return]


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def _seed_c(seed: int) -> None:
    library, word = _c_library(), ctypes.c_uint(seed)
    library.srand(word)
    library.srandom(word)
    library.srand48(ctypes.c_long(seed >> 30))


def _seed_torch(seed: int) -> None:
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)


UNSEEN: dict[str, Callable[[int], None]] = {
    "(Numba)": lambda seed: _numba_seeder()(seed),
    "(C)": _seed_c,
    "(PyTorch)": _seed_torch,
}
"""Ways to seed generators that cannot be watched. They serve a model that does not repeat."""
