"""What a model provides so that the `compiled` engine can run it."""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .code_cache import cached_cfunc

SIGNATURE = types.int64(types.CPointer(types.float64), types.CPointer(types.float64), types.int64)

TRUSTED_DEFECT = 10.0
"""A step whose defect is within this many tolerances has converged, whatever the Jacobian says."""

JUMP_MARGIN = 4.0
"""The jump must show between two states that lie this many last moves to either side."""

# Fused multiply-adds and reordered sums let loops vectorize; NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}


class Routine(Protocol):
    """The C function `int64 f(double *work, double *data, int64 step)`; 1 means success."""

    @property
    def address(self) -> int: ...

    @property
    def ctypes(self) -> Any: ...


def routine(function: Callable[..., int]) -> Routine:
    """Compile `function(work, data, step)` with Numba, keeping the code on disk if possible."""
    return cached_cfunc(function, SIGNATURE, fastmath=_FAST_MATH)


class LateRoutine:
    """A `routine` of our own, which is compiled when it is first used and not at import."""

    def __init__(self, function: Callable[..., int]) -> None:
        self._function = function

    @cached_property
    def _compiled(self) -> Routine:
        return routine(self._function)

    @cached_property
    def address(self) -> int:
        return self._compiled.address

    @cached_property
    def ctypes(self) -> Any:
        return self._compiled.ctypes


class Callback:
    """A `Routine` that calls the Python `function(step)`. What that raises is kept in `error`."""

    _TYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)

    def __init__(self, function: Callable[[int], object]) -> None:
        self.error: BaseException | None = None

        def call(work: int, data: int, step: int) -> int:
            try:
                function(step)
            except BaseException as error:  # nothing may unwind through compiled code
                self.error = error
                return 0
            return 1

        self.ctypes = self._TYPE(call)
        self.address = int(ctypes.cast(self.ctypes, ctypes.c_void_p).value or 0)


def invoke(routine: Routine, work: np.ndarray, data: np.ndarray, step: int) -> bool:
    """Call a routine from Python, and say whether it succeeded."""
    pointer = ctypes.POINTER(ctypes.c_double)
    return bool(routine.ctypes(work.ctypes.data_as(pointer), data.ctypes.data_as(pointer), step))


def _emit_call(builder: Any, address: Any, work: Any, data: Any, step: Any) -> Any:
    integer, doubles = ir.IntType(64), ir.DoubleType().as_pointer()
    kind = ir.FunctionType(integer, [doubles, doubles, integer])
    memory = [builder.bitcast(pointer, doubles) for pointer in (work, data)]
    return builder.call(builder.inttoptr(address, kind.as_pointer()), [*memory, step])


@intrinsic
def call(_: Any, address: Any, work: Any, data: Any, step: Any) -> Any:
    """Call the routine at `address` with the memory of two arrays, from compiled code."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        first = context.make_array(work)(context, builder, values[1]).data
        second = context.make_array(data)(context, builder, values[2]).data
        return _emit_call(builder, values[0], first, second, values[3])

    return types.int64(types.int64, work, data, types.int64), generate


@intrinsic
def call_on_row(_: Any, address: Any, work: Any, row: Any, data: Any, step: Any) -> Any:
    """`call` with `work[row]`, which as a view would have its references counted."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        rows = context.make_array(work)(context, builder, values[1])
        first = builder.gep(
            rows.data, [builder.mul(values[2], builder.extract_value(rows.shape, 1))]
        )
        second = context.make_array(data)(context, builder, values[3]).data
        return _emit_call(builder, values[0], first, second, values[4])

    return types.int64(types.int64, work, types.int64, data, types.int64), generate


@dataclass(frozen=True)
class Kernel:
    """A theta step on one array, `work`, that holds the state, constants and scratch space.

    Attributes:
        work: Its first `size` entries are the state that trajectories store.
        size: The length of a stored state, which need not hold the algebraic unknowns.
        begin: Called after a state was copied into `work`. It derives all else from that state,
            so that the path does not depend on earlier ones.
        step: Takes one step, with `data` holding a standard normal for each column of the noise
            matrix. If it does not converge to a finite state, it leaves the stored state alone
            and returns 0.
        metric: The part of `work` whose 2-norm is, up to a factor, the model's distance.
        pack: Turns the model's whole state vector into a stored state.
        unpack: The inverse of `pack`.
        keep_alive: Whatever the routines refer to by address.
        adjoint: If given, it speeds up the search for the most likely path. `adjoint(state, μ)`
            overwrites the model vector μ with (M - Δt Θ J)⁻ᵀ (M + Δt (I - Θ) J)ᵀ μ, where J is the
            Jacobian at the stored `state`. It may ignore the algebraic rows, if no noise enters
            them. If it does not converge, it leaves μ alone and returns False.
        drift_constants: If given, [forcing] can use the kernel. It is the part of `work` that holds
            every number which the model's keys decide. Before a step, those that change are set to
            their values at its end, so `step` must keep F(x₀) from `begin` or the step before.
        noise_constants: Those among them that belong to the noise. They get their values at the
            step's start.
    """

    work: np.ndarray
    size: int
    begin: Routine
    step: Routine
    metric: slice
    pack: Callable[[np.ndarray], np.ndarray]
    unpack: Callable[[np.ndarray], np.ndarray]
    keep_alive: object = None
    adjoint: Callable[[np.ndarray, np.ndarray], bool] | None = None
    drift_constants: slice | None = None
    noise_constants: slice | None = None
