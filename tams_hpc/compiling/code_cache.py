"""Compiled code on disk, kept under a digest of all that it was compiled from.

Numba's own cache watches only the file that defines a function, so it would serve old code after a
change to a constant or a helper in another file.
"""

import os
import pickle
import sys
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from weakref import WeakSet

import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import FunctionCache, NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult

from .frozen import frozen_digest, rebuilt

_MOST_KEPT = 1000
"""The files of a `UserCache`. Those that have not been used for longest go first."""

_dispatchers: WeakSet[Any] = WeakSet()


def cached_jit(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit(function)`, which compiles at the first call unless the disk has the code."""
    cache = _DigestCache(function, options)
    dispatcher = numba.njit(error_model="numpy", **options)(cache.function)
    dispatcher._cache = cache
    if not str(function.__module__).startswith("tams_hpc."):  # our own constants never change
        _dispatchers.add(dispatcher)
    return dispatcher


def forget_stale_code() -> None:
    """Have each `cached_jit` function compiled again if a constant in it has changed since."""
    for dispatcher in list(_dispatchers):
        if dispatcher.overloads and dispatcher._cache.is_stale():
            # As in `recompile`, which would build a stale callee in again.
            dispatcher._make_finalizer()()
            dispatcher._reset_overloads()


def cached_cfunc(function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    """`numba.cfunc(signature)(function)`, compiled now unless the disk has the code."""
    cache = _DigestCache(function, options)
    return cfunc_in(cache, cache.function, signature, error_model="numpy", **options)


def cfunc_in(cache: NullCache, function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    compiled = CFunc(function, (signature.args, signature.return_type), locals={}, options=options)
    compiled._cache = cache
    compiled.compile()
    return compiled


class UserCache(NullCache):
    """Keeps the code of a user's function in that user's own cache folder, under its `digest`.

    Args:
        digest: With None, nothing is kept.
        prepare: Called if the function has to be compiled.
    """

    def __init__(self, digest: str | None, prepare: Callable[[], object]) -> None:
        self._digest, self._prepare = digest, prepare

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):
            target_context.refresh()
            os.utime(path := self._path(target_context))
            parts = pickle.loads(zlib.decompress(path.read_bytes()))  # which checks a sum
            return CompileResult._rebuild(target_context, *parts)
        _forget_powers(target_context)
        self._prepare()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with suppress(Exception):
            path = self._path(cres.target_context)
            if not cres.library.has_dynamic_globals:  # the addresses of large arrays
                path.parent.mkdir(0o700, parents=True, exist_ok=True)
                scratch = path.with_stem(uuid.uuid4().hex)
                scratch.write_bytes(zlib.compress(serialize.dumps(cres._reduce())))
                scratch.replace(path)
                for old in sorted(path.parent.glob("*.code"), key=os.path.getmtime)[:-_MOST_KEPT]:
                    old.unlink()

    def _path(self, target_context: Any) -> Path:
        if self._digest is None:
            raise FileNotFoundError
        machine = (
            target_context.codegen().magic_tuple(),
            sys.version,
            numba.__version__,
            np.__version__,
        )
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tams_hpc")
        return folder / f"{frozen_digest(self._digest, machine)}.code"


def _forget_powers(target_context: Any) -> None:
    """Have Numba compile `**` anew, with the next function's own rules of rounding.

    It would use those of the first function with a power, so that the last digits of a result
    would depend on what else the process had compiled.
    """
    known = target_context.cached_internal_func
    for key in [key for key in known if "power" in key[0].co_name]:
        del known[key]


class _DigestCache(NullCache):
    """Adds the digest to a function's name, after which Numba names its files and its symbols.

    So neither ranks nor the linker can mix two versions up. The cache only saves time: if it is
    read-only, full or damaged, the function is compiled.

    Attributes:
        function: The copy that is to be compiled.
    """

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self.function = rebuilt(function, function.__globals__, function.__closure__)
        self._name, self._options = function.__qualname__, sorted(options.items())
        self._compiled_from: str | None = None

    def is_stale(self) -> bool:
        return self._compiled_from not in (None, self._digest())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        self._compiled_from = self._digest()
        if self._compiled_from is not None:
            version = frozen_digest(self._compiled_from, str(sig), self._options)
            self.function.__qualname__ = f"{self._name}_{version}"
            with suppress(Exception):
                if found := FunctionCache(self.function).load_overload(sig, target_context):
                    return found
        _forget_powers(target_context)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if self._compiled_from is not None:
            with suppress(Exception):
                FunctionCache(self.function).save_overload(sig, cres)

    def _digest(self) -> str | None:
        with suppress(Exception):  # a function that refers to very odd objects is not kept
            return frozen_digest(self.function)
        return None


def jit(function: Callable[..., Any]) -> Any:
    """Compile `function` with Numba on its first call, keeping the code on disk if possible."""
    # Sums may be reordered, so that they vectorize; NaN and infinity keep their meaning.
    return cached_jit(function, fastmath={"contract", "reassoc", "nsz"})


@jit
def largest_entry(values: np.ndarray) -> float:
    """The largest magnitude in contiguous doubles, or infinity if one is not finite."""
    # Magnitudes are ordered like their bits, NaN above all, and a maximum of integers vectorizes.
    bits, highest = values.view(np.int64), 0
    for i in range(len(bits)):
        highest = max(highest, bits[i] & 0x7FFF_FFFF_FFFF_FFFF)
    size = float(np.int64(highest).view(np.float64))
    return size if size < np.inf else np.inf
