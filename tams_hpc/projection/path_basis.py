"""The vectors from which a path basis is made. Every call is collective."""

from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ..guidance.routes import guide_of
from ..guidance.searches import forced_paths, searcher, spread
from ..linalg.choice import size_of
from ..linalg.linear import free_dropped
from ..problem.equations import Setup
from ..stepping.noise import SCATTER_STREAM, Stream
from ..system.system import is_timed
from .pencil import Block, Pencil
from .pod import unit_total

_MOST_PATHS, _FEWEST_PATHS, _SNAPSHOTS = 20, 6, 50
_PATH_UNKNOWNS = 600_000
"""Between those limits, a path basis has as many paths as have this many unknowns together."""
_ADJOINT_SHARE = 0.1


def tilted_states(setup: Setup, number: int, paths: int, states: int) -> Iterator[PETSc.Vec]:
    """New vectors along one of several `paths` of the full model, which are like transitions.

    Each has ordinary noise across its route. Along the route, the pushes run from a little less
    than the guide's to as much more as transitions have. The paths take the routes in turn, end in
    B or at the horizon, and do not depend on the job's seed.
    """
    noises, twin = guide_of(setup).noises, searcher(setup)
    forced, noise = forced_paths(twin, twin.full_stepper()), noises[number % len(noises)]
    stream = Stream(0, setup.settings.model.parameter_hash, SCATTER_STREAM + number)
    if length := float(np.linalg.norm(noise)):
        own = stream.components(np.zeros(1, np.int64), noise.reshape(1, -1)).item() / length
        excess = (2.5 * (number + 0.5) / paths - 0.5) / max(length, 1.0)
        noise = noise * (1 + (excess - own) / length)
    for stored in forced.scattered(noise, stream, -(-forced.last_step // states)):
        state = forced.stepper.unpack(stored)
        yield state if twin is setup else spread(setup, state)


def path_snapshots(setup: Setup) -> list[PETSc.Vec]:
    """States along paths like transitions, less A. Each path is a checkpoint."""
    model, snapshots = setup.model, []
    paths = int(np.clip(_PATH_UNKNOWNS // size_of(model).unknowns, _FEWEST_PATHS, _MOST_PATHS))
    paths = max(paths, 2 * len(guide_of(setup).noises))
    for number in range(paths):
        free_dropped(setup.states["A"])
        journal = setup.journal.part("path", number)
        if entry := journal.recall():
            snapshots += entry.vectors
            continue
        # Early states lie near A but decide whether a path tips, so all count alike.
        changes = (x - setup.states["A"] for x in tilted_states(setup, number, paths, _SNAPSHOTS))
        found = [scaled for change in changes for scaled in unit_total(model.mass(), [change])]
        journal.note(f"{number + 1} of the {paths} paths for the basis have been run")
        journal.close(found)
        snapshots += found
    free_dropped(setup.states["A"])
    return snapshots


def forced_response(setup: Setup) -> list[PETSc.Vec]:
    """States less A along the path with no noise, if time moves that; of total variance one."""
    if not is_timed(setup.model):
        return []
    twin = searcher(setup)
    paths = forced_paths(twin, twin.full_stepper())
    stored = paths.noiseless(-(-paths.last_step // _SNAPSHOTS))
    states = (x if twin is setup else spread(setup, x) for x in map(paths.stepper.unpack, stored))
    return unit_total(setup.model.mass(), [state - setup.states["A"] for state in states])


def sensitive_states(
    setup: Setup, pencil: Pencil, weights: PETSc.Vec, snapshots: list[PETSc.Vec]
) -> list[PETSc.Vec]:
    """The changes of state that help a transition most, with a share of the snapshots' variance.

    What a basis leaves out of a path changes its fate in proportion to what the basis leaves out of
    the adjoint. With both in it, the error in the probability is the product of two small ones.
    """

    def variance(vectors: list[PETSc.Vec]) -> float:
        images = (pencil.mass * vector for vector in vectors)
        return sum(float((weights * image).dot(image)) for image in images)

    slopes = Block.of(weights, [each / weights for each in guide_of(setup).sensitivities])
    states = pencil.solve(slopes, roughly=1e-4).into_vectors()
    factor = np.sqrt(_ADJOINT_SHARE * variance(snapshots) / (variance(states) or np.inf))
    for state in states:
        state.scale(factor)
    return states


def emptying(vectors: list[PETSc.Vec]) -> Iterator[PETSc.Vec]:
    """The vectors, each of which is destroyed once the next is asked for."""
    for count, vector in enumerate(vectors, 1):
        if not count % _SNAPSHOTS:
            free_dropped(vector)
        yield vector
        vector.destroy()
