"""A model's vectors in HDF5 files. Every call is collective.

Only the first rank opens a file, and it holds no more than one other rank's share at a time.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from math import prod
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..farm.collective import on_root
from ..linalg.choice import size_of
from ..linalg.layout import from_pieces, natural_piece
from ..model.contract import Model

_TAG = 71


@contextmanager
def created(comm: MPI.Comm, create: Callable[[], AbstractContextManager[Any]]) -> Iterator[Any]:
    """The file that `create` makes on the first rank, and None on the others."""
    with ExitStack() as stack:
        files = []
        on_root(comm, lambda: files.append(stack.enter_context(create())))
        yield files[0] if files else None
        on_root(comm, stack.close)


def write_vectors(
    file: h5py.File | None,
    name: str,
    model: Model,
    vectors: Iterable[PETSc.Vec],
    shape: tuple[int, ...],
) -> None:
    """Make a dataset of this `shape` out of `vectors`, one after the other, in natural order."""
    comm, size = model.comm, size_of(model).unknowns
    dataset = None if file is None else file.create_dataset(name, shape, float)
    for row, vector in enumerate(vectors):
        piece = natural_piece(model, vector)
        if dataset is None:
            comm.ssend(piece, 0, _TAG)
            continue
        for rank in range(comm.size):
            position, values = comm.recv(source=rank, tag=_TAG) if rank else piece
            for index, part in _boxes(shape, row * size + position, len(values)):
                dataset[index] = values[part].reshape(-1, *shape[len(index) :])


def read_vector(model: Model, read: Callable[[slice], np.ndarray], length: int) -> PETSc.Vec:
    """The vector of which `read` gives parts of the first axis, which has this `length`."""
    comm, stride = model.comm, -(-length // model.comm.size)
    pieces = (
        (size_of(model).unknowns // length * first, on_root(comm, partial(read, part)).ravel())
        for first in range(0, length, stride)
        for part in [slice(first, first + stride)]
    )
    return from_pieces(model, pieces)


def _boxes(
    shape: tuple[int, ...], first: int, count: int
) -> Iterator[tuple[tuple[Any, ...], slice]]:
    """The boxes that make up a run of entries of a C array, each with its part of that run."""
    done = 0
    while done < count:
        index = [int(n) for n in np.unravel_index(first + done, shape)]
        axis = next(
            n
            for n in range(len(shape))
            if not any(index[n + 1 :]) and prod(shape[n + 1 :]) <= count - done
        )
        each = prod(shape[axis + 1 :])
        length = min((count - done) // each, shape[axis] - index[axis])
        box = *index[:axis], slice(index[axis], index[axis] + length)
        yield box, slice(done, done + length * each)
        done += length * each
