"""What pilots have to settle before a point is sampled: `method = "auto"`, and a learned score."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from ..config.choice import Choice
from ..config.settings import Settings
from ..learning.pilots import Workshop
from ..learning.score import LearnedScore
from ..learning.training import FULL_EFFORT, learn
from ..stepping.noise import SCOUTING_STREAM, TRAINING_STREAM, Stream
from ..study.automatic import Guided, chosen, effort_for


@dataclass(frozen=True)
class Decision:
    """A `choice`, with its `score` if that is learned.

    Attributes:
        findings: What the report shows of that score.
    """

    choice: Choice
    score: LearnedScore | None = None
    findings: dict[str, Any] | None = None

    def as_data(self) -> dict[str, Any]:
        score = self.score and self.score.as_data()
        return vars(self) | {"choice": asdict(self.choice), "score": score}

    @classmethod
    def of_data(cls, data: dict[str, Any]) -> "Decision":
        score = data["score"] and LearnedScore.of_data(data["score"])
        return cls(Choice(**data["choice"]), score, data["findings"])


def decided(
    settings: Settings,
    workshop: Workshop,
    earlier: Choice | None,
    guided: Guided | None,
    has_own_score: bool,
) -> Decision:
    """Collective over the workshop's crew.

    Args:
        earlier: The choice that the stored run has been sampled by, which stands.
        guided: Tries the methods that follow the most likely path, if the model has one.
    """
    sampling, effort = settings.sampling, FULL_EFFORT
    key = sampling.seed, settings.model.parameter_hash
    choice = earlier or settings.choice
    if sampling.is_automatic:
        effort = effort_for(sampling)
        scouting = Stream(*key, SCOUTING_STREAM)
        choice = earlier or chosen(sampling, workshop, scouting, guided, has_own_score)
    if choice.score != "learned":
        return Decision(choice)
    lesson = learn(workshop, Stream(*key, TRAINING_STREAM), effort)
    choice = earlier or replace(choice, pilot_steps=choice.pilot_steps + lesson.steps)
    if lesson.score is not None:
        return Decision(choice, lesson.score, lesson.findings)
    instead = "the model's own score" if has_own_score else "the coordinate"
    why = f"The learned score was set aside for {instead}, because {lesson.failure}"
    reason = f"{choice.reason}. {why}" if sampling.is_automatic else why
    return Decision(replace(choice, score="coordinate", reason=reason))
