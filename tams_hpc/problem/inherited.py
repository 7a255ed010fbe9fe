"""The most likely path and the basis that a run of format version 1 has stored.

Today's would be a little different, and a run has to go on with the score and the equations that
its checkpoints were made with. Those files have no fingerprint, and are in the author's units.
Every call is collective.
"""

from contextlib import suppress
from typing import Any

from ..farm.collective import on_root
from ..guidance.forced import ForcedPaths
from ..storage.files import DamagedFileError
from ..storage.header import digest
from ..system.system import Scaled, from_own, to_own
from . import cache
from .cache import Artifact
from .equations import Setup

_SLACK = 1e-3
"""The path belongs to today's model if its noise just reaches B, to within this share."""


def inherited_path(setup: Setup) -> Artifact | None:
    """The routes to B in the folder, if it has such a file and the model has not changed since."""
    event, scheme, model = setup.settings.event, setup.scheme, setup.model
    keys = event.horizon, event.level, scheme.dt, scheme.theta, scheme.tolerance
    if (found := _loaded(setup, "path", *keys)) is None:
        return None
    paths = ForcedPaths(
        setup.runner(setup.full_stepper()), setup.states["A"], setup.settings.last_step
    )
    weaker, stronger = (
        paths.attempt(factor * found.values["noise_0"]).margin
        for factor in (1 - _SLACK, 1 + _SLACK)
    )
    if not weaker < 0 < stronger:
        return None
    for name, vectors in found.vectors.items():
        # A gradient is multiplied by the units where a state is divided.
        convert = to_own if name.startswith("sensitivities") else from_own
        vectors[:] = [convert(model, each) for each in vectors]
    return found


def inherited_basis(setup: Setup, searcher: Setup) -> Artifact | None:
    """The basis that was made from the inherited path of `searcher`, or tested on it."""
    basis, event, scheme = setup.settings.basis, setup.settings.event, setup.scheme
    found = _loaded(
        setup,
        "basis",
        *(basis.kind, basis.rank, basis.tolerance, basis.near_saddle),
        {"horizon": event.horizon, "level": event.level},
        {"step": scheme.dt, "theta": scheme.theta, "tolerance": scheme.tolerance},
    )
    if found is None or inherited_path(searcher) is None:
        return None
    (weights,), model = found.vectors.pop("weights"), setup.model
    if isinstance(model, Scaled):
        weights.array[:] /= model.units.equations**2
    vectors = {name: [from_own(model, x) for x in each] for name, each in found.vectors.items()}
    return Artifact(vectors | {"weights": [weights]}, found.values)


def _loaded(setup: Setup, name: str, *depends_on: Any) -> Artifact | None:
    if setup.folder is None:
        return None
    choice = setup.settings.model
    key = digest([choice.name, choice.source, choice.parameter_hash, setup.compiled, *depends_on])
    path = setup.folder / "setup" / f"{name}-{key}.h5"
    with suppress(DamagedFileError):
        if on_root(setup.own.comm, lambda: cache.exists(path)):
            return cache.load(path, setup.own, is_shared=False)
    return None
