"""Going on with a run of format version 1, as far as that needs the live model.

Today's most likely path and basis would be a little different, and a run has to go on with the
score and the equations that its checkpoints were made with. Those files have no fingerprint, and
are in the author's units. Every call is collective.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from ..messages import say
from ..results.realization import Realization
from ..sampling.sampler import Sampler
from ..stepping.engine import drive
from .cache import Artifact
from .equations import Equations

_MOST_SECONDS = 30.0
_SLACK = 1e-3
"""The path belongs to today's model if its noise just reaches B, to within this share."""


def inherited_path(problem: Equations, margin: Callable[[np.ndarray], float]) -> Artifact | None:
    """The routes to B in the folder, if it has such a file and the model has not changed since.

    `margin` says by how much a noise passes the level.
    """
    event, scheme, model = problem.settings.event, problem.scheme, problem.system
    keys = event.horizon, event.level, scheme.dt, scheme.theta, scheme.tolerance
    if (found := _loaded(problem, "path", *keys)) is None:
        return None
    noise = found.values["noise_0"]
    if not margin((1 - _SLACK) * noise) < 0 < margin((1 + _SLACK) * noise):
        return None
    for name, vectors in found.vectors.items():
        # A gradient is multiplied by the units where a state is divided.
        convert = model.to_user if name.startswith("sensitivities") else model.from_user
        vectors[:] = map(convert, vectors)
    return found


def inherited_basis(problem: Equations, has_path: Callable[[], object]) -> Artifact | None:
    """The basis that was made from an inherited path, or tested on it, if it `has_path` still."""
    basis, event, scheme = problem.settings.basis, problem.settings.event, problem.scheme
    found = _loaded(
        problem,
        "basis",
        *(basis.kind, basis.rank, basis.tolerance, basis.near_saddle),
        {"horizon": event.horizon, "level": event.level},
        {"step": scheme.dt, "theta": scheme.theta, "tolerance": scheme.tolerance},
    )
    if found is None or not has_path():
        return None
    (weights,), model = found.vectors.pop("weights"), problem.system
    if model.units is not None:
        weights.array[:] /= model.units.equations**2
    vectors = {name: [model.from_user(x) for x in each] for name, each in found.vectors.items()}
    return Artifact(vectors | {"weights": [weights]}, found.values)


def _loaded(problem: Equations, name: str, *depends_on: Any) -> Artifact | None:
    choice = problem.settings.model
    key = [choice.name, choice.source, choice.parameter_hash, problem.compiled, *depends_on]
    return problem.cache.find(name, key)


def recheck(problem: Equations, sampler: Sampler, stored: Realization) -> None:
    """Compute a `stored` realization again if that is quick; refuse the job if it differs.

    Collective over the group.
    """
    if stored.seconds > _MOST_SECONDS:
        say(
            "this run was stored with no fingerprint of its model, so a change in a file that the "
            "model imports would go unnoticed; it is taken to be the run of today's model"
        )
        return
    outcome = drive(sampler.run())
    is_same = np.isclose(outcome.estimate, stored.estimate, rtol=1e-3, atol=0)
    if len(stored.levels) and len(outcome.levels):
        # On another rank count, the solver's last digits may send later iterations another way.
        is_same |= not problem.compiled
        is_same &= np.isclose(outcome.levels[0], stored.levels[0], rtol=1e-3, atol=0)
    if not is_same:
        raise InputError(
            f"realization {stored.index}, which an earlier release stored, had the estimate "
            f"{stored.estimate:.4g}, and takes other paths now, to {outcome.estimate:.4g}. So "
            "nothing can be added to this run. It still loads, and --overwrite (in Python: "
            "`overwrite=True`) does it again"
        )
