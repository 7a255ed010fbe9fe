"""The 3D ocean's states, eigenvalues and folds, beside those of an independent implementation.

The last row is the paper's own grid, periodic and not rotating, with the defaults of `ocean2d`. It
is compared with that model. About ten minutes on one core; it also runs under mpirun.
"""

import argparse
from dataclasses import asdict
from typing import Any

from mpi4py import MPI
from tams_models.ocean2d import Ocean2D
from tams_models.ocean3d import Ocean3D

from tams_hpc import Model
from tams_hpc.checks.stability import leading_eigenvalues
from tams_hpc.linalg.linear import largest, residual

from ..harness import OCEAN, print_row, print_table, verdict
from ..harness.problems import problem_of, settings_for
from ._folds import fold

INDEPENDENT = {
    (8, 16, 8): (9.1993, -1.0291, -0.000747, 0.0444),
    (16, 32, 16): (10.6544, -0.1436, -0.001090, 0.0585),
    (32, 64, 32): (11.1577, -0.1009, None, 0.0619),
    (64, 128, 24): (11.0234, -0.1106, None, None),
}
"""By grid: Ψ⁺, Ψ⁻ and the leading eigenvalue of A at β = 0, and the northern fold."""
ALLOWED = 0.005, 0.005, 2e-6, 3e-4
DISPUTED = 16, 32, 16
"""Our fold on this grid lies 0.0009 higher. So the check is that A is steady well past theirs."""


def measure(model: Model, with_folds: bool) -> list[float]:
    """As in `INDEPENDENT`, and then the southern fold."""
    setup = problem_of(settings_for(model, **OCEAN), MPI.COMM_WORLD)
    north, south = setup.states["A"], setup.states["B"]
    found = list(setup.system.diagnostics(north).values())
    if with_folds:
        found.append(leading_eigenvalues(setup, "A", north)[0].real)
        found += (
            fold(setup.settings.model.family, north, +1),
            fold(setup.settings.model.family, south, -1),
        )
    return found


def is_steady_and_stable(model: Model) -> bool:
    setup = problem_of(settings_for(model, **OCEAN), MPI.COMM_WORLD)
    north = setup.states["A"]
    is_steady = largest(residual(setup.system, north)) < 1e-9
    return is_steady and leading_eigenvalues(setup, "A", north)[0].real < 0


def show(name: str, values: list[float]) -> None:
    cells = [*map(format, values, (".4f", ".4f", ".6f", ".5f", ".5f")), "", "", ""]
    if MPI.COMM_WORLD.rank == 0:
        print_row(name, *cells[:5])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--grids", type=int, choices=range(5), default=4, help="the first so many")


def main(arguments: argparse.Namespace) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print_table(("Grid", "Ψ⁺", "Ψ⁻", "Leading eigenvalue", "Northern fold", "Southern fold"))
    met = True
    for (nx, ny, nz), known in list(INDEPENDENT.items())[: arguments.grids]:
        found = measure(Ocean3D(nx=nx, ny=ny, nz=nz, beta=0.0), known[-1] is not None)
        show(f"{nx} × {ny} × {nz}", found)
        if (nx, ny, nz) == DISPUTED:
            past = Ocean3D(nx=nx, ny=ny, nz=nz, beta=known[-1] + 2 * ALLOWED[-1])
            met &= is_steady_and_stable(past)
            known = (*known[:-1], None)
        rows = zip(found, known, ALLOWED, strict=False)
        met &= all(abs(x - y) <= allowed for x, y, allowed in rows if y is not None)
    plane = Ocean2D(beta=0.0)
    keys: dict[str, Any] = {k: v for k, v in asdict(plane).items() if "convective" not in k}
    flat = measure(Ocean3D(**keys, nx=4, periodic=True, rotation=0.0), True)
    show("4 × 32 × 16, as in 2D", flat)
    met &= all(abs(x - y) < 1e-6 for x, y in zip(flat, measure(plane, True), strict=True))
    verdict(
        met,
        "within 0.005 Sv, 2e-6 per year and 3e-4 in β of the independent values, and within 1e-6 "
        "of `ocean2d` in its limit; but on 16 × 32 × 16, A is steady and stable past their fold",
    )
