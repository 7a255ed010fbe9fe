"""The transposed theta step of the ocean, on T and S alone. Tests hold it to the Jacobian.

With ν = μ / cos θ, the drift F of a tracer q gives a sum over the faces between cells a and b,

    μ·F = Σ [U (q_a + q_b) - K (q_b - q_a)] (ν_b - ν_a) + surface terms,

where U is half the flux from a to b and K the mixing. Jᵀμ is the gradient of that sum. Arrays are
indexed [tracer, level, latitude], like the kernel's stored state.
"""

import numpy as np

from tams_hpc import jit

from ...ocean.basin import V_UNIT, Basin
from ...ocean.parameters import YEAR

_MOST_PASSES = 400


class Adjoint:
    """The `adjoint` of the ocean's kernel, solved like its step by Jacobi iteration."""

    def __init__(self, basin: Basin, step: float, theta: float, tolerance: float) -> None:
        ny, nz = basin.parameters.ny, basin.parameters.nz
        self._shape, self._scheme = (2, nz, ny), (step, theta, tolerance)
        rise = np.array([basin.buoyancy["T"], basin.buoyancy["S"]])
        faces = basin.cos * basin.mixing_north, basin.cos * basin.mixing_vertical
        self._profiles = rise, 1 / basin.cos, *faces
        relaxation = np.zeros(self._shape)
        relaxation[0, -1] = basin.relaxation
        mixing = basin.mixing_north + basin.mixing_south + 2 * basin.mixing_vertical
        self._diagonals = relaxation, 1 / (1 + theta * step * (mixing + relaxation))

        # Friction is diagonal in its modes in depth and in latitude. So the flow of a buoyancy b
        # has the amplitudes (into_levels b into_latitudes) · response, and U follows linearly.
        across, upward = np.diff(np.eye(ny), axis=0), np.diff(np.eye(nz), axis=0)
        south, centre, north = basin.friction()
        friction = np.diag(centre) + np.diag(south[1:], -1) + np.diag(north[:-1], 1)
        damping, profiles = (part.real for part in np.linalg.eig(friction))
        shear, columns = np.linalg.eigh(upward.T @ upward)
        pressure = np.tri(nz, nz - 1, -1) @ abs(upward) / 2
        into_levels = columns.T @ (pressure - pressure.mean(axis=0))
        into_latitudes = np.linalg.solve(profiles, across).T
        response = basin.pressure_force / (damping - basin.vertical_friction * shear[:, None])
        half_flux = profiles.T * (YEAR * V_UNIT / basin.dy * basin.face_cos[1:-1] / 2)
        # The fluxes through a cell's northern and upper faces, which are zero at a wall.
        northward = columns, np.pad(half_flux, ((0, 0), (0, 1)))
        rising = np.pad(np.tri(nz - 1, nz) @ columns, ((0, 1), (0, 0))), half_flux @ across
        factors = into_levels, into_latitudes, response, *northward, *rising
        self._flow = tuple(map(np.ascontiguousarray, factors))

    def __call__(self, state: np.ndarray, multiplier: np.ndarray) -> bool:
        in_place = multiplier.reshape(*self._shape[:0:-1], -1)[..., -2:].T
        later, change = np.ascontiguousarray(in_place), np.zeros(self._shape)
        constants = self._flow, self._profiles, self._diagonals, self._scheme
        if has_converged := _solve(state.reshape(self._shape), later, change, *constants):
            in_place += change
        return bool(has_converged)


@jit
def _solve(
    q: np.ndarray,
    later: np.ndarray,
    change: np.ndarray,
    flow: tuple[np.ndarray, ...],
    profiles: tuple[np.ndarray, ...],
    diagonals: tuple[np.ndarray, ...],
    scheme: tuple[float, float, float],
) -> bool:
    """Solve change = Δt Jᵀ(later + θ change), where J is taken at the tracers `q`."""
    into_levels, into_latitudes, response, north_left, north_right, up_left, up_right = flow
    (rise, secant, mixing_north, mixing_up), (relaxation, jacobi) = profiles, diagonals
    (dt, theta, tolerance), (_, nz, ny) = scheme, q.shape
    buoyancy, largest = np.empty((nz, ny)), 0.0
    for k in range(nz):
        for j in range(ny):
            buoyancy[k, j] = rise[0] * q[0, k, j] + rise[1] * q[1, k, j]
            largest = max(largest, abs(later[0, k, j]), abs(later[1, k, j]))
    amplitudes = into_levels @ buoyancy @ into_latitudes * response
    north, up = north_left @ amplitudes @ north_right, up_left @ amplitudes @ up_right
    nu, out = np.empty_like(q), np.empty_like(q)
    for _ in range(_MOST_PASSES):
        by_north, by_up = np.zeros((nz, ny)), np.zeros((nz, ny))  # d(μ·F) / dU
        for c in range(2):
            for k in range(nz):
                for j in range(ny):
                    multiplier = later[c, k, j] + theta * change[c, k, j]
                    nu[c, k, j] = multiplier * secant[j]
                    out[c, k, j] = -relaxation[c, k, j] * multiplier
            for k in range(nz):
                for j in range(ny - 1):
                    jump = nu[c, k, j + 1] - nu[c, k, j]
                    by_north[k, j] += (q[c, k, j + 1] + q[c, k, j]) * jump
                    out[c, k, j] += (north[k, j] + mixing_north[j]) * jump
                    out[c, k, j + 1] += (north[k, j] - mixing_north[j]) * jump
            for k in range(nz - 1):
                for j in range(ny):
                    jump = nu[c, k + 1, j] - nu[c, k, j]
                    by_up[k, j] += (q[c, k + 1, j] + q[c, k, j]) * jump
                    out[c, k, j] += (up[k, j] + mixing_up[j]) * jump
                    out[c, k + 1, j] += (up[k, j] - mixing_up[j]) * jump
        by_amplitude = north_left.T @ by_north @ north_right.T + up_left.T @ by_up @ up_right.T
        by_buoyancy = into_levels.T @ (by_amplitude * response) @ into_latitudes.T
        too_large = 0
        for c in range(2):
            for k in range(nz):
                for j in range(ny):
                    defect = dt * (out[c, k, j] + rise[c] * by_buoyancy[k, j]) - change[c, k, j]
                    change[c, k, j] += jacobi[c, k, j] * defect
                    too_large += not abs(defect) <= tolerance * largest
        if not too_large:
            return True
    return False
