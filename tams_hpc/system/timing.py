"""Models whose equations change with time.

Outside `at_time` a model is *at rest*: at time zero, and with the keys of [model] at their own
values. So steady states, eigenvalues and covariances never see a forcing.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from ..model.contract import Model
from ..model.sde import SDE, parts_of
from .wrapped import Wrapped, rest


def is_timed(model: Model) -> bool:
    """Whether the drift or the noise of `model`, which need not be set up, depends on the time."""
    if isinstance(model, Wrapped):
        return model.is_forced or is_timed(model.inner)
    plain, parts = SDE if isinstance(model, SDE) else Model, parts_of(model)
    has_own = "set_time" in vars(model) or type(model).set_time is not plain.set_time
    return has_own or (parts is not None and parts.is_timed)


@contextmanager
def at_time(model: Model, time: float) -> Iterator[None]:
    model.set_time(time)
    try:
        yield
    finally:
        rest(model)
