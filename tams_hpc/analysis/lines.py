"""What line sampling needs to know before it begins. None of it depends on the job's seed."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ..instanton.curvature import soft_directions
from ..sampling.crossings import Response
from ..sampling.line_paths import Frame, pilot_response
from ..stepping.engine import Engine
from ..stepping.noise import PILOT_STREAM, Stream
from .cache import Artifact
from .guidance import guide_of
from .instanton import instanton_search, searcher
from .setup import Setup


def line_options(setup: Setup, engine: Engine) -> dict[str, Any]:
    """The `frame` and the `response` of lines on `engine`. Collective."""
    settings = setup.settings

    def compute() -> Artifact:
        noise = guide_of(setup).noises[0]
        length, soft, spreads = (
            float(np.linalg.norm(noise)),
            np.empty((0, *noise.shape)),
            np.empty(0),
        )
        if not guide_of(setup).is_borrowed:
            setup.say("finding the directions in which transitions differ most")
            soft, spreads = soft_directions(instanton_search(searcher(setup)), noise)
        frame = Frame(np.concatenate([noise[np.newaxis] / (length or 1.0), soft]), spreads)
        setup.say("finding where a few lines cross into B")
        stream = Stream(0, settings.model.parameter_hash, PILOT_STREAM)
        response = pilot_response(engine, stream, frame, length, settings.last_step)
        return Artifact(values=frame._asdict() | asdict(response))

    basis = vars(settings.basis) if settings.in_basis else None
    keys = vars(settings.event), vars(setup.scheme), basis
    values = dict(setup.artifact("lines", compute, *keys).values)
    frame = Frame(*map(values.pop, Frame._fields))
    return {"frame": frame, "response": Response(**values)}
