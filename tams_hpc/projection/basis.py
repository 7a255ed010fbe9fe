"""The basis of a parameter point, and the `projected` engine on it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple, cast

import numpy as np

from ..bindings import Vec
from ..errors import InputError, SolverError
from ..guidance.routes import guide_of, old_path, tipping_ratio
from ..guidance.searches import searcher
from ..linalg.linear import free_dropped
from ..messages import say
from ..problem.adoption import inherited_basis
from ..problem.cache import Artifact
from ..problem.equations import Equations
from ..problem.forcing import has_timed_constraints
from ..stepping.noise import Noise
from ..stepping.stepper import Stepper
from ..system.system import System
from .basis_check import BasisCheck, compare_paths
from .constrained import stepper_in_basis
from .iteration import Covariance
from .operators import Operators
from .path_basis import emptying, forced_response, path_snapshots, sensitive_states
from .pencil import Block
from .pod import (
    Basis,
    covariance_at,
    covariance_factor,
    decompose,
    field_weights,
    linearize,
    noise_patterns,
    unit_total,
)
from .quadratic import operators_of, pays, quadratic_stepper

_DEFAULT_TOLERANCE = 1e-6
_TIGHT_TOLERANCE = 1e-10
"""The tolerance if only a rank is given. It yields more directions than the basis takes."""

_MOST_VECTORS = 1500
_DRAWN_STARTS = 64
_MOST_AUTOMATIC = 400
_AUTOMATIC_RANKS = 2, 4, 7, *range(10, 100, 10), *range(100, _MOST_AUTOMATIC, 25)
_ALLOWED_TIPPING_ERROR = 0.1
"""The error allowed in ln p, which a tipping ratio of 1 + e changes by about e |z*|²."""

_WITHOUT_A_CHECK = (
    'method = "lines" with full_lines corrects any basis, [stepping] engine = "auto" needs none, '
    "and [basis] check_paths = 0 gives the probability of the equations in this basis"
)
_PATTERNS = 4
"""How many leading eigenvectors of each covariance are stored, to be drawn."""


@dataclass(frozen=True)
class StoredBasis:
    """A basis, and the leading part of the covariance at each state that it was built from.

    Attributes:
        tipping_ratio: What the tipping test gave, if it was made.
        tipping_error: What that makes of the logarithm of the probability.
        operators: The model's equations in the basis, if it is quadratic.
    """

    basis: Basis
    covariances: dict[str, Covariance]
    tipping_ratio: float | None
    tipping_error: float
    operators: Operators | None


class VerifiedBasis(NamedTuple):
    """A basis with its stepper, its check and any fault. The `problem` has its rank if it grew."""

    problem: Any
    stored: StoredBasis
    stepper: Stepper
    check: BasisCheck | None = None
    fault: str | None = None


def verified_basis(problem: Equations, is_wanted: bool = False) -> VerifiedBasis:
    """The job's basis. One of no named size grows until it passes its check. Collective.

    Args:
        is_wanted: Whether to check it even if full lines correct it.
    """
    keys, before = problem.settings.basis, 0
    may_grow = not isinstance(keys.rank, int) and keys.tolerance is None
    while True:
        stored = stored_basis(problem)
        stepper, rank = stepper_on(problem, stored.basis, stored.operators), stored.basis.rank
        is_spared = problem.settings.is_corrected and not is_wanted  # the full lines are the check
        if is_spared or (check := _checked(problem, stepper)) is None:
            return VerifiedBasis(problem, stored, stepper)
        fault = check.fault
        if stored.tipping_error > _ALLOWED_TIPPING_ERROR:
            fault = (
                f"the basis is too small: at rank {rank} it tips with {stored.tipping_ratio:.4g} "
                "times the most likely noise, where the full model needs 1"
            )
        if fault is None:
            return VerifiedBasis(problem, stored, stepper, check)
        if not may_grow or not check.tipped_full or not before < rank < _MOST_VECTORS:
            larger = "Raise [basis] rank or leave it out" if not may_grow else "No rank mends that"
            if may_grow and keys.kind != "path":
                larger += ', but [basis] kind = "path" may'
            fault = f"{fault}. {larger}; {_WITHOUT_A_CHECK}"
            return VerifiedBasis(problem, stored, stepper, check, fault)
        problem = problem.changed(rank=min(max(rank * 3 // 2, rank + 4), _MOST_VECTORS))
        before = rank
        say(f"{fault}; trying rank {problem.settings.basis.rank}")


def stepper_on(problem: Equations, basis: Basis, operators: Operators | None = None) -> Stepper:
    """A stepper in `basis`: on its `operators`, or else on the grid. Collective."""
    if operators is not None:
        return quadratic_stepper(problem, basis, operators)
    where = problem.system, problem.scheme, problem.states["A"]
    return stepper_in_basis(*where, basis.vectors, basis.weights)


def stored_basis(problem: Equations) -> StoredBasis:
    """The job's basis, which is computed if the folder lacks it. Collective."""
    artifact = problem.artifact("basis", lambda: _compute(problem), *_depends_on(problem))
    vectors, values = artifact.vectors, artifact.values
    covariances = {
        name: Covariance(
            vectors[f"patterns_{name}"],
            values[f"variances_{name}"],
            float(values[f"residual_{name}"]),
            float(values[f"discount_{name}"]),
        )
        for name in problem.states
        if f"residual_{name}" in values
    }
    basis = Basis(vectors["basis"], vectors["weights"][0], values["importance"])
    tipping = values.get("tipping_ratio"), float(values.get("tipping_error", 0.0))
    return StoredBasis(basis, covariances, *tipping, Operators.from_stored(values))


def _checked(problem: Equations, stepper: Stepper) -> BasisCheck | None:
    """The comparison of the job's basis with the full model, unless the job forgoes it."""
    settings = problem.settings
    if not (paths := settings.basis.check_paths):
        problem.note(
            "the basis was not checked, since [basis] check_paths is 0; the probability is that of "
            "the equations in this basis, and not of the model"
        )
        return None

    def compute() -> Artifact:
        say(f"checking the basis of rank {stepper.size} against the full model")
        # A path basis is made for the likely way to B, and strong noise would leave that way.
        tilt = guide_of(problem).noise if settings.basis.kind == "path" else None
        check = compare_paths(problem, stepper, paths, tilt)
        if not check.tipped_full and tilt is None:
            with suppress(InputError):  # no noise may lead there
                check = compare_paths(problem, stepper, paths, guide_of(problem).noise)
        return Artifact(values=vars(check))

    depends_on = *_depends_on(problem), *problem.question, paths
    check = BasisCheck.from_stored(problem.artifact("basis-check", compute, *depends_on).values)
    say(check.summary)
    return check


def _depends_on(problem: Equations) -> tuple[Any, ...]:
    basis = problem.settings.basis
    keys = basis.kind, basis.rank, basis.tolerance, basis.near_saddle
    if basis.kind == "path" or basis.is_automatic:
        return *keys, *problem.question, *guide_of(problem).key
    return *keys, problem.settings.event.horizon


def _compute(problem: Equations) -> Artifact:
    model, settings, start = problem.system, problem.settings.basis, problem.states["A"]
    if settings.near_saddle and "C" not in problem.states:
        raise InputError(
            "[basis] near_saddle is true, but the model has no saddle C here",
            key="basis.near_saddle",
        )
    if has_timed_constraints(problem.settings, model, start):
        raise InputError(
            "the model's algebraic equations change with time, which no basis can follow; use "
            '[stepping] engine = "auto"',
            key="stepping.engine",
        )
    follows_path = settings.kind == "path" or settings.is_automatic
    if follows_path and (old := inherited_basis(problem, lambda: old_path(searcher(problem)))):
        return old
    states = {name: x for name, x in problem.states.items() if name != "C" or settings.near_saddle}
    required = [state - start for name, state in states.items() if name != "A"]
    rank = _MOST_AUTOMATIC if settings.is_automatic else cast(int | None, settings.rank)
    from_paths = settings.kind == "path"
    covariances = {} if from_paths else {name: _covariance(problem, name, rank) for name in states}

    snapshots = path_snapshots(problem) if from_paths else []
    pencil, _ = linearize(model, start)
    pencil.factor(1e3 * pencil.fastest_rate())
    others = [v for x in states.values() for v in noise_patterns(pencil, model.noise(x))]
    if model.draw_start is not None:
        generators = map(Noise(0, 0, 0).generator, range(_DRAWN_STARTS))
        others += unit_total(pencil.mass, [model.draw_start(g) - start for g in generators])
    if not from_paths:
        others += forced_response(problem)

    def leading() -> Iterator[Vec]:
        if from_paths:
            return iter(snapshots)
        return chain.from_iterable(map(covariance_factor, covariances.values()))

    weights = field_weights(model, chain(leading(), unit_total(pencil.mass, required)))
    if from_paths:
        others += sensitive_states(problem, pencil, weights, snapshots)
    say("decomposing them into a basis")
    candidates = chain(emptying(snapshots) if from_paths else leading(), emptying(others))
    basis = decompose(pencil, weights, required, candidates, rank)
    pencil.destroy()
    free_dropped(start)
    if not basis.rank:
        raise InputError(
            '[stepping] engine = "projected" finds no direction for a basis: there is no noise at '
            'A and no state B; use "auto"',
            key="stepping.engine",
        )

    tipping: dict[str, float] = {}
    if follows_path:
        smaller = [n for n in _AUTOMATIC_RANKS if n < basis.rank and settings.is_automatic]
        basis, operators, tipping = _smallest_that_tips(problem, basis, [*smaller, basis.rank])
    else:
        operators = operators_of(problem, basis, None)

    artifact = Artifact({"basis": basis.vectors, "weights": [weights]})
    artifact.values.update(tipping, importance=basis.importance)
    artifact.values.update(operators.truncated(basis.rank).as_stored() if operators else {})
    for name, scaled in covariances.items():
        covariance = _in_own_units(model, scaled)
        artifact.vectors[f"patterns_{name}"] = covariance.vectors[:_PATTERNS]
        for field in "variances", "residual", "discount":
            artifact.values[f"{field}_{name}"] = getattr(covariance, field)
    return artifact


def _in_own_units(model: System, covariance: Covariance) -> Covariance:
    """The variances and the patterns that the author's M x has. The vectors stay `model`'s."""
    if model.units is None or not covariance.vectors:
        return covariance
    factor = Block.of(covariance.vectors[0], covariance.vectors)
    factor = factor.times(np.diag(np.sqrt(covariance.variances)))
    mass = model.own.mass()
    values, right = factor.map(lambda x, out: mass.mult(model.to_user(x), out)).singular()
    kept = values > 0
    vectors = factor.times(right[:, kept] / values[kept]).into_vectors()
    return replace(covariance, vectors=vectors, variances=values[kept] ** 2)


def _smallest_that_tips(
    problem: Equations, basis: Basis, ranks: list[int]
) -> tuple[Basis, Operators | None, dict[str, float]]:
    """The first of `ranks` that passes the tipping test, as does the next; else the last."""
    noise, passed, operators, covered = guide_of(problem).noise, None, None, 0
    for rank in ranks:
        if rank > covered:  # the operators of a larger basis serve the next few ranks too
            ahead = [n for n in ranks if n <= max(1.4 * rank, 60) and pays(problem, n)]
            covered = rank if passed else max([rank, *ahead])
            operators = operators_of(problem, basis.truncated(covered), noise)
            free_dropped(problem.states["A"])
        ratio = tipping_ratio(problem, stepper_on(problem, basis.truncated(rank), operators))
        error = abs(ratio - 1) * max(float(np.vdot(noise, noise)), 1.0)
        say(f"rank {rank} tips with {ratio:.4f} times the most likely noise")
        found = basis.truncated(rank), operators, {"tipping_ratio": ratio, "tipping_error": error}
        if error <= _ALLOWED_TIPPING_ERROR and passed is not None:
            return passed
        # One pass alone may be luck: the ratio swings about one as the rank grows.
        passed = found if error <= _ALLOWED_TIPPING_ERROR else None
    return found


def _covariance(problem: Equations, name: str, rank: int | None) -> Covariance:
    tolerance = problem.settings.basis.tolerance
    # A rank alone asks for the leading directions, and for no particular residual.
    by_rank = rank is not None and tolerance is None
    goal = _TIGHT_TOLERANCE if by_rank else tolerance or _DEFAULT_TOLERANCE
    most = 2 * rank + 200 if rank and by_rank else _MOST_VECTORS
    say(f"solving the Lyapunov equation at {name}")
    horizon = problem.settings.event.horizon
    journal = problem.cache.journal.part(name)
    covariance = covariance_at(problem.system, problem.states[name], goal, horizon, most, journal)
    if not by_rank and covariance.residual > goal:
        raise SolverError(
            f"[basis] tolerance: the Lyapunov solver reached a relative residual of "
            f"{covariance.residual:.2g} at {name}, not {goal:g}, with up to {most} vectors; "
            "raise the tolerance, or give only a rank"
        )
    discount = f", discounted at the rate {covariance.discount:.3g}" if covariance.discount else ""
    say(f"reached a relative residual of {covariance.residual:.1e}{discount}")
    return covariance
