"""What finished realizations show of their job: warnings, and faults that bar an estimate."""

from collections.abc import Iterator

import numpy as np

from ..errors import InputError
from .intervals import FAMILIES
from .statistics import Statistics, sign_of

_FEWEST_REALIZATIONS = _FEWEST_FAMILIES = 10
_RARE_SECOND_CROSSINGS = 0.01
"""The share of the lines that may cross twice unremarked, as rough paths do now and then."""


def warnings_of(result: Statistics) -> list[str]:
    """What the set-up had to warn of, and then what the realizations show."""
    return [*result.notes, *_on_choice(result), *_advise(result)]


def _on_choice(result: Statistics) -> Iterator[str]:
    asked = result.settings["sampling"]
    if not result.reason:
        return
    if asked["method"] not in ("auto", result.method):
        used = f'method = "{result.method}"'
    elif asked["score"] not in ("coordinate", result.score):
        used = f'score = "{result.score}"'
    else:
        return
    first, _, rest = result.reason.partition(" ")
    why = f"{first if first.isupper() and len(first) > 1 else first.lower()} {rest}"
    yield f"{why}. So this run has [sampling] {used}"


def _advise(result: Statistics) -> Iterator[str]:
    finished = len(result.realizations)
    if result.missing and finished:
        yield (
            f"only {finished} of {result.requested} realizations have finished. Short ones finish "
            "first, so there is no error bar until all have"
        )
    if finished:
        yield from _on_spread(result)
        yield from _on_precision(result)
        yield from _on_splitting(result)
        yield from _on_lines(result)
        yield from _on_solver(result)
        yield from _on_calls(result)
        yield from _on_paths(result)


def _on_spread(result: Statistics) -> Iterator[str]:
    finished, estimator = len(result.realizations), result.estimator
    otherwise = "a better score" if estimator.is_steered else 'method = "tams"'
    if not any(each.estimate for each in result.realizations):
        yield (
            "no path reached B, so there is only an upper bound; "
            f"raise [sampling] trajectories, or use {otherwise}"
        )
    elif estimator.is_binomial:
        return
    elif result.error_source == "family tree":
        families = result.tally(FAMILIES)[0]
        remedy = "trajectories, or " if families < _FEWEST_FAMILIES else ""
        yield (
            f"the error bar rests on 1 realization, and comes from its family tree, in which about "
            f"{families:.0f} of the first trajectories carry the estimate. For a narrower one, "
            f"raise [sampling] {remedy}realizations to {2 * _FEWEST_REALIZATIONS} or more"
        )
    elif finished < _FEWEST_REALIZATIONS:
        yield (
            f"the error bar rests on {finished} realization{'s' if finished > 1 else ''}; "
            f"raise [sampling] realizations to {2 * _FEWEST_REALIZATIONS} or more"
        )
    if result.is_skewed and not result.missing:
        carrying, among, what = result.carriers
        outcome = "the interval is wide on its upper side"
        if result.lacks_error_bar:
            outcome = "there is no error bar, and only a lower bound"
        keys = "[sampling] trajectories or realizations"
        if result.tally("full_paths").any():
            keys, what = "[basis] rank or [sampling] full_lines", "full lines"
        yield (
            f"about {carrying:.0f} of the {among} {what} carry the estimate, so {outcome}; raise "
            f"{keys}, or use {otherwise}"
        )


def _on_precision(result: Statistics) -> Iterator[str]:
    target = result.settings["sampling"]["relative_error"]
    if target and not result.missing and result.relative_error > target:
        yield (
            f"the relative error is {result.relative_error:.2g}, not the {target:g} asked for, "
            "because the pilot showed too small a spread; lower [sampling] relative_error, "
            "which extends a stored run"
        )


def _on_splitting(result: Statistics) -> Iterator[str]:
    finished = len(result.realizations)
    if result.extinct > 0.1 * finished:
        ties = result.settings["sampling"]["storage"] == "intervals"
        yield (
            f"{result.extinct} of {finished} realizations died out. They count as zeros, which "
            "keeps the mean unbiased but widens its error; raise [sampling] trajectories, "
            f"{'lower score_interval, ' if ties else ''}or use a better score"
        )
    if capped := sum(each.capped for each in result.realizations):
        yield (
            f"{capped} of {finished} realizations hit the iteration cap. The mean stays unbiased, "
            "but its error grows; raise or remove [sampling] max_iterations"
        )
    if result.estimator.is_rate and np.isnan(result.mean):
        yield (
            f"a transition lasts about {result.transition_time:.3g}, which is not short beside the "
            'horizon, so AMS gives the mean first passage time alone; use method = "tams" for the '
            "probability"
        )


def _on_lines(result: Statistics) -> Iterator[str]:
    lines = len(result.realizations) * result.settings["sampling"]["trajectories"]
    early, late = (int(result.tally(name).sum()) for name in ("early_hits", "late_misses"))
    if result.leaves_out_early_hits:  # a run is refused for that, but an earlier release stored it
        yield (
            f"{early} of the {result.tally('early_checks').sum():.0f} lines that were checked also "
            "reach B with a weaker or an opposite push. This estimate leaves that out, and is too "
            "low; do the run again"
        )
    elif early or late > _RARE_SECOND_CROSSINGS * lines:
        yield (
            f"{early + late} of {lines} lines were seen to cross twice. The estimate allows for "
            'that, at some cost in precision; [sampling] method = "importance" may do better'
        )


def _on_solver(result: Statistics) -> Iterator[str]:
    rescued = sum(each.rescued_steps for each in result.realizations)
    if rescued > 0.01 * result.steps:
        yield (
            f"{rescued} of {result.steps} steps needed the slower, stronger solver. The estimate "
            "stands; a shorter [stepping] step, another engine or other PETSc options may be faster"
        )


def _on_calls(result: Statistics) -> Iterator[str]:
    is_tried = result.status.get("steps_repeat")
    if retried := int(result.tally("retried_calls").sum()):
        yield (
            f"{retried} of {result.steps + retried} calls of the program crashed or timed out, and "
            "were made again on the same seed; their output is in the folder failed. The estimate "
            f"stands {'because' if is_tried else 'only if'} the program's steps repeat"
        )


def _on_paths(result: Statistics) -> Iterator[str]:
    if lost := sum(each.lost_paths for each in result.realizations):
        yield (
            f"{lost} of {len(result.realizations)} realizations keep no transition paths, because "
            "one did not reach B again on the same noise. The estimate stands, but averages over "
            "the paths do not; the model must not draw random numbers or keep state of its own"
        )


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
    for each in result.realizations:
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
