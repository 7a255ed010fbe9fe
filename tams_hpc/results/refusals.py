"""Faults of a job that only its finished realizations show. Such a point gets no estimate."""

from ..errors import InputError
from .statistics import Statistics, sign_of

_MOST_SECOND_CROSSINGS, _FEWEST = 0.25, 4
"""The share of the lines that may leave B again, once so many do."""
_FEWEST_PEAKS = 20


def refusal_of(result: Statistics) -> InputError | None:
    if result.missing or not result.realizations:
        return None
    if (twins := _of_twins(result)) is not None:
        return twins
    if not result.tally("touches").sum() or any(each.estimate for each in result.realizations):
        return _of_lines(result)
    level = result.settings["event"]["level"]
    beyond, short = ("above", "below") if sign_of(result) > 0 else ("below", "above")
    return InputError(
        f"paths come exactly to the level {level:g}, but none passes it, and B lies strictly "
        f"{beyond} the level. To count the paths that touch it, put [event] level a little {short} "
        f"{level:g}; for a count, halfway to the next value",
        key="event.level",
    )


def _of_twins(result: Statistics) -> InputError | None:
    """Two realizations that agree in many different numbers had the same noise."""
    first: dict[tuple[bytes, int], int] = {}
    for each in result.realizations if "black_box" in result.status else ():
        if len(set(each.peaks.tolist())) > _FEWEST_PEAKS:
            twin = first.setdefault((each.peaks.tobytes(), each.steps), each.index)
            if twin != each.index:
                return InputError(
                    f"realizations {twin} and {each.index} took the very same paths, so the "
                    "model's seeds repeat, and the error bar would be false. Let it draw all its "
                    "noise from the seed that it is given, and start again with --overwrite",
                    key="model",
                )
    return None


def _of_lines(result: Statistics) -> InputError | None:
    lines = len(result.realizations) * result.settings["sampling"]["trajectories"]
    is_late = result.tally("late_misses").sum() > max(_MOST_SECOND_CROSSINGS * lines, _FEWEST)
    if not is_late and not result.leaves_out_early_hits:
        return None
    return InputError(
        "the lines of this job cross into B more than once, so line sampling would miss some of "
        'the probability; use [sampling] method = "importance" or "tams", with no full_lines',
        key="sampling.method",
    )
