"""Running one realization of a black box, whose checkpoint is the log of its steps."""

import time
from dataclasses import dataclass
from functools import partial

from ..errors import TamsError
from ..farm.collective import on_root
from ..farm.stop import Interrupted
from ..messages import logger
from ..results.realization import Realization
from ..sampling.sampler import Outcome, Sampler
from ..storage.step_log import remove
from ..study.realize import SAMPLE_POINTS, Realizer
from .context import BlackBoxContext
from .engine import afresh_if_lost

_SECONDS_BETWEEN_LINES = 60.0


@dataclass(frozen=True)
class LoggedRealizer(Realizer):
    """The engine itself heeds a stop, and saves each step, so the sampler needs no snapshot."""

    context: BlackBoxContext

    def run(self, index: int, resume: bool) -> Realization | None:
        engine, settings = self.context.engine, self.context.settings
        engine.stop, engine.pulse, engine.stride = self.stop, self.pulse, 0
        if settings.sampling.keep_paths:
            engine.stride = settings.sampling.path_stride
        elif self._has_sample(index):
            is_brief = settings.sampler.estimator.is_rate  # beside the horizon
            engine.stride = 1 if is_brief else max(settings.last_step // SAMPLE_POINTS, 1)
        try:
            return afresh_if_lost(self.group, partial(self._logged, index))
        except Interrupted:
            return None

    def _logged(self, index: int) -> Realization:
        engine, folder, point = self.context.engine, self.folder, self.point_index
        if folder is None:
            with engine.keeping(None):
                return self._finish(self.context.sampler(index))

        def stored() -> Realization | None:
            folder.require_run()
            return folder.realization(point, index)

        def store(made: Realization) -> Realization:
            self.context.setup.require_unchanged()
            if (first := stored()) is None:
                folder.save(point, made)
            return first or made

        on_root(self.group, folder.require_run)
        with engine.keeping(folder.steps_of(point, index), folder.claimed or "") as steps:
            # Another launch may have finished it, and with no locks even while this one works.
            if (realization := on_root(self.group, stored)) is None:
                try:
                    made = self._finish(self.context.sampler(index))
                except TamsError:
                    if (realization := on_root(self.group, stored)) is None:
                        raise
                else:
                    realization = on_root(self.group, partial(store, made))
            assert steps is not None
            on_root(self.group, partial(remove, steps))
        return realization

    def _finish(self, sampler: Sampler) -> Realization:
        begun, iterations = time.monotonic() - self.context.engine.seconds, sampler.run()
        said = time.monotonic()
        try:
            while True:
                next(iterations)
                if self.group.rank == 0 and time.monotonic() - said > _SECONDS_BETWEEN_LINES:
                    logger.info(f"{sampler.stream.purpose}: {sampler.progress()}")
                    said = time.monotonic()
        except StopIteration as end:
            outcome: Outcome = end.value
        return self._realization(sampler, outcome, begun)

    def _stride_for(self, wanted: int) -> int:
        return self.context.engine.stride
