"""The `compiled` engine: a model's kernel, with PETSc's solver behind it for hard steps."""

import numpy as np
from petsc4py import PETSc

from ..compiling.kernel import Callback, Kernel, invoke
from ..model.contract import Model
from .noise import Stream
from .stepper import Stepper
from .theta import Scheme, ThetaSolver


class CompiledStepper(Stepper):
    """Steps `model`, which is set up on one rank, with its `kernel`."""

    name = "compiled"
    is_compiled = True

    def __init__(self, model: Model, scheme: Scheme, start: PETSc.Vec, kernel: Kernel) -> None:
        self.model, self.scheme, self._kernel = model, scheme, kernel
        self._solver = ThetaSolver(model, scheme, start)
        self.work, self.size = kernel.work, kernel.size
        self.noise_size = self._solver.normals.getSize()
        self.noise_range, self.normals = (0, self.noise_size), np.zeros(self.noise_size)
        self.metric = kernel.metric
        self.weights = np.ones(len(kernel.work[kernel.metric]))
        self.begin, self.advance = kernel.begin, kernel.step
        self.rescue = Callback(self._rescue)
        self.adjoint = kernel.adjoint
        self.steps_per_second = 1e8 / (self.size + 10)

    def pack(self, vector: PETSc.Vec) -> np.ndarray:
        return np.array(self._kernel.pack(vector.array_r))

    def unpack(self, state: np.ndarray) -> PETSc.Vec:
        vector = self.model.dm.createGlobalVec()
        vector.setArray(self._kernel.unpack(state))
        return vector

    def converges_from(self, state: PETSc.Vec, steps: int = 10) -> bool:
        """Whether the kernel takes some noisy steps from `state` with no help."""
        self.load(self.pack(state))
        noise = Stream(0, 0, 0).normals(0, 0, steps * self.noise_size).reshape(steps, -1)
        return all(invoke(self.advance, self.work, normals, n) for n, normals in enumerate(noise))

    def _rescue(self, n: int) -> None:
        self._solver.state.setArray(self._kernel.unpack(self.work[: self.size].copy()))
        self._solver.normals.setArray(self.normals)
        self._solver.advance_carefully(n)
        self.load(self.pack(self._solver.state), n + 1)
