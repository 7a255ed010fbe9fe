"""Our steps beside those of TransiFlow and pyTAMS, on one core. About two minutes.

docs/validation.md says how their problems differ from ours.
"""

import contextlib
import io
import os
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from pytams.fmodel import ForwardModelBaseClass
from pytams.tams import TAMS
from tams_models.double_well import double_well
from tams_models.ocean2d import Ocean2D
from transiflow import Interface, TimeIntegration

from ..harness import OCEAN, WELL, print_row, print_table, verdict
from ..harness.timing import Work, context_for, microseconds, sampling, stepping

PEERS = "transiflow", "pytams"
NOISE, TRAJECTORIES = 0.1**0.5, 50
LONG_WELL = WELL | {"horizon": 10.0}

PYTAMS_INPUT = f"""
[tams]
ntrajectories = {TRAJECTORIES}
nsplititer = 2000
loglevel = "ERROR"
[trajectory]
end_time = {LONG_WELL["horizon"]}
step_size = {LONG_WELL["step"]}
targetscore = {LONG_WELL["level"]}
[runner]
type = "asyncio"
nworker_init = 1
nworker_iter = 1
"""


def transiflow_steps() -> Work:
    """Theta steps of its AMOC problem on 32 × 16 cells, with noise in the surface salinity."""
    parameters = {
        "Problem Type": "AMOC",
        "Rayleigh Number": 4e4,
        "Prandtl Number": 2.25,
        "Lewis Number": 1,
        "Temperature Forcing": 1,
        "Freshwater Flux": 0.1,
        "X-max": 5,
    }
    interface, dt, generator = Interface(parameters, 32, 16), 1e-3, np.random.default_rng(0)
    integrator = TimeIntegration(interface, theta=0.5, newton_tolerance=1e-6, residual_check="dx")
    state = interface.vector()

    def advance(_: int) -> int:
        for _step in range(3):
            state.reshape(16, 32, -1)[-1, :, -1] += 1e-3 * generator.normal(size=32)
            with contextlib.redirect_stdout(io.StringIO()) as log:
                state[:], _ = integrator.integration(state.copy(), dt, dt)
            assert "converged" in log.getvalue()
        return 3

    return advance


class PytamsWell(ForwardModelBaseClass):
    """Our double well and reaction coordinate, as a model for pyTAMS. It logs its steps."""

    def _init_model(self, m_id: int, params: dict[Any, Any]) -> None:
        self._state, self._generator = np.array([-1.0, 0.0]), np.random.default_rng()

    def _advance(self, step: int, time: float, dt: float, noise: Any, need_end: bool) -> float:
        x, y = self._state
        self._state = self._state + dt * np.array([x - x**3, -2 * y]) + NOISE * dt**0.5 * noise
        if self._generator.random() < 0.01:  # the workers are other processes: tally a sample
            with open("steps", "ab") as tally:
                tally.write(b".")
        return dt

    def get_current_state(self) -> np.ndarray:
        return self._state

    def set_current_state(self, state: np.ndarray) -> None:
        self._state = state

    def score(self) -> float:
        x, y = self._state
        from_start, from_end = ((x + 1) ** 2 + y**2) / 4, ((x - 1) ** 2 + y**2) / 4
        return float(0.5 - 0.5 * np.exp(-8 * from_start) + 0.5 * np.exp(-8 * from_end))

    def make_noise(self) -> np.ndarray:
        return self._generator.normal(size=2)


def pytams_microseconds() -> float:
    """The CPU time of a step in one whole realization, with that of its worker process."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("input.toml").write_text(PYTAMS_INPUT)
        begun, wall = sum(os.times()[:4]), time.monotonic()
        probability = TAMS(PytamsWell, ["-i", "input.toml"]).compute_probability()
        seconds, steps = sum(os.times()[:4]) - begun, 100 * Path("steps").stat().st_size
    print(
        f"pyTAMS: {probability:.2g} from about {steps:,} steps, in {seconds:.0f} s of CPU and "
        f"{time.monotonic() - wall:.0f} s on the clock\n"
    )
    return 1e6 * seconds / steps


def main() -> None:
    pytams = pytams_microseconds()
    alike = context_for(double_well(NOISE), **LONG_WELL, trajectories=TRAJECTORIES, discard=1)
    (well,) = microseconds(sampling(alike), rounds=50)
    (usual,) = microseconds(sampling(context_for(double_well(NOISE), **LONG_WELL)), rounds=20)
    compiled, petsc, transiflow = microseconds(
        stepping(context_for(Ocean2D(beta=0.2), **OCEAN), 20),
        stepping(context_for(Ocean2D(beta=0.2), **OCEAN, engine="petsc"), 1, 300),
        transiflow_steps(),
    )
    rows = (
        ("Ocean step, `compiled`", "TransiFlow", compiled, transiflow, 10_000),
        ("Ocean step, `petsc`", "TransiFlow", petsc, transiflow, 100),
        ("TAMS, double well, as the peer runs it", "pyTAMS", well, pytams, 2_000),
        ("TAMS, double well, our defaults", "pyTAMS", usual, pytams, 2_000),
    )
    print_table(("Work", "Peer", "Ours, µs a step", "Theirs", "Ratio", "Target"))
    for work, peer, ours, theirs, target in rows:
        figures = (f"{each:,.0f}" for each in (theirs, theirs / ours, target))
        print_row(work, peer, f"{ours:.3g}", *figures)
    verdict(all(theirs / ours >= target for *_, ours, theirs, target in rows), "every target")
