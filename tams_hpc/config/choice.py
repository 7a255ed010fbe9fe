"""The method and the score that a point is sampled with, which the set-up may have chosen."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal


@dataclass(frozen=True)
class Choice:
    """It is stored in the point's status, and holds for all later launches.

    Attributes:
        method: One of the `SAMPLERS`.
        reason: Why, if the job did not ask for just these.
        pilot_steps: What it took to choose them and to learn the score.
        follows_one_path: Whether the run began under a release that guided it by the most likely
            path alone, whatever the doubts.
        standing: Whether it has been "checked" against the routes to B. If not, whether it is
            "new", or that of a run which an earlier release has "begun".
    """

    method: str
    score: str
    reason: str = ""
    pilot_steps: int = 0
    follows_one_path: bool = False
    standing: Literal["new", "begun", "checked"] = "new"

    def declined(self, method: str, why: str) -> "Choice":
        """The choice of `method`, with the default score, in place of this one."""
        reason = f"{self.reason}. {why}" if self.reason else why
        return replace(self, method=method, score="coordinate", reason=reason)

    @classmethod
    def stored_in(cls, status: Mapping[str, Any]) -> "Choice | None":
        return cls(**{"standing": "begun", **status["choice"]}) if "choice" in status else None
