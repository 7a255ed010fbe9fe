"""The basis of a parameter point, and the `projected` engine on it."""

from ..errors import InputError
from ..stepping.stepper import Stepper
from .setup import Setup


def projected_stepper(setup: Setup) -> Stepper:
    raise InputError('[stepping] engine = "projected" is not available yet')
