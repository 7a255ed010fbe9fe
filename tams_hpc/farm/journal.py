"""What a long iteration of the set-up tells the world, and what it is reminded of."""

from collections.abc import Iterable, Sized
from typing import Any, NamedTuple, Protocol


class Vectors(Iterable[Any], Sized, Protocol):
    """A model's distributed vectors."""


class Entry(NamedTuple):
    vectors: list[Any]
    values: dict[str, Any]


class Journal:
    """Shows an iteration's progress and keeps its latest iterate. This base does neither.

    Every call is collective over the model's ranks.
    """

    def part(self, *key: Any, model: Any = None) -> "Journal":
        """The journal of one iteration within this one, perhaps on another `model`'s grid.

        `key` tells it from the others, in terms that JSON has.
        """
        return self

    def recall(self) -> Entry | None:
        """The iterate that an earlier launch kept, if any."""
        return None

    def note(self, line: str | None, vectors: Vectors = (), **values: Any) -> None:
        """Now and then show `line`, and keep the rest as the latest iterate."""

    def close(self, vectors: Vectors = (), **values: Any) -> None:
        """Keep the last iterate, unless it would be found again in no time."""


UNWATCHED = Journal()
