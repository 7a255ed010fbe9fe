"""The transposed theta step of the ocean, on T and S alone. Tests hold it to the Jacobian.

With ν = μ / cos θ, the drift F of a tracer q gives a sum over the faces between cells a and b,

    μ·F = Σ [U (q_a + q_b) - K (q_b - q_a)] (ν_b - ν_a) + surface terms,

where U is half the flux from a to b and K the mixing. Jᵀμ is the gradient of that sum. Arrays are
indexed [tracer, level, latitude], like the kernel's stored state.
"""

import numpy as np

from ...ocean.basin import V_UNIT, Basin
from ...ocean.parameters import YEAR

_MOST_PASSES = 400


class Adjoint:
    """The `adjoint` of the ocean's kernel, solved like its step by Jacobi iteration."""

    def __init__(self, basin: Basin, step: float, theta: float, tolerance: float) -> None:
        ny, nz = basin.parameters.ny, basin.parameters.nz
        self._shape, self._cos = (2, nz, ny), basin.cos
        self._step, self._theta, self._tolerance = step, theta, tolerance
        self._rise = np.array([basin.buoyancy["T"], basin.buoyancy["S"]])[:, None, None]
        self._mixing_north = (basin.cos * basin.mixing_north)[:-1]
        self._mixing_up = basin.cos * basin.mixing_vertical
        self._relaxation = np.zeros(self._shape)
        self._relaxation[0, -1] = basin.relaxation
        mixing = basin.mixing_north + basin.mixing_south + 2 * basin.mixing_vertical
        self._jacobi = 1 / (1 + theta * step * (mixing + self._relaxation))

        # Friction is diagonal in its modes in depth and in latitude. So the flow of a buoyancy b
        # has the amplitudes (into_levels b into_latitudes) · response, and U follows linearly.
        across, upward = np.diff(np.eye(ny), axis=0), np.diff(np.eye(nz), axis=0)
        south, centre, north = basin.friction()
        friction = np.diag(centre) + np.diag(south[1:], -1) + np.diag(north[:-1], 1)
        damping, profiles = (part.real for part in np.linalg.eig(friction))
        shear, columns = np.linalg.eigh(upward.T @ upward)
        pressure = np.tri(nz, nz - 1, -1) @ abs(upward) / 2
        self._into_levels = columns.T @ (pressure - pressure.mean(axis=0))
        self._into_latitudes = np.linalg.solve(profiles, across).T
        self._response = basin.pressure_force / (damping - basin.vertical_friction * shear[:, None])
        half_flux = profiles.T * (YEAR * V_UNIT / basin.dy * basin.face_cos[1:-1] / 2)
        self._northward = columns, half_flux
        self._upward = np.tri(nz - 1, nz) @ columns, half_flux @ across

    def __call__(self, state: np.ndarray, multiplier: np.ndarray) -> bool:
        tracers = state.reshape(self._shape)
        buoyancy = (self._rise * tracers).sum(axis=0)
        flow = self._into_levels @ buoyancy @ self._into_latitudes * self._response
        north, up = (left @ flow @ right for left, right in (self._northward, self._upward))
        faces = (
            (north + self._mixing_north, north - self._mixing_north),
            (up + self._mixing_up, up - self._mixing_up),
            (tracers[..., 1:] + tracers[..., :-1], tracers[:, 1:] + tracers[:, :-1]),
        )
        in_place = multiplier.reshape(*self._shape[:0:-1], -1)[..., -2:].T
        later = np.ascontiguousarray(in_place)
        change, allowed = np.zeros(self._shape), self._tolerance * abs(later).max()
        for _ in range(_MOST_PASSES):
            defect = self._step * self._transposed(later + self._theta * change, faces) - change
            change += self._jacobi * defect
            if not (size := abs(defect).max()) < np.inf:
                break
            if size <= allowed:
                in_place += change
                return True
        return False

    def _transposed(self, multiplier: np.ndarray, faces: tuple[tuple, ...]) -> np.ndarray:
        """Jᵀμ."""
        (to_south, to_north), (to_lower, to_upper), (sums_north, sums_up) = faces
        nu = multiplier / self._cos
        jump_north, jump_up = nu[..., 1:] - nu[..., :-1], nu[:, 1:] - nu[:, :-1]
        north, up = sums_north * jump_north, sums_up * jump_up
        flow = self._northward[0].T @ (north[0] + north[1]) @ self._northward[1].T
        flow += self._upward[0].T @ (up[0] + up[1]) @ self._upward[1].T
        buoyancy = self._into_levels.T @ (flow * self._response) @ self._into_latitudes.T
        out: np.ndarray = self._rise * buoyancy - self._relaxation * multiplier
        out[..., :-1] += to_south * jump_north
        out[..., 1:] += to_north * jump_north
        out[:, :-1] += to_lower * jump_up
        out[:, 1:] += to_upper * jump_up
        return out
