"""A learned score on a stepper, and its early-warning pattern as the model's author sees it."""

from typing import Any

import numpy as np

from ..compiling.kernel import Callback, routine
from ..learning.score import LearnedScore
from ..model.picture import Picture
from ..problem.equations import Setup
from ..stepping.entries import EntryPicker
from ..stepping.observable import LogCommittor, Observable
from ..stepping.stepper import Stepper
from ..stepping.target import noise_in_past
from .drawing import Painter
from .findings import has_fields, stored_picture


def learned_score(setup: Setup, stepper: Stepper, learned: LearnedScore) -> Observable:
    """That of the stepper's current state. Evaluating it is collective over `stepper.comm`."""
    picker = EntryPicker(stepper, setup.settings.target)
    red = noise_in_past(setup.settings.target)
    if stepper.comm.size == 1:
        return learned.compiled(picker.counts, picker.strides, red)
    # The loop copies the height and the past to `data`, since a callback gets neither.
    data = np.zeros(2 + red + (len(stepper.normals) if stepper.scheme.correlation else 0))
    data[1] = len(data) - 2

    def in_python(n: int) -> None:
        row = np.concatenate([stepper.work[: stepper.size], data[2:]])
        data[0] = learned(picker(row[np.newaxis])[0], data[2:], data[0], n)

    return LogCommittor(Callback(in_python), data, recall=routine(_copy), steps=learned.last_step)


def _copy(past: Any, data: Any, _: int) -> int:
    for i in range(int(data[1])):
        data[2 + i] = past[i]
    return 1


def pattern_of(
    setup: Setup, picker: EntryPicker, learned: LearnedScore, pattern: np.ndarray
) -> dict[str, Any]:
    """The `pictures` of a change of the entries, or else the `names` of those. Collective."""
    if not has_fields(setup):
        names = list(setup.model.diagnostics(setup.states["A"]))
        red = [f"red noise {number}" for number in range(picker.counts[1])]
        return {} if setup.settings.in_basis else {"names": names + red}
    centre, paint = learned.features.centre, Painter(setup)
    states = picker.state_of(centre - pattern / 2), picker.state_of(centre + pattern / 2)
    if states[0] is None or states[1] is None:
        return {}
    before, after = paint(states[0]), paint(states[1])
    changes = [
        (title, stored_picture(Picture(np.subtract(values, before[title].values), axes)))
        for title, (values, axes) in after.items()
    ]
    return {"pictures": changes}
