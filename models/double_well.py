"""The double well of Baars et al. (2020), V = x⁴/4 - x²/2 - tilt·x + y², with additive noise."""

import numpy as np

from tams_hpc import SDE, InputError

_FOLD = 2 / 27**0.5


def double_well(noise: float = 0.4, tilt: float = 0.0) -> SDE:
    """dX = -∇V dt + noise dW, from the well at negative x to the other.

    Past a fold only one well is left. Start and end are then the same, which `tams run` refuses.
    """
    if noise < 0:
        raise InputError(f"[model] noise must be zero or positive, not {noise}", key="model.noise")

    def drift(state: np.ndarray) -> tuple[float, float]:
        return state[0] - state[0] ** 3 + tilt, -2.0 * state[1]

    def jacobian(state: np.ndarray) -> np.ndarray:
        return np.array([[1.0 - 3.0 * state[0] ** 2, 0.0], [0.0, -2.0]])

    roots = np.roots([1.0, 0.0, -1.0, -tilt])
    if abs(tilt) < _FOLD:
        left, top, right = np.sort(roots.real)
        model = SDE(drift, noise, [left, 0], [right, 0], saddle=[top, 0], jacobian=jacobian)
    else:
        well = roots[np.argmin(abs(roots.imag))].real
        model = SDE(drift, noise, [well, 0], [well, 0], jacobian=jacobian)
    model.branch_ranges = {"tilt": (-1.0, 1.0)}
    return model
