"""The plan by which a problem is sampled."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from ..config.sections import Sampling
from ..learning.score import LearnedScore
from ..results.realization import Estimator
from ..sampling.methods import SAMPLERS
from ..sampling.sampler import CHOSEN_KEYS, Outcome, Sampler, SamplerOptions
from ..stepping.engine import Engine
from ..stepping.noise import Noise
from ..storage.cache import Found

_CHOICE = "method", "score", "reason", "pilot_steps", "follows_one_path", "standing"
"""The fields that a point's status stores."""


@dataclass(frozen=True)
class Plan:
    """The method and the score of a parameter point. Once stored, it holds for all later launches.

    Attributes:
        method: One of the `SAMPLERS`.
        reason: Why, if the job did not ask for just these.
        pilot_steps: What it took to choose them and to learn the score.
        follows_one_path: Whether the run began under a release that guided it by the most likely
            path alone, whatever the doubts.
        standing: Whether it has been "checked" against the routes to B. If not, it is "new", or
            an earlier release has "begun" a run with it, or it is "provisional" until the pilots.
        learned: The score, if that is learned.
        findings: What the report shows of that score.
        guide: The sampler's options, with any pushes toward B. `Problem.prepared` adds them.
    """

    method: str
    score: str = "coordinate"
    reason: str = ""
    pilot_steps: int = 0
    follows_one_path: bool = False
    standing: Literal["new", "begun", "checked", "provisional"] = "new"
    learned: LearnedScore | None = None
    findings: dict[str, Any] | None = None
    guide: SamplerOptions | None = None

    @classmethod
    def asked_by(cls, sampling: Sampling) -> Self:
        """The plan that a job names. For `auto` it is TAMS."""
        if sampling.method != "auto":
            return cls(sampling.method, sampling.score)
        why = "" if sampling.is_automatic else "The job names a score, which is for splitting"
        return cls("tams", sampling.score, why)

    @classmethod
    def of_data(cls, data: Found) -> Self:
        learned = data["score"] and LearnedScore.of_data(data["score"])
        return cls(**data["choice"], learned=learned, findings=data["findings"])

    def as_data(self) -> Found:
        score = self.learned and self.learned.as_data()
        return {"choice": self.choice, "score": score, "findings": self.findings}

    @property
    def choice(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _CHOICE}

    @property
    def estimator(self) -> Estimator:
        return SAMPLERS[self.method].estimator

    def declined(self, method: str, why: str) -> "Plan":
        """The plan of `method`, with the default score, in place of this one."""
        reason = f"{self.reason}. {why}" if self.reason else why
        return Plan(
            method, "coordinate", reason, self.pilot_steps, self.follows_one_path, self.standing
        )

    def sampler(self, engine: Engine, stream: Noise) -> Sampler:
        """A new realization on this noise."""
        assert self.guide is not None
        engine.reset()
        return SAMPLERS[self.method](engine, stream, self.guide)

    def status(self, with_pictures: bool) -> dict[str, Any]:
        """What a point's status says of it."""
        chosen = {key: getattr(self.guide, key) for key in CHOSEN_KEYS}
        status = {"chosen": chosen, "choice": self.choice, "estimator": asdict(self.estimator)}
        if self.learned is not None and self.findings is not None:
            status["learned"] = shown = self.findings | {
                "spreads": self.learned.features.spreads.tolist()
            }
            if not with_pictures:
                del shown["pattern"], shown["spreads"]
        return status


class FirstPilots(NamedTuple):
    """The small pilots of TAMS from which `auto` chooses, their outcomes, and their steps."""

    samplers: list[Sampler]
    outcomes: list[Outcome]
    steps: int

    @property
    def chance(self) -> float:
        return float(np.mean([each.estimate for each in self.outcomes]))

    def transitions(self, width: int) -> Iterator[tuple[float, np.ndarray]]:
        """The hits' shares of `chance`, and their normals in a row of this `width` per step."""
        for sampler, outcome in zip(self.samplers, self.outcomes, strict=True):
            genealogy, hits = sampler.genealogy, (outcome.hit_segments, outcome.hit_steps)
            for segment, end, weight in zip(*hits, outcome.hit_weights.tolist(), strict=True):
                line = genealogy.lineage(int(segment))
                edges = width * np.append(genealogy.starts.steps[line], end)
                pieces = map(sampler.stream.normals, line, edges[:-1], np.diff(edges))
                yield weight / len(self.outcomes), np.concatenate([*pieces]).reshape(end, width)


class Verdict(NamedTuple):
    """The verdict of a trial on the guided methods.

    Attributes:
        method: The best of those that passed their checks, if any did.
        words: What speaks for it, or against them all.
        cost: Its steps, times the square of its relative error.
        chance: Its estimate.
        steps: What the trials took.
    """

    method: str | None
    words: str
    cost: float = np.inf
    chance: float = 0.0
    steps: int = 0
