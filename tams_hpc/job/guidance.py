"""The most likely path of a parameter point, and the sampling that it guides."""

import numpy as np

from ..errors import InputError
from ..stepping.stepper import Observable, Stepper
from .setup import Setup


def adjoint_score(setup: Setup, stepper: Stepper) -> Observable:
    raise InputError('[sampling] score = "adjoint" is not available yet')


def importance_tilt(setup: Setup) -> np.ndarray:
    raise InputError('[sampling] method = "importance" is not available yet')
