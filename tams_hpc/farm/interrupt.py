"""Ending the process at a stop signal, even in the middle of a factorization or a compiled loop.

Python runs its handlers only between its own instructions, so these are C functions.
"""

import ctypes
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from numba import types

from ..compiling.code_cache import cached_cfunc
from .stop import SIGNALS, STOPPED, Stop

_MESSAGE = np.frombuffer(
    b"tams: stopped during the set-up. Its finished parts are stored; run the same command again\n",
    np.uint8,
)
_write = types.ExternalFunction("write", types.intp(types.intc, types.voidptr, types.intp))
_exit = types.ExternalFunction("_exit", types.void(types.intc))


@contextmanager
def exit_at_once(stop: Stop, speaks: bool) -> Iterator[None]:
    """Let a stop signal or the wall time end the process in this block, with status `STOPPED`.

    That loses nothing as long as no rank is sampling, because files appear whole or not at all.
    """
    if not stop.is_listening:
        yield
        return
    install = ctypes.CDLL(None).signal
    install.argtypes, install.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_void_p
    address, seconds = _handler(speaks).address, stop.seconds_left()
    has_deadline = 0 < seconds < 1e8
    numbers = (*SIGNALS, signal.SIGALRM) if has_deadline else SIGNALS
    for number in numbers:
        install(number, address)
    if has_deadline:
        signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        if has_deadline:
            signal.setitimer(signal.ITIMER_REAL, 0)
        for number in numbers:
            signal.signal(number, signal.getsignal(number))


@cache
def _handler(speaks: bool) -> Any:
    def handle(_: int) -> None:
        if speaks:
            _write(2, _MESSAGE.ctypes.data, len(_MESSAGE))
        _exit(STOPPED)

    return cached_cfunc(handle, types.void(types.intc))
