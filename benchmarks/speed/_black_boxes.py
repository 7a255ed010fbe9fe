"""The simulators of the benchmarks `black_boxes` and `live_states`."""

from typing import Any

import numpy as np

import tams_hpc as tams

NOISE = 0.1**0.5


def euler(state: np.ndarray, dt: float, normals: np.ndarray) -> np.ndarray:
    x, y = state
    return state + dt * np.array([x - x**3, -2 * y]) + NOISE * dt**0.5 * normals


class Well(tams.Simulator):
    def start(self, rng: np.random.Generator) -> np.ndarray:
        return np.array([-1.0, 0.0])

    def advance(self, state: Any, time: float, step: float, rng: np.random.Generator) -> Any:
        return euler(state, step, rng.normal(size=2))

    def coordinate(self, state: Any, time: float) -> float:
        return float(1 + state[0])


class DearWell(Well):
    """A step is 500 short ones, and takes some milliseconds."""

    def advance(self, state: Any, time: float, step: float, rng: np.random.Generator) -> Any:
        for normals in rng.normal(size=(500, 2)):
            state = euler(state, step / 500, normals)
        return state


class Heavy(tams.Simulator):
    """An Ornstein–Uhlenbeck process in the first number of a state of 1 MB."""

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return np.zeros(125_000)

    def advance(self, state: Any, time: float, step: float, rng: np.random.Generator) -> Any:
        state = state.copy()
        state[0] += step**0.5 * rng.normal() - step * state[0]
        return state

    def coordinate(self, state: Any, time: float) -> float:
        return float(state[0])
