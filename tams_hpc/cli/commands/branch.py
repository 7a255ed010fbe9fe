"""tams branch"""

import math
from dataclasses import asdict

from ...analysis.branch import trace_diagram
from ...analysis.setup import Setup
from ...equilibria.samples import Diagram
from ...farm.collective import on_root
from ...report.diagram import draw_diagram, write_diagram
from ...report.figures import save_figure
from ..answer import Answer
from ..session import Context

_NAMES = {"fold": "folds", "hopf": "Hopf points", "branch_point": "branch points"}
_MOST_LISTED = 12


def execute(context: Context) -> Answer:
    setup = Setup(
        context.settings, context.world, context.folder, context.progress.say, steady=True
    )
    diagram = trace_diagram(setup)
    path = context.folder / f"branch-{diagram.parameter}.h5"
    figure = path.with_suffix(".png")

    def save() -> None:
        write_diagram(path, diagram, context.settings.as_tables())
        save_figure(draw_diagram(diagram), figure)

    on_root(context.world, save)
    warnings = diagram.warnings + [
        f"continuation stopped at {diagram.parameter} = {stop.value:.6g}, "
        f"{diagram.label} = {stop.measure:.4g}: {stop.reason}"
        for stop in diagram.stops
    ]
    for line in warnings:
        context.progress.say(f"tams: warning: {line}")
    data = {
        "parameter": diagram.parameter,
        "range": diagram.range,
        "folds": diagram.values("fold"),
        "hopf": diagram.values("hopf"),
        "branch_points": diagram.values("branch_point"),
        "stops": [asdict(stop) for stop in diagram.stops],
        "warnings": warnings,
        "file": str(path),
        "figure": str(figure),
    }
    return Answer(data, "\n".join([*_summary(diagram), f"results: {path}", f"figure: {figure}"]))


def _summary(diagram: Diagram) -> list[str]:
    (low, high), count = diagram.range, len(diagram.branches)
    lines = [
        f"{diagram.parameter} from {low:g} to {high:g}: {count} branch{'es' * (count > 1)}, "
        f"{sum(map(len, diagram.branches))} points"
        + "; incomplete, see the warnings"
        * bool(diagram.stops)
    ]
    for kind, name in _NAMES.items():
        digits = 9 - math.floor(math.log10(high - low))  # beyond them lie rounding errors
        values = [f"{round(value, digits) + 0.0:.6g}" for value in diagram.values(kind)]
        if len(values) > _MOST_LISTED:
            values = [f"{len(values)}, from {values[0]} to {values[-1]}"]
        lines.append(f"  {name:<16}{'  '.join(values) or 'none'}")
    return lines
