"""What a theta step does to small disturbances of a state."""

import numpy as np
from petsc4py import PETSc

from ..linalg.layout import pattern
from ..linalg.linear import largest, residual
from ..model.contract import Model
from ..stepping.theta import Scheme, ThetaSolver

_MOST_VECTORS = 60
_NUDGE = 1e-5


def growing_modes(model: Model, scheme: Scheme, state: PETSc.Vec) -> np.ndarray:
    """The factors above one in size by which a step multiplies some disturbance. Collective.

    They are the outer eigenvalues of (M - Δt Θ J)⁻¹ (M + Δt (I - Θ) J), by Arnoldi's method. An
    explicit step needs no Jacobian for this.
    """
    theta, mass = ThetaSolver(model, scheme, state), model.mass()
    solver = theta.fallbacks[0]
    solver.tolerance = 1e-10
    theta.linearize(solver)

    def stepped(vector: PETSc.Vec) -> PETSc.Vec:
        nudge = _NUDGE / largest(vector)
        ahead, behind = (residual(model, state + h * vector) for h in (nudge, -nudge))
        return solver.solve(mass * vector + theta.explicit * (ahead - behind) / (2 * nudge))

    count = min(state.getSize(), _MOST_VECTORS)
    first = pattern(model, 0) - 0.9
    basis, hessenberg = [first / first.norm()], np.zeros((count + 1, count))
    with solver:
        for column in range(count):
            new = stepped(basis[-1])
            for _ in range(2):
                overlaps = np.array([new.dot(each) for each in basis])
                new.maxpy(-overlaps, basis)
                hessenberg[: column + 1, column] += overlaps
            hessenberg[column + 1, column] = rest = new.norm()
            if rest < 1e-10:
                break
            basis.append(new / rest)
    factors, vectors = np.linalg.eig(hessenberg[: column + 1, : column + 1])
    return np.asarray(factors[abs(factors) - 1 > 1e-6 + rest * abs(vectors[-1])])
