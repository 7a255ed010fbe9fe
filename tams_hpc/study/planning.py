"""The pilots that settle a plan: the choice of `method = "auto"`, and a learned score.

Costs are in steps, so no choice depends on the machine's speed.
A few small realizations of TAMS with the coordinate explore the problem. They assume nothing about
the way to B, so the guided methods are held to the transitions that they find.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..config.sections import Sampling
from ..errors import ModelError, TamsError
from ..farm.collective import on_root
from ..farm.groups import Team
from ..learning.pilots import PilotRunner
from ..learning.training import FULL_EFFORT, learn
from ..messages import say
from ..problem.plan import FirstPilots, Plan, Verdict
from ..problem.problem import Problem
from ..sampling.sampler import SamplerOptions
from ..stepping.engine import Engine
from ..stepping.noise import CHOICE_STREAM, TRAINING_STREAM, Noise
from ..stepping.segments import Ability

_PILOT_TRAJECTORIES, _MOST_PILOTS, _PILOT_SHARE = 24, 10, 1 / 20
_WORTH_A_SEARCH = 2000
"""The fewest whole paths, in steps of splitting, that make finding the instanton pay."""
_WORTH_LEARNING, _RARE = 12, 0.01
"""The fewest realizations, and the highest probability, for which a score is learned."""
_SPLITTING_VARIANCE = 2.0
"""The σ0² that splitting is expected to reach."""
_LIKELY = 0.3
"""The probability from which Monte Carlo is taken with no further trial."""


def plan(problem: Problem, team: Team, earlier: Plan | None = None) -> Plan:
    """Run the pilots that the job needs, unless their outcome is stored. Collective over the team.

    Args:
        earlier: The plan that a stored run has been sampled by. Its choice stands.
    """
    found = problem.piloted(team, lambda engine: _piloted(problem, team, engine, earlier).as_data())
    return replace(Plan.of_data(found), **earlier.choice if earlier else {})


def _piloted(problem: Problem, team: Team, engine: Engine, earlier: Plan | None) -> Plan:
    sampling, effort = problem.settings.sampling, FULL_EFFORT
    keys: dict[str, Any] = {"trajectories": sampling.trajectories, "storage": sampling.storage}
    runner = PilotRunner(
        engine, team.ranks, SamplerOptions(**keys, last_step=problem.settings.last_step)
    )
    found = earlier or Plan.asked_by(sampling)
    if sampling.is_automatic:
        effort = min(FULL_EFFORT, max(sampling.realizations, _WORTH_LEARNING) / 3)
        found = earlier or _chosen(problem, team, runner)
    if found.score != "learned":
        return found
    training = learn(runner, problem.noise(TRAINING_STREAM), effort)
    found = earlier or replace(found, pilot_steps=found.pilot_steps + training.steps)
    if training.score is not None:
        return replace(found, learned=training.score, findings=training.findings)
    instead = "the model's own score" if problem.has_own_score else "the coordinate"
    why = f"The learned score was set aside for {instead}, because {training.failure}"
    reason = f"{found.reason}. {why}" if sampling.is_automatic else why
    return replace(found, score="coordinate", reason=reason)


def _chosen(problem: Problem, team: Team, runner: PilotRunner) -> Plan:
    sampling, stream = problem.settings.sampling, problem.noise(CHOICE_STREAM)
    say("choosing a method: pilots of splitting")
    total = sampling.trajectories * sampling.realizations
    count = min(sampling.trajectories, _PILOT_TRAJECTORIES)
    repeats = int(np.clip(_PILOT_SHARE * total // count, 1, _MOST_PILOTS))
    pilots = _first_pilots(runner, stream, repeats, count)
    steps_each, last_step = pilots.steps / (repeats * count), runner.options.last_step

    if Ability.ADJOINT not in problem.offers:
        verdict = Verdict(None, "The model has no adjoint, and so no most likely path to follow")
    elif pilots.chance >= _LIKELY:
        verdict = Verdict(None, "That needs no guidance")
    elif pilots.chance and total * steps_each < _WORTH_A_SEARCH * last_step:
        verdict = Verdict(None, "The job is too small to repay a search for the most likely path")
    else:
        verdict = _shared(team, partial(problem.guided_verdict, pilots, stream.later(repeats)))
    chance = verdict.chance if verdict.method else pilots.chance
    found = f"A pilot put the probability near {chance:.1g}" if chance else "No pilot reached B"
    plain = splitting = np.inf
    if chance:
        plain = max(1 / chance - 1, 0.0) * last_step
        splitting = _SPLITTING_VARIANCE * abs(np.log(chance)) * steps_each
    if verdict.method and verdict.cost < min(plain, splitting):
        method, score = verdict.method, "coordinate"
        saving = _rounded(min(plain, splitting) / verdict.cost)
        why = f"Guidance takes about {saving} times fewer steps than anything else"
    elif chance and (plain <= splitting or chance >= _LIKELY):
        method, score, why = "monte_carlo", "coordinate", "Plain paths reach B often enough"
    else:
        method, (score, why) = "tams", _score(sampling, chance, problem.has_own_score)
    words = verdict.words
    if verdict.method not in (None, method):
        words = "Following the most likely path would save no steps"
    return Plan(method, score, f"{found}. {words}. {why}", pilots.steps + verdict.steps)


def _shared(team: Team, judge: Callable[[], Verdict]) -> Verdict:
    """Have the first group call `judge`, and give all ranks its verdict or its error."""
    found: Verdict | TamsError | None
    try:
        found = judge() if team.leads else None
    except ModelError:
        raise  # it may be one rank's alone, which would wait here for ever
    except TamsError as error:
        found = error
    shared = on_root(team.ranks, lambda: found)  # which raises an error that it is to return
    assert isinstance(shared, Verdict)
    return shared


def _rounded(factor: float) -> str:
    return f"{float(f'{factor:.2g}'):,.10g}"


def _first_pilots(runner: PilotRunner, stream: Noise, repeats: int, count: int) -> FirstPilots:
    engine, runs, steps = runner.engine, [], 0
    for number in range(repeats):
        runs.append(runner.splitting(engine, stream.later(number), count))
        steps += engine.steps
        engine.reset()
    return FirstPilots([run[0] for run in runs], [run[1] for run in runs], steps)


def _score(sampling: Sampling, chance: float, has_own_score: bool) -> tuple[str, str]:
    if has_own_score:
        return "coordinate", "So the paths are split, by the model's own score"
    if chance >= _RARE:
        return "coordinate", "So the paths are split, for which the coordinate will do"
    if sampling.realizations < _WORTH_LEARNING:
        why = f"under {_WORTH_LEARNING} realizations would not repay learning a score"
        return "coordinate", f"So the paths are split by the coordinate, since {why}"
    return "learned", "So the paths are split, and a score is learned for that"
