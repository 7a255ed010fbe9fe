"""Bifurcation diagrams: branches of steady states, their stability and their special points."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from ..bindings import Comm, Vec
from ..errors import SolverError
from ..messages import say
from ..system.family import Family
from ..system.system import steady_units
from .continuation import Branch, ContinuationPoint, turns
from .newton import is_converged
from .samples import Diagram, Kind, Sample, Stop
from .spectrum import Spectrum, unstable


@dataclass(frozen=True)
class ContinuationOptions:
    """What to trace; docs/numerics.md describes the last three."""

    parameter: str
    low: float
    high: float
    max_step: float
    max_points: int
    eigenvalues: int


@dataclass(frozen=True, eq=False)
class _Start:
    state: Vec
    value: float


@dataclass
class _Node:
    point: ContinuationPoint
    eigenvalues: np.ndarray
    kind: Kind = "regular"


@dataclass
class Tracer:
    """Adds branches to `diagram`. Every call is collective over `comm`."""

    family: Family
    comm: Comm
    options: ContinuationOptions
    diagram: Diagram = field(init=False)

    def __post_init__(self) -> None:
        options = self.options
        self.diagram = Diagram(options.parameter, (options.low, options.high))
        self._ends: list[ContinuationPoint] = []
        self._has_units = False

    def trace(self, states: list[Vec], value: float) -> None:
        """Trace each branch through `states`, which are steady at `value`, once.

        They are in the model's own units. The first ones set those of the whole diagram.
        """
        at_value = {self.options.parameter: value}
        if not self._has_units:
            units = steady_units(self.family.on(self.comm, **at_value), states)
            self.family = replace(self.family, units=units)
            self._has_units = True
        model = self.family.on(self.comm, **at_value)
        self._spectrum = Spectrum(model, self.options.eigenvalues)
        states = [model.from_user(state) for state in states]
        known = [end.state for end in self._ends if end.value == value]
        waiting = [_Start(x, value) for x in states if not any(_same(x, end) for end in known)]
        while waiting:
            start = waiting.pop(0)
            waiting[:] = [other for other in waiting if not _same(other.state, start.state)]
            say(f"tracing a branch from {self.options.parameter} = {value:g}")
            forward, closed = self._half(start, +1, waiting)
            backward = [] if closed else self._half(start, -1, waiting)[0]
            if samples := backward[::-1] + forward[bool(backward) :]:
                self.diagram.branches.append(samples)

    def _half(
        self, start: _Start, direction: int, waiting: list[_Start]
    ) -> tuple[list[Sample], bool]:
        """The samples on one side of `start`, and whether they lead back to it.

        Starts that the branch passes through are taken off `waiting`.
        """
        options, samples = self.options, list[Sample]()
        branch = Branch(
            self.family,
            self.comm,
            options.parameter,
            start.state,
            start.value,
            options.high - options.low,
        )
        try:
            points = branch.walk(direction, options.low, options.high, options.max_step)
            first = next(points)
            node = _Node(first, self._spectrum.survey(branch.model(first.value), first.state))
            samples.append(self._sample(branch, node))
            for count, point in enumerate(points, 1):
                nodes = self._with_fold(branch, node, self._next(branch, point, node))
                for before, after in pairwise(nodes):
                    met = _starts_between(branch, before.point, after.point, [start, *waiting])
                    waiting[:] = [other for other in waiting if other not in met]
                    if start in met:
                        after = self._node(branch, met[start], before)
                    for each in *self._crossings(branch, before, after), after:
                        samples.append(self._sample(branch, each))
                    if start in met:
                        return samples, True
                node = nodes[-1]
                if count % 100 == 0:
                    say(f"{count} steps, at {options.parameter} = {point.value:.6g}")
                if count == options.max_points and point.value not in (options.low, options.high):
                    raise SolverError(f"it has taken {count} steps; raise [branch] max_points")
            self._ends.append(node.point)
        except SolverError as error:
            place = (samples[-1].value, samples[-1].measure) if samples else (start.value, np.nan)
            self.diagram.stops.append(Stop(*place, str(error)))
        return samples, False

    def _node(self, branch: Branch, point: ContinuationPoint, near: _Node) -> _Node:
        model = branch.model(point.value)
        return _Node(point, self._spectrum.track(model, point.state, near.eigenvalues))

    def _next(self, branch: Branch, point: ContinuationPoint, before: _Node) -> _Node:
        after = self._node(branch, point, before)
        if _is_odd_change(before, after) != turns(before.point, point):
            # Either two branches cross here, or an eigenvalue has moved out of sight.
            after.eigenvalues = self._spectrum.survey(branch.model(point.value), point.state)
        return after

    def _with_fold(self, branch: Branch, before: _Node, after: _Node) -> list[_Node]:
        if not turns(before.point, after.point):
            return [before, after]
        try:
            fold = self._node(branch, branch.fold(before.point, after.point), before)
            is_fold = _is_odd_change(before, after) or self._changes_sign(branch, before, after)
        except SolverError as error:
            self._missed("fold", before, after, f"{error}; lower [branch] max_step")
            return [before, after]
        _make_neutral(fold.eigenvalues, np.argmin(np.abs(fold.eigenvalues)))
        fold.kind = "fold" if is_fold else "branch_point"
        return [before, fold, after]

    def _changes_sign(self, branch: Branch, before: _Node, after: _Node) -> bool:
        """Whether an eigenvalue passes zero at a turn. At a pitchfork it only touches."""

        def close(side: _Node) -> _Node:
            slope = 0.01 * side.point.value_slope
            near = branch.locate(before.point, after.point, lambda at: at.value_slope - slope, 1e-6)
            return self._node(branch, near, before)

        return _is_odd_change(close(before), close(after))

    def _crossings(self, branch: Branch, before: _Node, after: _Node) -> Iterator[_Node]:
        """The points, in order, at which eigenvalues cross the imaginary axis.

        The k-th largest real part is continuous along a branch, so each crossing is a root of it.
        """
        if turns(before.point, after.point) and before.kind == after.kind == "regular":
            return
        first, last = unstable(before.eigenvalues), unstable(after.eigenvalues)
        for k in range(first, last) if first < last else reversed(range(last, first)):
            if k >= min(len(before.eigenvalues), len(after.eigenvalues)):
                continue
            if before.eigenvalues[k].real * after.eigenvalues[k].real < 0:
                try:
                    before = self._crossing(branch, before, after, k)
                except SolverError as error:
                    self._missed("change of stability", before, after, str(error))
                    return
                yield before

    def _crossing(self, branch: Branch, before: _Node, after: _Node, k: int) -> _Node:
        nodes = {id(node.point): node for node in (before, after)}
        most_unstable = max(before, after, key=lambda node: unstable(node.eigenvalues))

        def growth(point: ContinuationPoint) -> float:
            if id(point) not in nodes:
                nodes[id(point)] = self._node(branch, point, most_unstable)
            return float(nodes[id(point)].eigenvalues[: k + 1][-1].real)

        point = branch.locate(before.point, after.point, growth)
        if abs(growth(point)) > 1e-2 * abs(growth(before.point) - growth(after.point)):
            raise SolverError("an eigenvalue was out of sight; raise [branch] eigenvalues")
        eigenvalues = nodes[id(point)].eigenvalues.copy()
        is_pair = abs(eigenvalues[k].imag) > 1e-6 * np.abs(eigenvalues).max()
        _make_neutral(eigenvalues, k)
        return _Node(point, eigenvalues, "hopf" if is_pair else "branch_point")

    def _sample(self, branch: Branch, node: _Node) -> Sample:
        value, model = node.point.value, branch.model(node.point.value)
        diagnostics = dict(model.diagnostics(node.point.state))
        self.diagram.label, measure = model.original.branch_measure(diagnostics)
        if node.kind != "regular":
            say(f"{node.kind.replace('_', ' ')} at {self.options.parameter} = {value:.6g}")
        return Sample(value, measure, diagnostics, node.eigenvalues, node.kind)

    def _missed(self, what: str, before: _Node, after: _Node, cause: str) -> None:
        self.diagram.warnings.append(
            f"a {what} between the points at {self.options.parameter} = {before.point.value:.6g} "
            f"and {after.point.value:.6g} could not be located: {cause}"
        )


def _starts_between(
    branch: Branch, before: ContinuationPoint, after: ContinuationPoint, starts: list[_Start]
) -> dict[_Start, ContinuationPoint]:
    """The `starts`, which share one value, that lie after `before` and up to `after`."""
    value = starts[0].value
    if before.value == value or (before.value - value) * (after.value - value) > 0:
        return {}
    try:
        point = branch.locate(before, after, lambda at: at.value - value)
    except SolverError:
        return {}
    return {start: point for start in starts if _same(start.state, point.state)}


def _is_odd_change(before: _Node, after: _Node) -> bool:
    return (unstable(before.eigenvalues) - unstable(after.eigenvalues)) % 2 == 1


def _same(state: Vec, other: Vec) -> bool:
    return is_converged(state - other, state, 1e-5)


def _make_neutral(eigenvalues: np.ndarray, k: int | np.intp) -> None:
    """Put the k-th eigenvalue, and any that is as close, exactly on the imaginary axis."""
    real = eigenvalues.real
    real[np.abs(real) <= 1.01 * abs(real[k])] = 0.0
