"""Trying line sampling and importance sampling for `method = "auto"`.

Each is checked against the routes to B as if the job had named it. It is also asked how it would
treat the transitions that the pilots have found, and is refused if it would hardly draw many.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..messages import say
from ..problem.equations import Equations
from ..problem.plan import FirstPilots, Plan, Verdict
from ..sampling.mixture import Mixture
from ..sampling.sampler import Outcome, SamplerOptions
from ..stepping.engine import drive
from ..stepping.noise import Noise
from .routes import Guide, guide_of

_TRIAL_SHARE, _FEWEST, _MOST = 1 / 20, {"lines": 50, "importance": 200}, 2000
_MOST_MISSED = 0.03
"""The share of the probability that may lie on transitions which a method would hardly draw."""
_FEWEST_DRAWS = 10
"""A path is hardly drawn if it would count for as much as one in so many of the job's estimate."""
_LEAST_EFFECTIVE = 100
"""The effective sample size that the whole job has to reach, for its error bar to hold."""
_SECOND_CROSSINGS = 0.01


def guided_verdict(problem: Equations, pilots: FirstPilots, stream: Noise) -> Verdict:
    """The best of the guided methods. Collective over the group."""
    verdicts, problem = list[Verdict](), problem.but(notes=[])
    try:
        for verdict in _verdicts(problem, pilots, stream):
            verdicts.append(verdict)
    except problem.trial_failures as error:
        cause = str(error).partition(";")[0].partition(". ")[0]
        verdicts.append(Verdict(None, f"The most likely path could not be followed ({cause})"))
    best = min(reversed(verdicts), key=lambda verdict: verdict.cost)
    return best._replace(steps=sum(verdict.steps for verdict in verdicts))


def _verdicts(problem: Equations, pilots: FirstPilots, stream: Noise) -> Iterator[Verdict]:
    sampling, guide = problem.settings.sampling, guide_of(problem)
    total = sampling.trajectories * sampling.realizations
    if guide.noises and not guide.noise.any():
        yield Verdict(None, "The model reaches B with no noise")
        return
    for number, method in enumerate(["importance"] if guide.doubts else _FEWEST):
        say(f"choosing a method: trying {method}")
        plan, engine = problem.prepared(Plan(method))
        if plan.method != method or plan.guide is None:
            yield Verdict(None, plan.reason)
            continue
        count = int(np.clip(_TRIAL_SHARE * total, _FEWEST[method], _MOST))
        options = replace(plan.guide, trajectories=count, full_engine=None)
        outcome = drive(replace(plan, guide=options).sampler(engine, stream.later(number)).run())
        steps, chance = engine.steps, outcome.estimate
        if not chance:
            yield Verdict(None, "No path that followed the most likely one reached B", steps=steps)
            continue
        variance = max(count * float(((outcome.hit_weights / chance) ** 2).sum()) - 1, 1e-6)
        missed = seen = 0.0
        if not any(push.start.any() for push in guide.survey.pushes):  # pilots cannot draw those
            missed, seen = _on_transitions(options, pilots, chance, total)
        objection = _on_missed(missed)
        if method == "lines":
            objection = objection or _on_crossings(outcome, count)
        elif seen > variance:  # a small trial lacks the heavy paths, and the pilots have few
            variance = (variance + seen) / 2
        if objection is None and total < _LEAST_EFFECTIVE * variance:
            objection = (
                "Too few of the paths that follow the most likely one would carry the estimate"
            )
        if objection is not None:
            yield Verdict(None, objection, steps=steps)
            continue
        words = _in_favour(guide)
        yield Verdict(method, words, variance * steps / count, chance, steps)
        if variance * steps / count < options.last_step / 2:
            return  # no importance sampling would be as good


def _in_favour(guide: Guide) -> str:
    found = "one route" if len(guide.noises) + len(guide.survey.pushes) == 1 else "several routes"
    moments = ", at many moments" if guide.on_moments else ""
    return f"The search found {found} to B{moments}, and paths in a raised noise took no other"


def _on_transitions(
    options: SamplerOptions, pilots: FirstPilots, chance: float, total: int
) -> tuple[float, float]:
    """How a method with these `options` would weigh the pilots' transitions.

    Returns:
        The probability of those that it would hardly draw, over `chance`. And the relative variance
        of one of its paths by the others: the mean of w / p over true transitions, less one.
    """
    weigher = options.frame or options.mixture or Mixture.of_one(np.asarray(options.tilt))
    missed = seen = mean = 0.0
    for share, normals in pilots.transitions(weigher.width):
        log_ratio = weigher.log_weight(normals) - np.log(chance)
        if log_ratio > np.log(total / _FEWEST_DRAWS):
            missed += share
        else:
            seen, mean = seen + share, mean + share * np.exp(log_ratio)
    return missed / chance, mean / max(seen, chance) - 1


def _on_crossings(outcome: Outcome, count: int) -> str | None:
    tallies = outcome.tallies
    if tallies["early_hits"] or tallies["late_misses"] > _SECOND_CROSSINGS * count:
        return "Lines along the most likely path cross B twice"
    return None


def _on_missed(missed: float) -> str | None:
    if missed <= _MOST_MISSED:
        return None
    share = missed / (1 + missed)
    return f"Following the most likely path would miss about {share:.0%} of the transitions"
