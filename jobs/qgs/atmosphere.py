"""The two-layer atmosphere of qgs over a mountain, as a black box. See jobs/qgs/README.md.

A state has 20 numbers in qgs's units: the amplitudes of ten Fourier modes of the streamfunction ψ
at 500 hPa, and then those of the temperature θ. The model is chaotic and has no noise.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
from qgs.functions.tendencies import create_tendencies
from qgs.params.params import QgParams
from sparse.numba_backend import _settings as sparse_settings

import tams_hpc as tams

# qgs 1.0.0 turns sparse arrays into dense ones, which newer versions of `sparse` do only if asked.
# It is too late to ask by SPARSE_AUTO_DENSIFY, since Numba imports `sparse` when it first compiles.
sparse_settings.AUTO_DENSIFY = True

SIZE = 20
PSI_1, THETA_1 = 0, 10  # the mode √2 cos y, a westerly jet along the middle of the channel
STEPS_PER_DAY = 12


@dataclass
class Atmosphere(tams.Simulator):
    """The coordinate is the zonal mean wind at 500 hPa in the middle of the channel, in m/s.

    Attributes:
        kick: The standard deviation of what `perturb` adds to each amplitude, in qgs's units.
    """

    kick: float = 2e-4
    time_unit = "days"

    def start(self, rng: np.random.Generator) -> np.ndarray:
        """A new state on the attractor: a stored one is kicked, and runs until it forgets that."""
        states = climate()
        state = states[rng.integers(len(states))]
        return integrate(state + 1e-3 * rng.standard_normal(SIZE), days=60.0)

    def advance(
        self, state: np.ndarray, time: float, step: float, rng: np.random.Generator
    ) -> np.ndarray:
        return integrate(state, days=step)

    def perturb(self, state: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Without this, a clone would follow its parent for ever."""
        return state + self.kick * rng.standard_normal(SIZE)

    def coordinate(self, state: np.ndarray, time: float) -> float:
        return equations().wind_scale * state.item(PSI_1)

    def diagnostics(self, state: np.ndarray) -> dict[str, float]:
        """How much warmer the southern wall is than the northern, in K."""
        return {"temperature_contrast": equations().contrast_scale * state.item(THETA_1)}


class Equations(NamedTuple):
    """dx_i/dt = Σ T_ijk x_j x_k, with t in days and x_0 = 1 in front of the state.

    Attributes:
        indices: The i, j and k of each term.
        values: Its T_ijk.
    """

    indices: np.ndarray
    values: np.ndarray
    wind_scale: float
    contrast_scale: float


@cache  # qgs takes seconds over this, and a run makes several Atmospheres
def equations() -> Equations:
    parameters = QgParams({"phi0_npi": 50 / 180, "hd": 0.1})  # 50°N, and Newtonian cooling
    parameters.set_atmospheric_channel_fourier_modes(2, 2)
    parameters.ground_params.set_orography(0.2, 1)
    parameters.atemperature_params.set_thetas(0.2, 0)  # the radiative forcing of θ_1
    tensor = create_tendencies(parameters, return_qgtensor=True)[-1].tensor
    terms = np.flatnonzero(tensor.data)  # nine in ten of the stored terms are zero
    terms = terms[np.lexsort(tensor.coords[:, terms])]  # faster if neighbours differ in i
    speed = float(parameters.streamfunction_scaling) / float(parameters.scale_params.L)
    return Equations(
        indices=np.ascontiguousarray(tensor.coords.T[terms], np.uint32),
        values=tensor.data[terms] / float(parameters.dimensional_time),
        wind_scale=2**0.5 * speed,
        contrast_scale=2 * 2**0.5 * 2 * float(parameters.temperature_scaling),  # T is 2θ
    )


@cache
def climate() -> np.ndarray:
    """5,000 states of one long run, 20 days apart."""
    states = [integrate(np.random.default_rng(0).uniform(0.0, 0.1, SIZE), days=2000.0)]
    while len(states) < 5000:
        states.append(integrate(states[-1], days=20.0))
    return np.array(states)


def integrate(state: np.ndarray, days: float) -> np.ndarray:
    """The state after this time, by the classical Runge–Kutta method."""
    model, steps = equations(), max(1, round(days * STEPS_PER_DAY))
    return _runge_kutta(model.indices, model.values, state, days / steps, steps)


@numba.njit
def _runge_kutta(
    indices: np.ndarray, values: np.ndarray, state: np.ndarray, dt: float, steps: int
) -> np.ndarray:
    x = np.append(1.0, state)
    stage, slope, change = x.copy(), np.empty_like(x), np.zeros_like(x)
    for _ in range(steps):
        for weight, ahead in (1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0):
            slope[:] = 0.0
            for n in range(len(values)):
                slope[indices[n, 0]] += values[n] * stage[indices[n, 1]] * stage[indices[n, 2]]
            for i in range(len(x)):
                change[i] += weight * dt * slope[i]
                stage[i] = x[i] + ahead * dt * slope[i]
        for i in range(len(x)):
            x[i] = stage[i] = x[i] + change[i]
            change[i] = 0.0
    return x[1:]
