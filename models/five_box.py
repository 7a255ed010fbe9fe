"""The five-box overturning of Wood et al. (2019), with the noise of Soons et al. (2024).

The unknowns are the salinities, in psu, of the North Atlantic, the tropical Atlantic, the Southern
Ocean and the Indo-Pacific. That of the bottom water follows from the total. Time is in centuries,
volumes are in 10¹⁶ m³ and flows in Sv. The constants are those of AMOCStochasticBoxModel.jl.
"""

import numpy as np
from scipy.optimize import brentq

from tams_hpc import SDE, InputError

_SALINITY = 35.0
_VOLUMES, _BOTTOM_VOLUME, _TOTAL_SALT = np.array([3.261, 7.777, 8.897, 22.02]), 86.49, 4446.304026
_FRESHWATER = np.array([0.384, -0.723, 1.078, -0.739])
_PATTERN = np.array([0.070, 0.752, -0.257, -0.565])
"""How hosing and noise are shared out among the boxes."""
_RATES = 0.31536 / _VOLUMES
"""The share of each box that one Sv renews in a century."""

_ALPHA, _BETA, _GAMMA, _LAMBDA, _MU = 0.12, 0.79, 0.39, 27.9, 0.055
_ETA, _K_N, _K_S, _K_IP, _WARMTH = 74.492, 5.456, 5.447, 96.817, 4.773 - 2.65
_KAPPA = _LAMBDA / (1 + _ALPHA * _LAMBDA * _MU)
_STRONGEST = 100.0


def overturning(s: np.ndarray) -> float:
    """The overturning q, in Sv, which is positive if water sinks in the north."""
    return _KAPPA * (_ALPHA * _WARMTH + _BETA * (s[0] - s[2]))


def five_box(hosing: float = 0.0, noise: float = 0.2) -> SDE:
    """The five-box model, from northern sinking to the reverse, for [event] direction = "below".

    Args:
        hosing: The added freshwater, in Sv. Past a fold, the start is the one state that is left.
        noise: √ν, the spread of that freshwater's mean over a century.
    """
    if noise < 0:
        raise InputError(f"[model] noise must be zero or positive, not {noise}", key="model.noise")

    def drift(s: np.ndarray) -> np.ndarray:
        return _change(s, overturning(s), hosing)

    *others, start = _steady_states(hosing)
    model = SDE(
        drift,
        (_SALINITY * noise * _RATES * _PATTERN)[:, np.newaxis],
        start,
        others[0] if others else None,
        saddle=others[1] if len(others) > 1 else None,
        coordinate=overturning,
        names=[f"S_{box} (psu)" for box in ("N", "T", "S", "IP")],
        time_unit="centuries",
    )
    model.branch_ranges = {"hosing": (-0.5, 0.5)}
    return model


def _change(s: np.ndarray, q: float, hosing: float) -> np.ndarray:
    """dS/dt under the overturning q."""
    north, tropics, south, pacific = s[0], s[1], s[2], s[3]
    bottom = (_TOTAL_SALT - (_VOLUMES * s).sum()) / _BOTTOM_VOLUME
    on, off = max(q, 0.0), max(-q, 0.0)
    to_north = (on + _K_N) * (tropics - north) + off * (bottom - north)
    to_tropics = on * (_GAMMA * south + (1 - _GAMMA) * pacific - tropics)
    to_tropics += (off + _K_N) * (north - tropics) + _K_S * (south - tropics)
    to_south = (_GAMMA * on + _ETA) * (bottom - south) + (_GAMMA * off + _K_S) * (tropics - south)
    to_south += _K_IP * (pacific - south)
    to_pacific = (1 - _GAMMA) * (on * (bottom - pacific) + off * (tropics - pacific))
    to_pacific += _K_IP * (south - pacific)
    carried = np.array([to_north, to_tropics, to_south, to_pacific])
    return _RATES * (carried - _SALINITY * (_FRESHWATER + hosing * _PATTERN))


def _steady_states(hosing: float) -> list[np.ndarray]:
    """The steady states in order of q. Given q the equations are linear, so one unknown is left."""

    def salinities(q: float) -> np.ndarray:
        origin, *columns = (_change(s, q, hosing) for s in (np.zeros(4), *np.eye(4)))
        matrix = np.transpose(columns - origin)
        rough = np.linalg.solve(matrix, -origin)
        # The matrix is a difference of large terms. A second solve wins back the digits so lost.
        return rough - np.linalg.solve(matrix, _change(rough, q, hosing))

    def excess(q: float) -> float:
        return overturning(salinities(q)) - q

    flows = np.sinh(np.linspace(-1, 1, 81) * np.arcsinh(_STRONGEST))
    crossed = np.flatnonzero(np.diff(np.sign(list(map(excess, flows)))))
    if not len(crossed):
        raise InputError(f"[model] hosing = {hosing:g} leaves no steady state", key="model.hosing")
    return [salinities(brentq(excess, flows[n], flows[n + 1], xtol=1e-13)) for n in crossed]
