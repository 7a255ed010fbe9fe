"""The vectors from which a path basis is made. Every call is collective."""

from collections.abc import Iterator

import numpy as np

from ..bindings import Vec
from ..guidance.routes import guide_of
from ..guidance.searches import full_paths, searcher, spread
from ..linalg.choice import size_of
from ..linalg.linear import free_dropped
from ..problem.equations import Equations
from ..stepping.noise import SCATTER_STREAM, Noise
from .pencil import Block, Pencil
from .pod import unit_total

_MOST_PATHS, _FEWEST_PATHS, _SNAPSHOTS = 20, 6, 50
_PATH_UNKNOWNS = 600_000
"""The unknowns of all the paths of a path basis together, within the limits above."""
_ADJOINT_SHARE = 0.1


def tilted_states(problem: Equations, number: int, paths: int, states: int) -> Iterator[Vec]:
    """New vectors along one of several `paths` of the full model, which are like transitions.

    Each has ordinary noise across its route. Along the route, the pushes run from a little less
    than the guide's to as much more as transitions have. The paths take the routes in turn, end in
    B or at the horizon, and do not depend on the job's seed.
    """
    noises, twin = guide_of(problem).noises, searcher(problem)
    forced, noise = full_paths(problem), noises[number % len(noises)]
    stream = Noise(0, problem.settings.model.parameter_hash, SCATTER_STREAM + number)
    if length := float(np.linalg.norm(noise)):
        own = stream.components(np.zeros(1, np.int64), noise.reshape(1, -1)).item() / length
        excess = (2.5 * (number + 0.5) / paths - 0.5) / max(length, 1.0)
        noise = noise * (1 + (excess - own) / length)
    for stored in forced.scattered(noise, stream, -(-forced.last_step // states)):
        state = forced.stepper.unpack(stored)
        yield state if twin is problem else spread(problem, state)


def path_snapshots(problem: Equations) -> list[Vec]:
    """States along paths like transitions, less A. Each path is a checkpoint."""
    model, snapshots = problem.system, []
    paths = int(np.clip(_PATH_UNKNOWNS // size_of(model).unknowns, _FEWEST_PATHS, _MOST_PATHS))
    paths = max(paths, 2 * len(guide_of(problem).noises))
    for number in range(paths):
        free_dropped(problem.states["A"])
        journal = problem.cache.journal.part("path", number)
        if entry := journal.recall():
            snapshots += entry.vectors
            continue
        # Early states lie near A but decide whether a path tips, so all count alike.
        changes = (
            x - problem.states["A"] for x in tilted_states(problem, number, paths, _SNAPSHOTS)
        )
        found = [scaled for change in changes for scaled in unit_total(model.mass(), [change])]
        journal.note(f"{number + 1} of the {paths} paths for the basis have been run")
        journal.close(found)
        snapshots += found
    free_dropped(problem.states["A"])
    return snapshots


def forced_response(problem: Equations) -> list[Vec]:
    """States less A along the path with no noise, if time moves that; of total variance one."""
    if not problem.system.is_timed:
        return []
    twin = searcher(problem)
    paths = full_paths(problem)
    stored = paths.noiseless(-(-paths.last_step // _SNAPSHOTS))
    states = (
        x if twin is problem else spread(problem, x) for x in map(paths.stepper.unpack, stored)
    )
    return unit_total(problem.system.mass(), [state - problem.states["A"] for state in states])


def sensitive_states(
    problem: Equations, pencil: Pencil, weights: Vec, snapshots: list[Vec]
) -> list[Vec]:
    """The changes of state that help a transition most, with a share of the snapshots' variance.

    What a basis leaves out of a path changes its fate in proportion to what the basis leaves out of
    the adjoint. With both in it, the error in the probability is the product of two small ones.
    """

    def variance(vectors: list[Vec]) -> float:
        images = (pencil.mass * vector for vector in vectors)
        return sum(float((weights * image).dot(image)) for image in images)

    slopes = Block.of(weights, [each / weights for each in guide_of(problem).sensitivities])
    states = pencil.solve(slopes, roughly=1e-4).into_vectors()
    factor = np.sqrt(_ADJOINT_SHARE * variance(snapshots) / (variance(states) or np.inf))
    for state in states:
        state.scale(factor)
    return states


def emptying(vectors: list[Vec]) -> Iterator[Vec]:
    """The vectors, each of which is destroyed once the next is asked for."""
    for count, vector in enumerate(vectors, 1):
        if not count % _SNAPSHOTS:
            free_dropped(vector)
        yield vector
        vector.destroy()
