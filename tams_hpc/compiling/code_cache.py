"""Compiled code on disk, kept under a digest of all that it was compiled from.

Numba's own cache watches only the file that defines a function, so it would serve old code after a
change to a constant or a helper in another file.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakSet

import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.ccallback import CFunc

from .frozen import frozen_digest, rebuilt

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
    cache, types = _DigestCache(function, options), (signature.args, signature.return_type)
    compiled = CFunc(cache.function, types, locals={}, options={"error_model": "numpy", **options})
    compiled._cache = cache
    compiled.compile()
    return compiled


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
                return FunctionCache(self.function).load_overload(sig, target_context)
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
