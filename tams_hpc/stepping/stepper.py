"""What the segment loop needs from a way of stepping, and the two ways that use no basis."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..bindings import Comm, Vec
from ..compiling.kernel import Callback, Kernel, Routine, invoke
from ..errors import SolverError
from ..model.contract import vector_of
from ..system.system import System
from .noise import Noise
from .observable import Observable
from .theta import Scheme, ThetaSolver


class Lanes(NamedTuple):
    """Several paths that a stepper takes at once. Its `work` and `normals` are the first rows.

    `advance` gets all rows and, in place of the step, a bit for each lane that is to move. It
    returns the bits of those that did.
    """

    work: np.ndarray
    normals: np.ndarray
    advance: Routine


class Stepper(ABC):
    """Theta steps on an array. Every call is collective over the model's ranks.

    Attributes:
        work: This rank's part of the current state, `size` entries, and whatever follows from it.
        normals: This rank's part of the next step's noise.
        noise_range: Which of the `noise_size` Wiener processes that part covers.
        begin: Derives the rest of `work` from a state just copied in, and forgets the past.
        advance: Takes a step, or leaves the state alone and fails.
        rescue: Takes a step that `advance` failed at, with a stronger solver and the same noise.
        metric: The part of `work` that the model's distance is measured on, with `weights`.
    """

    name: str
    """The value of [stepping] engine that it goes by."""
    is_compiled = False
    """Whether it steps with the model's compiled kernel."""
    is_reduced = False
    """Whether a stored state holds coordinates in a basis, and not the model's own unknowns."""
    model: System
    scheme: Scheme
    work: np.ndarray
    size: int
    normals: np.ndarray
    noise_range: tuple[int, int]
    noise_size: int
    begin: Routine
    advance: Routine
    rescue: Callback
    metric: slice
    weights: np.ndarray
    lanes: Lanes | None = None
    steps_per_second = 500.0
    """A rough guess, from which batches are sized."""
    coordinate: Observable | None = None
    """The model's own coordinate, if the stepper has a faster form of it."""

    @property
    def comm(self) -> Comm:
        """The ranks that take a step together."""
        return self.model.comm

    @abstractmethod
    def pack(self, vector: Vec) -> np.ndarray:
        """This rank's part of a model state, as trajectories store it."""

    @abstractmethod
    def unpack(self, state: np.ndarray) -> Vec:
        """The model state that a stored one stands for."""

    def expect_failures(self, is_on_trial: bool) -> None:  # noqa: B027
        """Say whether the next paths are trials, which may visit states that the model refuses."""

    def linear_forms(self, vectors: Sequence[Vec]) -> tuple[np.ndarray, slice]:
        """Rows whose products with a part of `work`, summed over `comm`, are vector · state."""
        return np.array([each.array_r for each in vectors]), self.metric

    def load(self, state: np.ndarray, n: int = 0) -> None:
        """Make a stored state the current one, at step `n`."""
        self.work[: self.size] = state
        invoke(self.begin, self.work, self.normals, n)


def python_steps(advance: Callable[[int, bool], None]) -> tuple[Callback, Callback]:
    """A stepper's `advance` and `rescue`, from a function that is told the number of the
    step, and whether to take care.
    """

    def rescue(n: int) -> None:
        # All ranks see a solver fail. Any other error may be this rank's alone, so that it must
        # not enter another collective call.
        failure, first.error = first.error, None
        if failure is not None and not isinstance(failure, SolverError):
            raise failure
        advance(n, True)

    first = Callback(lambda n: advance(n, False))
    return first, Callback(rescue)


def packed(header: ArrayLike, *arrays: np.ndarray) -> np.ndarray:
    """The data of a compiled observable, placed so that `arrays` start on a cache line."""
    data = np.concatenate([header, *(each.ravel() for each in arrays)])
    room = np.empty(len(data) + 8)
    first = -(room.ctypes.data // 8 + np.size(header)) % 8
    room[first : first + len(data)] = data
    return room[first : first + len(data)]


class CompiledStepper(Stepper):
    """Steps `model`, which is set up on one rank, with its `kernel`."""

    name = "compiled"
    is_compiled = True

    def __init__(self, model: System, scheme: Scheme, start: Vec, kernel: Kernel) -> None:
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

    def pack(self, vector: Vec) -> np.ndarray:
        return np.array(self._kernel.pack(vector.array_r))

    def unpack(self, state: np.ndarray) -> Vec:
        return vector_of(self.model.dm, self._kernel.unpack(state))

    def converges_from(self, state: Vec, steps: int = 10) -> bool:
        """Whether the kernel takes some noisy steps from `state` with no help."""
        self.load(self.pack(state))
        noise = Noise(0, 0, 0).normals(0, 0, steps * self.noise_size).reshape(steps, -1)
        return all(invoke(self.advance, self.work, normals, n) for n, normals in enumerate(noise))

    def _rescue(self, n: int) -> None:
        self._solver.state.setArray(self._kernel.unpack(self.work[: self.size].copy()))
        self._solver.normals.setArray(self.normals)
        self._solver.advance_carefully(n)
        self.load(self.pack(self._solver.state), n + 1)


class PetscStepper(Stepper):
    name = "petsc"

    def __init__(self, model: System, scheme: Scheme, start: Vec) -> None:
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

    def pack(self, vector: Vec) -> np.ndarray:
        return np.array(vector.array_r)

    def unpack(self, state: np.ndarray) -> Vec:
        return vector_of(self.model.dm, state)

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
