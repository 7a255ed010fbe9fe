"""The kernel's constants, and its translation between stored states and the model's."""

import math

import numpy as np

from tams_hpc import Kernel

from ...ocean.basin import V_UNIT, W_UNIT, Basin
from ...ocean.parameters import YEAR
from . import memory as m
from .adjoint import Adjoint
from .step import routines

_MOST_MIXING = 20.0  # θ Δt times the rate at which a cell mixes; the sweeps grow in proportion
_GAIN_PER_FLOW = 0.03  # what renewing the flow leaves of an error, and so what the sweeps aim for


def build_kernel(basin: Basin, step: float, theta: float, tolerance: float) -> Kernel | None:
    """The kernel, or None where the friction cannot be lagged or the sweeps would be too many."""
    ny, nz = basin.parameters.ny, basin.parameters.nz
    convective = basin.parameters.convective_adjustment
    mixing = theta * step * 2 * (basin.mixing_north.max() + basin.mixing_vertical)
    if 4 * basin.vertical_friction > 0.01 * basin.weakest_friction() or mixing > _MOST_MIXING:
        return None
    memory = m.Memory(ny, nz)
    work, (a, c, n), inner = memory.work, memory.doubles, slice(1, ny + 1)
    _fill_numbers(basin, n, step, theta, tolerance)
    _fill_profiles(basin, c[:, inner], step)
    sweeps = math.log(_GAIN_PER_FLOW) / math.log(mixing / (1 + mixing)) if mixing else 1
    n[m.SWEEP_PAIRS] = round((sweeps - 1) / 2)
    _fill_singles(basin, memory, theta * step)
    begin, take_step = routines(ny, nz, convective)

    def pack(whole: np.ndarray) -> np.ndarray:
        return whole.reshape(ny, nz, -1)[:, :, -2:].T.ravel()

    def unpack(state: np.ndarray) -> np.ndarray:
        work[: len(state)] = state
        pointer = work.ctypes.data_as(begin.ctypes.argtypes[0])
        begin.ctypes(pointer, pointer, 0)
        w = -2 * np.diff(a[m.PSI, 1:-1, : ny + 1]) / basin.cos * basin.dz / (YEAR * W_UNIT)
        cells = a[:, 1:-1, inner]
        p = cells[m.PRESSURE] - c[m.MEAN, inner]
        return np.stack([cells[m.V], w, p - p[-1, 0], cells[m.T], cells[m.S]]).T.ravel()

    adjoint = None if convective else Adjoint(basin, step, theta, tolerance)
    return Kernel(
        *(work, 2 * ny * nz, begin, take_step, memory.span(m.V), pack, unpack),
        adjoint=adjoint,
        # Those in single precision only speed the iteration up, so they may stay as they are.
        drift_constants=memory.place(c, n),
        noise_constants=memory.place(c[m.NOISE]),
    )


def _fill_numbers(basin: Basin, n: np.ndarray, step: float, theta: float, tolerance: float) -> None:
    nz = basin.parameters.nz
    n[m.IMPLICIT], n[m.EXPLICIT], n[m.TOLERANCE] = theta * step, (1 - theta) * step, tolerance
    n[m.MIX_VERTICAL], n[m.RELAXATION] = basin.mixing_vertical, basin.relaxation
    n[m.HALF_RISE_T], n[m.HALF_RISE_S] = basin.buoyancy["T"] / 2, basin.buoyancy["S"] / 2
    n[m.PRESSURE_FORCE], n[m.FRICTION_VERTICAL] = basin.pressure_force, basin.vertical_friction
    n[m.PER_LEVEL], n[m.VOLUME] = 1 / nz, nz * basin.cos.sum()
    n[m.DEEP_SINK] = basin.salt_sink()[1]
    n[m.MIX_CONVECTIVE] = basin.mixing_convective
    n[m.UNSTABLE_T], n[m.UNSTABLE_S] = basin.instability["T"], basin.instability["S"]
    n[m.SALT_AS_HEAT] = n[m.UNSTABLE_S] / n[m.UNSTABLE_T] if n[m.UNSTABLE_T] else 0.0


def _fill_profiles(basin: Basin, c: np.ndarray, step: float) -> None:
    top_sink, deep_sink = basin.salt_sink()
    c[m.COS], c[m.SECANT] = basin.cos, 1 / basin.cos
    c[m.HALF_FLUX] = YEAR * V_UNIT / basin.dy * basin.face_cos[1:] / 2
    c[m.MIX_NORTH], c[m.MIX_SOUTH] = basin.mixing_north, basin.mixing_south
    c[m.HEATING], c[m.SALTING] = basin.heating, basin.salting
    c[m.NOISE], c[m.SINK] = np.sqrt(step) * basin.noise(len(basin.cos)), top_sink - deep_sink
    upper = 0.0
    for j, (south, centre, north) in enumerate(zip(*basin.friction(), strict=True)):
        pivot = 1 / (centre - south * upper)
        upper = north * pivot
        c[m.PIVOT, j], c[m.LOWER, j], c[m.UPPER, j] = pivot, south * pivot, upper


def _fill_singles(basin: Basin, memory: m.Memory, implicit: float) -> None:
    (a, c, n), (_, profiles, numbers) = memory.singles, memory.doubles
    inner = slice(1, basin.parameters.ny + 1)
    c[:, inner], n[:] = profiles[:, inner], numbers
    neighbours = np.r_[1, np.full(basin.parameters.nz - 2, 2), 1][:, np.newaxis]
    mixing = basin.mixing_north + basin.mixing_south + neighbours * basin.mixing_vertical
    own = 1 + implicit * mixing
    a[m.DIAGONAL, 1:-1, inner] = 1 / own
    c[m.RELAXED, inner] = own[-1] / (own[-1] + implicit * basin.relaxation)
