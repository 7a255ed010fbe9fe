"""The noise along which paths are pushed toward B, and the doubts that go with it.

It is the most likely noise. But any noise near it serves, so a large model that is sampled in a
basis borrows that of a coarser grid, and never runs an adjoint of its own.
"""

import json
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..linalg.choice import size_of
from ..linalg.layout import MOST_WHOLE
from ..linalg.resampling import interpolate
from ..problem.cache import Artifact
from ..problem.coarse import on_coarser_grid
from ..problem.equations import Setup
from ..results.thinning import evenly_spread
from ..stepping.stepper import Stepper
from ..system.system import from_own, to_own
from .routes import Push, all_routes, notes_on, on_horizon
from .searches import forced_paths, searcher
from .survey import MOST_ROUTES

_SENSITIVITIES = 20
_PRECISION = 2e-3
"""Of the factor with which a borrowed noise just reaches B."""


class Guide(NamedTuple):
    """The noise of each route to B, the most likely first. Each just reaches B.

    Attributes:
        sensitivities: Some of the adjoints along the routes.
        on_moments: A clause, if a transition could as well happen at many other moments.
        is_borrowed: Whether they are those of a coarser grid.
        pushes, doubt, rare_start, failure: As in `Routes`.
        has_new_routes: Whether the search alone has missed any.
    """

    noises: list[np.ndarray]
    sensitivities: list[PETSc.Vec]
    on_moments: list[str]
    is_borrowed: bool = False
    pushes: Sequence[Push] = ()
    doubt: str = ""
    rare_start: bool = False
    has_new_routes: bool = False
    failure: str = ""

    @property
    def noise(self) -> np.ndarray:
        """The most likely noise from A. A job that needs it is refused if there are only pushes."""
        if not self.noises:
            raise InputError(self.failure, key="event.level")
        return self.noises[0]

    @property
    def key(self) -> list[str]:
        """What sets stored work along these routes apart from that along the search's alone."""
        return ["surveyed"] * self.has_new_routes

    @property
    def beyond_one_moment(self) -> list[str]:
        """Clauses that say why paths near those of the `noises` would not be all transitions."""
        clauses = {
            "an unusual start leads to B" if push.start.any() else "a route to B passes a switch": 0
            for push in self.pushes
        }
        return [*clauses, *self.on_moments]

    @property
    def doubts(self) -> list[str]:
        """Clauses that say why a push along the first noise alone would miss transitions."""
        if len(self.noises) < 2:
            return self.beyond_one_moment
        best, other = map(np.linalg.norm, self.noises[:2])
        another = f"there is another route to B, with |z| = {other:.3g} beside {best:.3g}"
        return [another, *self.beyond_one_moment]


_guides: WeakKeyDictionary[Setup, tuple[Guide, list[str]]] = WeakKeyDictionary()


def guide_of(setup: Setup) -> Guide:
    """That of the job, which is found if need be. Collective."""
    if setup not in _guides:
        known = len(setup.notes)
        _guides[setup] = _stored(setup), setup.notes[known:]
    guide, notes = _guides[setup]
    setup.note(*notes)  # a trial of the guided methods has taken them back
    return guide


def tipping_ratio(setup: Setup, stepper: Stepper) -> float:
    """The factor on the guide's noise with which `stepper` just reaches B. Collective.

    It is one for the full model, and infinite if four is too little or the stepper fails. A ratio
    of 1 + e changes the probability by a factor of about exp(-e |z*|²).
    """
    noise, forced = guide_of(setup).noise, forced_paths(setup, stepper)
    try:
        if not noise.any():
            return 1.0 if forced.approach(noise).margin > 0 else np.inf
        for too_little, enough in (0.99, 1.01), (1.01, 1.1), (1.1, 1.5), (1.5, 2.0), (2.0, 4.0):
            if forced.approach(enough * noise).margin > 0:
                return forced.least_factor(noise, enough, too_little)
    except SolverError:
        pass
    return np.inf


def _stored(setup: Setup) -> Guide:
    settings = setup.settings
    if settings.in_basis and size_of(setup.own).unknowns > MOST_WHOLE:
        rough = on_coarser_grid(setup, all_routes)
        key = ["surveyed"] * bool(rough and rough.new)
        stored = setup.artifact("guide", lambda: _borrowed(setup), *setup.question, *key)
        values = stored.values
        if noises := [values[name] for name in sorted(values) if name.startswith("noise_")]:
            # An earlier release stored each clause with a sentence of advice after it.
            doubts = [each.partition(". ")[0] for each in json.loads(values["doubts"])]
            if rough is not None and not rough.pushes:
                surveyed = (), rough.doubt, rough.rare_start, bool(rough.new)
                return Guide(noises, stored.vectors["sensitivities"], doubts, True, *surveyed)
    return _own(setup)


def _own(setup: Setup) -> Guide:
    found = all_routes(setup)
    routes = found.instantons
    setup.note(*notes_on(found))
    sensitivities = [
        route.sensitivities[n]
        for route in routes
        for n in evenly_spread(len(route.sensitivities), _SENSITIVITIES)
    ]
    doubts = list(on_horizon(setup, routes, MOST_ROUTES * bool(found.new)))
    surveyed = found.pushes, found.doubt, found.rare_start, bool(found.new), found.failure
    return Guide([route.noise for route in routes], sensitivities, doubts, False, *surveyed)


def _borrowed(setup: Setup) -> Artifact:
    """It has no noises if no coarser grid has one that leads to B on this grid too."""

    def lent(coarse: Setup) -> Guide:
        # A gradient is divided by the units where a state is multiplied.
        guide = _own(coarse)
        own = (from_own(coarse.model, each) for each in guide.sensitivities)
        moved = [to_own(setup.model, interpolate(each, coarse.own, setup.own)) for each in own]
        return guide._replace(sensitivities=moved)

    if (rough := on_coarser_grid(setup, lent)) is None:
        return Artifact()
    forced, noises = forced_paths(twin := searcher(setup), twin.full_stepper()), []
    for noise in rough.noises:
        setup.say("scaling the most likely noise of the coarser grid until it just reaches B")
        if (scaled := forced.just_enough(noise, _PRECISION)) is not None:
            noises.append(scaled)
            setup.say(f"|z| is {np.linalg.norm(scaled):.3f}, and was {np.linalg.norm(noise):.3f}")
    named = {f"noise_{n}": noise for n, noise in enumerate(sorted(noises, key=np.linalg.norm))}
    values = {**named, "doubts": json.dumps(rough.on_moments)}
    return Artifact({"sensitivities": rough.sensitivities}, values)
