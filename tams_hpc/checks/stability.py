"""The linear stability of a parameter point's states."""

import numpy as np
from petsc4py import PETSc

from ..equilibria.newton import is_steady
from ..equilibria.spectrum import Spectrum
from ..errors import SolverError
from ..linalg.linear import free_dropped
from ..problem.cache import Artifact
from ..problem.equations import Setup


def leading_eigenvalues(setup: Setup, name: str, state: PETSc.Vec) -> np.ndarray:
    """Those of `state`, the steady state that `name` stands for. Collective."""
    count = setup.settings.branch.eigenvalues
    setup.require_true_jacobian()

    def compute() -> Artifact:
        free_dropped(state)
        found = Spectrum(setup.model, count, setup.journal).survey(setup.model, state)
        free_dropped(state)
        return Artifact(values={"eigenvalues": found})

    return np.asarray(setup.artifact(f"eigenvalues-{name}", compute, count).values["eigenvalues"])


def check_start(setup: Setup) -> None:
    """Add a note to `setup.notes` if the start is a steady state, but unstable. Collective."""
    model, start = setup.model, setup.states["A"]
    if (
        not setup.settings.solver.check_stability
        or setup.is_too_dense
        or not setup.has_true_jacobian
    ):
        return
    # The run may need no Jacobian, so a failure here must not end it. On several ranks, only
    # errors that all of them raise can be passed over.
    harmless = Exception if model.comm.size == 1 else SolverError
    try:
        if not is_steady(model, start):
            return
        leading = leading_eigenvalues(setup, "A", start)[0]
    except harmless as error:
        setup.say(f"the stability of the start state is not known: {error}")
        return
    if leading.real > 0:
        setup.note(
            f"the start state A is linearly unstable: {describe_growth(leading, model.time_unit)}, "
            f"and the horizon is {setup.settings.event.horizon:,g} {model.time_unit}. "
            "The probability includes this drift away from A"
        )


def describe_growth(eigenvalue: complex, unit: str) -> str:
    """What perturbations along an eigenvector do, in words."""
    if eigenvalue.real == 0:
        return "perturbations neither grow nor decay"
    verb = "grow" if eigenvalue.real > 0 else "decay"
    text = f"perturbations {verb} by a factor e in {_rounded(1 / abs(eigenvalue.real))} {unit}"
    if eigenvalue.imag:
        text += f" (oscillating with a period of {_rounded(2 * np.pi / abs(eigenvalue.imag))})"
    return text


def _rounded(time: float) -> str:
    return f"{float(f'{time:.3g}'):,g}"
