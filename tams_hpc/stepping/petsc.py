"""The `petsc` engine: the model's own distributed vectors and matrices."""

import numpy as np
from petsc4py import PETSc

from ..compiling.kernel import Callback
from ..model.contract import Model
from .stepper import Stepper, python_steps
from .theta import Scheme, ThetaSolver


class PetscStepper(Stepper):
    name = "petsc"

    def __init__(self, model: Model, scheme: Scheme, start: PETSc.Vec) -> None:
        self.model, self.scheme = model, scheme
        self.solver = solver = ThetaSolver(model, scheme, start)
        solver.forget()  # which names a mistake in the constraint solver now
        self.work, self.normals = np.array(start.array_r), np.zeros(solver.normals.getLocalSize())
        self.size = len(self.work)
        self.noise_range = solver.normals.getOwnershipRange()
        self.noise_size = solver.normals.getSize()
        self.metric, self.weights = slice(0, self.size), model.distance_weights().array_r.copy()
        self.steps_per_second = min(self.steps_per_second, 2e6 / start.getSize())
        self.begin = Callback(lambda _: solver.forget())
        self.advance, self.rescue = python_steps(self._advance)

    def pack(self, vector: PETSc.Vec) -> np.ndarray:
        return np.array(vector.array_r)

    def unpack(self, state: np.ndarray) -> PETSc.Vec:
        vector = self.model.dm.createGlobalVec()
        vector.setArray(state)
        return vector

    def expect_failures(self, is_on_trial: bool) -> None:
        self.solver.is_on_trial = is_on_trial

    def _advance(self, n: int, carefully: bool) -> None:
        self.solver.state.setArray(self.work)
        self.solver.normals.setArray(self.normals)
        if carefully:
            self.solver.advance_carefully(n)
        else:
            self.solver.advance(n=n)
        self.work[:] = self.solver.state.array_r
