"""Runs of format version 1, which have no fingerprint to say which model they belong to."""

import numpy as np

from ..errors import InputError
from ..results.realization import Realization
from ..sampling.sampler import finished
from .problem import SamplingContext

_MOST_SECONDS = 30.0


def recheck(context: SamplingContext, stored: Realization) -> None:
    """Compute a `stored` realization again if that is quick; refuse the job if it differs.

    Collective over the group.
    """
    setup = context.setup
    if stored.seconds > _MOST_SECONDS:
        setup.say(
            "this run was stored with no fingerprint of its model, so a change in a file that the "
            "model imports would go unnoticed; it is taken to be the run of today's model"
        )
        return
    outcome = finished(context.sampler(stored.index).run())
    is_same = np.isclose(outcome.estimate, stored.estimate, rtol=1e-3, atol=0)
    if len(stored.levels) and len(outcome.levels):
        # On another rank count, the solver's last digits may send later iterations another way.
        is_same |= not setup.compiled
        is_same &= np.isclose(outcome.levels[0], stored.levels[0], rtol=1e-3, atol=0)
    if not is_same:
        raise InputError(
            f"realization {stored.index}, which an earlier release stored, had the estimate "
            f"{stored.estimate:.4g}, and takes other paths now, to {outcome.estimate:.4g}. So "
            "nothing can be added to this run. It still loads, and --overwrite (in Python: "
            "`overwrite=True`) does it again"
        )
