"""The vectors from which Baars et al. (2020) build a basis: covariances and noise patterns."""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ..farm.journal import UNWATCHED, Journal
from ..linalg.choice import preconditioners
from ..model.contract import Model
from .bilinear import slope_of_model
from .block import Block
from .iteration import Covariance
from .lyapunov import approximate
from .pencil import Pencil

_MOST_PATTERNS = 512
"""Noise with more processes than this is represented by random combinations of them."""


def linearize(model: Model, state: PETSc.Vec) -> tuple[Pencil, PETSc.Mat]:
    """The pencil and the noise at `state`, safe from later calls to the model. Collective."""
    noise = model.noise(state).copy()
    jacobian, ladder = model.jacobian(state).copy(), preconditioners(model, many_solves=True)
    return Pencil(jacobian, model.mass(), model.conserved(), noise, ladder), noise


def covariance_at(
    model: Model,
    state: PETSc.Vec,
    tolerance: float,
    horizon: float,
    max_rank: int,
    journal: Journal = UNWATCHED,
) -> Covariance:
    """The covariance near `state`, as close to the tolerance as `max_rank` allows. Collective."""
    pencil, noise = linearize(model, state)
    slope = slope_of_model(model, state)
    return approximate(pencil, noise, slope, tolerance, 0.0, horizon, max_rank, journal)


def covariance_factor(covariance: Covariance) -> Iterator[PETSc.Vec]:
    """The columns of a factor of the covariance, scaled to a total variance of one."""
    shares = covariance.variances / covariance.variances.sum()
    for vector, share in zip(covariance.vectors, shares, strict=True):
        yield vector * float(np.sqrt(share))


def noise_patterns(pencil: Pencil, noise: PETSc.Mat) -> list[PETSc.Vec]:
    """The jump that each Wiener process causes, scaled to a total variance of one. Collective.

    `pencil` must be factored at a large shift, so that its solve only completes the algebraic
    unknowns.
    """
    processes = noise.createVecRight()
    first, last = processes.getOwnershipRange()
    if processes.getSize() > _MOST_PATTERNS:
        mixtures = Block.random(processes, _MOST_PATTERNS, seed=0)
    else:
        mixtures = Block.from_rows(processes, np.eye(last - first, processes.getSize(), first))
    jumps = pencil.solve(mixtures.map(noise.mult, pencil.template))
    return unit_total(pencil.mass, jumps.into_vectors())


def unit_total(mass: PETSc.Mat, vectors: list[PETSc.Vec]) -> list[PETSc.Vec]:
    """`vectors`, scaled alike to make Σ ‖Mv‖² one; none if they are all zero. Collective."""
    total = float(np.linalg.norm([(mass * vector).norm() for vector in vectors]))
    return [vector / total for vector in vectors] if total else []
