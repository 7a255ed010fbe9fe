"""What the models of one job have had computed by `Model.stored`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..compiling.frozen import frozen_digest, lasting_digest
from ..errors import InputError

Arrays = dict[str, np.ndarray]


@dataclass
class Store:
    """Holds each result in memory, under a digest of its function and its arguments.

    Attributes:
        keep: If the job has a folder, `keep(model, digest, compute)` gets a result by way of that.
        refusal: If given, the error for any result that is not held yet.
    """

    keep: Callable[[Any, str, Callable[[], Arrays]], Arrays] | None = None
    refusal: InputError | None = None
    _held: dict[str, Arrays] = field(default_factory=dict)
    _kept: set[str] = field(default_factory=set)

    def keeping_by(self, keep: Callable[[Any, str, Callable[[], Arrays]], Arrays]) -> None:
        self.keep = keep
        self._kept.clear()

    def closed(self, refusal: InputError) -> "Store":
        """A view of this store that computes nothing new."""
        return replace(self, keep=None, refusal=refusal)

    def get(self, model: Any, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Arrays:
        """Collective over `model.comm`, whose ranks may have been in other groups before."""
        if (given := lasting_digest(arguments)) is None:
            raise InputError(
                "the arguments of Model.stored must be made of numbers, text, arrays, tuples, "
                "lists and dictionaries, so that a change in them can be seen"
            )
        key, comm = frozen_digest(function, given), model.comm
        is_held, is_kept = np.transpose(comm.allgather((key in self._held, key in self._kept)))

        def compute() -> Arrays:
            if is_held.all():
                return self._held[key]
            if is_held.any():
                return dict(comm.bcast(self._held.get(key), int(is_held.argmax())))
            if self.refusal is not None:
                raise self.refusal
            return _checked(function, function(comm, *arguments))

        if self.keep is not None and not is_kept.all():
            compute = partial(self.keep, model, key, compute)
        self._held[key] = found = {name: np.asarray(each) for name, each in compute().items()}
        self._kept |= {key} if self.keep else set()
        for each in found.values():
            each.flags.writeable = False  # all models of the job share them
        return dict(found)


def _checked(function: Callable[..., Any], result: Any) -> Arrays:
    if isinstance(result, dict) and all(str(name).isidentifier() for name in result):
        arrays = {name: np.array(each) for name, each in result.items()}
        if all(each.dtype.kind in "biuf" for each in arrays.values()):
            return arrays
    raise InputError(
        f"{getattr(function, '__name__', 'the function')}, which Model.stored was given, must "
        'return a dictionary of arrays of real numbers, with plain names such as "flux"'
    )
