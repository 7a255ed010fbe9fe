"""The keys of a job that a black box cannot serve."""

from collections.abc import Collection, Iterator

from ..config.sections import Sampling, Stepping
from ..config.settings import Settings
from ..errors import InputError
from ..stepping.segments import Ability
from ..stepping.target import Target
from .models import Program, PyrevsModel, Simulator

Objection = tuple[str, str]
"""A "section.key", and the words that follow it in a message."""

_NO_REPLAY = "would replay paths, which is too slow for a black box"


def check_black_box(settings: Settings) -> None:
    """Refuse what would need the model's equations, its noise or a replay of its paths."""
    family, sampling, forced = settings.model.family, settings.sampling, settings.forcing
    model = family.describe()
    if family.attributes and not isinstance(model, Simulator):
        raise InputError(f"only a Simulator's {min(family.attributes)} can be replaced in Python")
    objections = [*_on_stepping(model, settings.stepping), *_on_sampling(sampling)]
    if isinstance(model, Program):
        for key in sorted(set(forced) - model.parameters.keys()):
            objections.append((f"forcing.{key}", "is no placeholder of the command"))
    if isinstance(model, PyrevsModel):
        objections += _on_pyrevs(model, sampling, settings.target, forced)
    for key, words in objections:
        section, name = key.split(".", 1)
        raise InputError(f"[{section}] {name} {words}", key=key)


def _on_stepping(model: object, stepping: Stepping) -> Iterator[Objection]:
    if stepping.engine != "auto":
        yield "stepping.engine", 'must be "auto": a black box takes its own steps'
    if stepping.noise_correlation_time:
        remedy = "let the model make the red noise, and keep that in its state"
        yield "stepping.noise_correlation_time", f"cannot act on a black box's own noise; {remedy}"
    if stepping.perturb == "clones" and not (isinstance(model, Simulator) and model.perturb):
        yield "stepping.perturb", "is for a Simulator that has a method perturb"


def _on_sampling(sampling: Sampling) -> Iterator[Objection]:
    sampler = sampling.sampler
    if sampler.needs:
        needs = " and ".join(sorted(each.value for each in sampler.needs))
        yield (
            "sampling.method",
            f'= "{sampling.method}" needs {needs}, which a black box lacks; use "tams"',
        )
    if Ability.ADJOINT in sampling.needs:
        yield (
            "sampling.score",
            'cannot be "adjoint" for a black box, which has none; use "learned"',
        )
    if sampler.splits and sampling.storage in ("replay", "ancestors"):
        yield (
            "sampling.storage",
            f'= "{sampling.storage}" {_NO_REPLAY}; use "records" or "intervals"',
        )
    if sampling.path_states and sampling.keep_paths:
        yield "sampling.path_states", f"{_NO_REPLAY}; let its diagnostics give what you need"


def _on_pyrevs(
    model: PyrevsModel, sampling: Sampling, target: Target, forced: Collection[str]
) -> Iterator[Objection]:
    for key in forced:
        yield f"forcing.{key}", "cannot change: a pyREVS model reads its parameters once"
    if model.overrides("check_convergence") and target.sign < 0:
        yield "event.direction", "cannot be set: the model's own check_convergence says what B is"
    for method in "check_convergence", "check_termination":
        if model.overrides(method) and target.earliest:
            key = "average_over" if target.window > 1 else "at_horizon"
            yield f"event.{key}", f"cannot be set: the model's own {method} ends its paths"
    if model.overrides("check_termination") and sampling.sampler.assumes_stationarity:
        yield (
            "sampling.method",
            'needs endless paths, but the model has a check_termination; use "tams"',
        )
