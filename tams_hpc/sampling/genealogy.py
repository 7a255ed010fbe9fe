"""Which segment branched from which, and the replay of states that were not kept."""

from typing import Any

import numpy as np

from ..errors import ReplayError
from ..stepping.engine import Engine, Request, Work
from ..stepping.noise import Noise
from ..stepping.segments import ORIGIN, PathPoints, SaveAt, SegmentOptions, Segments, filled

NO_PARENT = -1


class Genealogy:
    """The segments of one realization. A segment's number is the key of its noise.

    Attributes:
        resolution: What scores are rounded to.
        touches: How many segments since the last restart came exactly to the level, and no further.
    """

    def __init__(self, engine: Engine, stream: Noise, tilt: np.ndarray | None = None) -> None:
        self.engine, self._stream, self._tilt = engine, stream, tilt
        # Batches of parents and the columns of `starts`, which are joined only when asked for.
        self._batches: list[Any] = [(np.empty(0, np.int64), *PathPoints.origins(0))]
        self._count, self.resolution = 0, 0.0
        self._factors: np.ndarray | None = None
        self._start_normals: np.ndarray | None = None
        self._delay, self.touches = 0, 0

    @classmethod
    def of_one(
        cls,
        engine: Engine,
        stream: Noise,
        segment: int,
        tilts: np.ndarray,
        factors: np.ndarray,
        delay: int = 0,
        start_normals: np.ndarray | None = None,
    ) -> "Genealogy":
        """The genealogy of one trajectory, which was run elsewhere on a sum of `tilts`."""
        made, count = cls(engine, stream, tilts), segment + 1
        made._batches, made._count = [(filled(count, NO_PARENT), *PathPoints.origins(count))], count
        made._factors, made._delay = factors[np.newaxis], delay
        made._start_normals = start_normals
        return made

    def __len__(self) -> int:
        return self._count

    @property
    def parents(self) -> np.ndarray:
        """The segment that each one branched from."""
        return self._columns()[0]

    @property
    def starts(self) -> PathPoints:
        """The point at which each segment began. A handle here is a checkpoint of that state."""
        return PathPoints(*self._columns()[1:])

    def start(self, count: int, options: SegmentOptions) -> Work[tuple[np.ndarray, Segments]]:
        """Run `count` new trajectories; return their numbers and what they gave."""
        return self.branch(np.full(count, NO_PARENT), PathPoints.origins(count), options)

    def branch(
        self,
        parents: np.ndarray,
        points: PathPoints,
        options: SegmentOptions,
        checkpoint: bool = False,
    ) -> Work[tuple[np.ndarray, Segments]]:
        """Run a new segment from a point on each parent; keep replayed starts if `checkpoint`."""
        segments = np.arange(self._count, self._count + len(parents))
        starts = yield from self.with_states(parents, points)
        result = yield Request(self.engine, self._stream, starts, segments, options)
        self.touches += result.margins.tolist().count(0.0)
        checkpoints = filled(len(parents), ORIGIN)
        if starts is not points:
            replayed = points.handles == ORIGIN
            if checkpoint:
                checkpoints[replayed] = starts.handles[replayed]
            else:
                self.engine.release(starts.handles[replayed])
        self._batches.append(
            (parents.copy(), points.steps.copy(), points.scores.copy(), checkpoints)
        )
        self._count += len(parents)
        return segments, result

    def with_states(self, segments: np.ndarray, points: PathPoints) -> Work[PathPoints]:
        """`points`, which lie on `segments`, with a new handle wherever they had none.

        A replay always starts where its segment did, so that the solver retraces every step.
        """
        if ORIGIN not in points.handles.tolist():
            return points
        pending = []
        while (missing := (points.handles == ORIGIN) & (segments != NO_PARENT)).any():
            pending.append((segments[missing], points, missing))
            segments, points = self.parents[segments[missing]], self.starts.take(segments[missing])
        temporary = np.empty(0, np.int64)
        for segments, wanted, missing in reversed(pending):
            options = self.retracing(wanted.steps[missing], SaveAt.END)
            found = (yield Request(self.engine, self._stream, points, segments, options)).points
            self.engine.release(temporary)
            self._check(found, wanted.take(missing))
            temporary, points = found.handles, wanted._replace(handles=wanted.handles.copy())
            points.handles[missing] = temporary
        return points

    def retracing(
        self, last_step: int | np.ndarray, save_at: SaveAt, stride: int = 1
    ) -> SegmentOptions:
        """The options with which segments of this realization retrace themselves."""
        return SegmentOptions(
            last_step,
            save_at,
            stride=stride,
            resolution=self.resolution,
            tilt=self._tilt,
            tilt_factors=self._factors,
            tilt_delays=self._delay,
            start_normals=self._start_normals,
        )

    def keep_checkpoints(self, segments: np.ndarray) -> Work[None]:
        """Hold the starting states of these segments, and of no others."""
        kept = yield from self.with_states(self.parents[segments], self.starts.take(segments))
        handles = self.starts.handles
        handles[segments] = ORIGIN
        self.engine.release(handles)
        handles[:] = ORIGIN
        handles[segments] = kept.handles

    def common_ancestors(self, segments: np.ndarray) -> np.ndarray:
        """The latest segment that all members pass along, for each family among `segments`."""
        shared: dict[int, list[int]] = {}
        for segment in segments.tolist():
            line = self.lineage(segment)
            known = shared.setdefault(line[0], line)
            shared[line[0]] = [a for a, b in zip(known, line, strict=False) if a == b]
        return np.array([line[-1] for line in shared.values()])

    def founders(self, segments: np.ndarray) -> np.ndarray:
        """The first of the lineage of each of `segments`."""
        up = np.where(self.parents == NO_PARENT, np.arange(len(self)), self.parents)
        while ((higher := up[up]) != up).any():  # each round doubles the reach
            up = higher
        return up[segments]

    def lineage(self, segment: int) -> list[int]:
        """The segments that the path ending in `segment` is made of, in order of time."""
        line = [segment]
        while (parent := int(self.parents[line[-1]])) != NO_PARENT:
            line.append(parent)
        return line[::-1]

    def snapshot(self) -> dict[str, Any]:
        steps, scores, _ = self.starts
        return {"parents": self.parents, "start_steps": steps, "start_scores": scores}

    def restore(self, snapshot: dict[str, Any]) -> None:
        starts = unkept(snapshot["start_steps"], snapshot["start_scores"])
        self._batches, self._count = [(snapshot["parents"], *starts)], len(starts.steps)

    def _columns(self) -> tuple[np.ndarray, ...]:
        if len(self._batches) > 1:
            self._batches = [tuple(map(np.concatenate, zip(*self._batches, strict=True)))]
        return self._batches[0]

    def _check(self, found: PathPoints, wanted: PathPoints) -> None:
        # Another rank count changes a path by the solver's tolerance, which may flip a rounding.
        known = np.concatenate([self.starts.scores, wanted.scores])
        slack = 1e-5 * abs(known[np.isfinite(known)]).max(initial=0.0) + self.resolution
        close = np.isclose(found.scores, wanted.scores, rtol=1e-3, atol=slack)
        if not (close & (found.steps == wanted.steps)).all():
            raise ReplayError(
                f"realization {self._stream.realization}: a path did not retrace itself on the "
                "same noise. The model must not draw random numbers or keep state of its own; "
                'if it has to, use [sampling] storage = "records"'
            )


def unkept(steps: np.ndarray, scores: np.ndarray) -> PathPoints:
    """Points whose states have to be replayed."""
    return PathPoints(steps, scores, np.full(len(steps), ORIGIN))
