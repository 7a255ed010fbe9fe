"""The pilot of line sampling, which is run once for a parameter point."""

from dataclasses import asdict

import numpy as np

from ..sampling.crossings import Response
from ..sampling.line_paths import pilot_response
from ..stepping.engine import Engine
from ..stepping.noise import PILOT_STREAM, Stream
from .cache import Artifact
from .setup import Setup


def line_response(setup: Setup, engine: Engine, noise: np.ndarray) -> Response:
    """That of lines along `noise`. It does not depend on the job's seed. Collective."""
    settings = setup.settings

    def compute() -> Artifact:
        setup.say("finding where a few lines cross into B")
        stream = Stream(0, settings.model.parameter_hash, PILOT_STREAM)
        return Artifact(values=asdict(pilot_response(engine, stream, noise, settings.last_step)))

    basis = vars(settings.basis) if settings.in_basis else None
    keys = vars(settings.event), vars(setup.scheme), basis
    return Response(**setup.artifact("lines", compute, *keys).values)
