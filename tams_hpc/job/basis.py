"""The basis of a parameter point, and the `projected` engine on it."""

from dataclasses import dataclass
from itertools import chain
from typing import Any

from petsc4py import PETSc

from ..errors import InputError, SolverError
from ..reduction.basis import Basis, decompose, field_weights
from ..reduction.candidates import (
    covariance_at,
    covariance_factor,
    linearize,
    noise_patterns,
    unit_total,
)
from ..reduction.lyapunov import Covariance
from ..results.artifacts import Artifact
from ..stepping.constrained import ConstrainedStepper, meets_constraints
from ..stepping.noise import Stream
from ..stepping.projected import ProjectedStepper
from ..stepping.stepper import Stepper
from .basis_check import BasisCheck, compare_paths
from .setup import Setup

_DEFAULT_TOLERANCE = 1e-6
_TIGHT_TOLERANCE = 1e-10
"""With only a rank given, the solves go this far, to have more directions than it takes."""

_MOST_VECTORS = 1500
_DRAWN_STARTS = 64
_PATTERNS = 4
"""How many leading eigenvectors of each covariance are stored, to be drawn."""


@dataclass(frozen=True)
class StoredBasis:
    """A basis, and the leading part of the covariance at each state that it was built from."""

    basis: Basis
    covariances: dict[str, Covariance]


def projected_stepper(setup: Setup) -> Stepper:
    """The stepper on the job's basis. What its check finds goes to `setup.notes`. Collective."""
    stepper = stepper_on(setup, stored_basis(setup).basis)
    checked(setup, stepper)
    return stepper


def stepper_on(setup: Setup, basis: Basis) -> ProjectedStepper:
    """Collective."""
    model, start = setup.model, setup.states["A"]
    is_linear = meets_constraints(model, start, basis.vectors)
    kind = ProjectedStepper if is_linear else ConstrainedStepper
    return kind(model, setup.scheme, start, basis.vectors, basis.weights)


def stored_basis(setup: Setup) -> StoredBasis:
    """The job's basis, which is computed if the folder lacks it. Collective."""
    artifact = setup.artifact("basis", lambda: _compute(setup), *_depends_on(setup))
    vectors, values = artifact.vectors, artifact.values
    covariances = {
        name: Covariance(
            vectors[f"patterns_{name}"],
            values[f"variances_{name}"],
            float(values[f"residual_{name}"]),
            float(values[f"discount_{name}"]),
        )
        for name in setup.states
        if f"residual_{name}" in values
    }
    basis = Basis(vectors["basis"], vectors["weights"][0], values["importance"])
    return StoredBasis(basis, covariances)


def checked(setup: Setup, stepper: Stepper) -> BasisCheck | None:
    """Compare the job's basis with the full model, once, and note any doubt. Collective."""
    settings = setup.settings
    if not (paths := settings.basis.check_paths):
        setup.notes.append(
            "the basis was not checked, since [basis] check_paths is 0; one that is too small "
            "gives a wrong probability with no other sign"
        )
        return None

    def compute() -> Artifact:
        setup.say(f"checking the basis of rank {stepper.size} against the full model")
        return Artifact(values=vars(compare_paths(setup, stepper, paths)))

    depends_on = *_depends_on(setup), vars(settings.event), vars(setup.scheme), paths
    check = BasisCheck.from_stored(setup.artifact("basis-check", compute, *depends_on).values)
    setup.say(check.summary)
    if check.warning:
        setup.notes.append(check.warning)
    return check


def _depends_on(setup: Setup) -> tuple[Any, ...]:
    basis = setup.settings.basis
    return basis.rank, basis.tolerance, basis.near_saddle, setup.settings.event.horizon


def _compute(setup: Setup) -> Artifact:
    model, settings, start = setup.model, setup.settings.basis, setup.states["A"]
    if settings.near_saddle and "C" not in setup.states:
        raise InputError("[basis] near_saddle is true, but the model has no saddle C here")
    states = {name: x for name, x in setup.states.items() if name != "C" or settings.near_saddle}
    required = [state - start for name, state in states.items() if name != "A"]
    covariances = {name: _covariance(setup, name) for name in states}

    pencil, _ = linearize(model, start)
    pencil.factor(1e3 * pencil.fastest_rate())
    others = [v for x in states.values() for v in noise_patterns(pencil, model.noise(x))]
    if model.draw_start is not None:
        generators = map(Stream(0, 0, 0).generator, range(_DRAWN_STARTS))
        others += unit_total(pencil.mass, [model.draw_start(g) - start for g in generators])

    def factors() -> chain[PETSc.Vec]:
        return chain.from_iterable(map(covariance_factor, covariances.values()))

    weights = field_weights(model, chain(factors(), unit_total(pencil.mass, required)))
    basis = decompose(pencil, weights, required, chain(factors(), others), settings.rank)
    pencil.destroy()
    if not basis.rank:
        raise InputError(
            '[stepping] engine = "projected" finds no direction for a basis: there is no noise at '
            'A and no state B; use "auto"'
        )

    artifact = Artifact({"basis": basis.vectors, "weights": [weights]})
    artifact.values["importance"] = basis.importance
    for name, covariance in covariances.items():
        artifact.vectors[f"patterns_{name}"] = covariance.vectors[:_PATTERNS]
        for field in "variances", "residual", "discount":
            artifact.values[f"{field}_{name}"] = getattr(covariance, field)
    return artifact


def _covariance(setup: Setup, name: str) -> Covariance:
    rank, tolerance = setup.settings.basis.rank, setup.settings.basis.tolerance
    # A rank alone asks for the leading directions, and for no particular residual.
    by_rank = rank is not None and tolerance is None
    goal = _TIGHT_TOLERANCE if by_rank else tolerance or _DEFAULT_TOLERANCE
    most = 2 * rank + 200 if rank and by_rank else _MOST_VECTORS
    setup.say(f"solving the Lyapunov equation at {name}")
    horizon = setup.settings.event.horizon
    covariance = covariance_at(setup.model, setup.states[name], goal, horizon, most)
    if not by_rank and covariance.residual > goal:
        raise SolverError(
            f"[basis] tolerance: the Lyapunov solver reached a relative residual of "
            f"{covariance.residual:.2g} at {name}, not {goal:g}, with up to {most} vectors; "
            "raise the tolerance, or give only a rank"
        )
    discount = f", discounted at the rate {covariance.discount:.3g}" if covariance.discount else ""
    setup.say(f"reached a relative residual of {covariance.residual:.1e}{discount}")
    return covariance
