"""What line sampling needs to know before it begins. None of it depends on the job's seed."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ..problem.cache import Artifact
from ..problem.equations import Setup
from ..sampling.crossings import Response
from ..sampling.frame import Frame
from ..sampling.line_paths import pilot_response
from ..stepping.array_engine import ArrayEngine
from ..stepping.noise import PILOT_STREAM, Stream
from .curvature import soft_directions
from .guide import guide_of
from .moments import other_moments
from .searches import forced_paths, instanton_search, searcher


def line_options(setup: Setup, engine: ArrayEngine) -> dict[str, Any]:
    """The `frame` and the `response` of lines on `engine`. Collective."""
    settings = setup.settings
    basis = vars(settings.basis) if settings.in_basis else None
    keys = *setup.question, basis, *guide_of(setup).key
    values = setup.artifact("lines", lambda: _compute(setup, engine), *keys).values
    return {
        name: kind(*(values[each.name] for each in fields(kind)))
        for name, kind in (("frame", Frame), ("response", Response))
    }


def _compute(setup: Setup, engine: ArrayEngine) -> Artifact:
    guide, last_step = guide_of(setup), setup.settings.last_step
    noise = guide.noise
    soft, spreads = np.empty((0, *noise.shape)), np.empty(0)
    setup.say("finding the ways in which transitions differ most")
    if not guide.is_borrowed:  # else an adjoint would cost more than all the lines in the basis
        soft, spreads = soft_directions(instanton_search(searcher(setup)), noise)
    rest = (0, last_step - len(noise)), (0, 0)
    frame = Frame.along(np.pad(noise, rest), np.pad(soft, ((0, 0), *rest)), spreads)

    length = float(np.linalg.norm(noise))
    stream = Stream(0, setup.settings.model.parameter_hash, PILOT_STREAM)
    response = pilot_response(engine, stream, frame, length, last_step)

    paths = forced_paths(setup, engine.runner.stepper)
    if setup.settings.in_basis and (own := paths.just_enough(noise, 1e-3)) is not None:
        noise, length = own, float(np.linalg.norm(own))
    for other in other_moments(paths, noise):
        frame = frame.covering(other, length)
    return Artifact(values=asdict(frame) | asdict(response))
