"""tams states"""

from typing import Any

import numpy as np

from ...analysis.setup import Setup
from ...analysis.stability import describe_growth, leading_eigenvalues
from ...analysis.suitability import on_jacobian
from ...equilibria.newton import is_steady, polish
from ...equilibria.spectrum import unstable
from ...errors import SolverError
from ...farm.collective import on_root
from ...report.figures import picture_table, save_figure
from ...units.scaled import gather_own
from ..answer import Answer
from ..session import Context

_SHOWN = 3


def execute(context: Context) -> Answer:
    setup = Setup(
        context.settings, context.world, context.folder, context.progress.say, steady=True
    )
    model, figure = setup.model, context.folder / "states.png"
    data: dict[str, Any] = {"states": {}, "eigenvalues": {}, "nearest_steady": {}}
    lines, is_scaled = [], model is not setup.own
    for name, state in setup.states.items():
        data["states"][name] = model.diagnostics(state)
        lines.append(f"{name}  {_numbers(data['states'][name], is_scaled)}")
        try:
            steady = polish(model, state)
            if not is_steady(model, state):
                data["nearest_steady"][name] = nearest = model.diagnostics(steady)
                lines.append(f"   not steady; what follows holds at {_numbers(nearest, is_scaled)}")
            eigenvalues = leading_eigenvalues(setup, name, steady)
        except SolverError as error:
            data["eigenvalues"][name] = None
            lines.append(f"   stability not known: {error}")
            continue
        kept = eigenvalues[: max(unstable(eigenvalues), setup.settings.branch.eigenvalues)]
        data["eigenvalues"][name] = [[each.real, each.imag] for each in kept]
        lines += _stability(eigenvalues, model.time_unit)

    wholes = {name: gather_own(model, state) for name, state in setup.states.items()}

    def draw() -> None:
        save_figure(picture_table({name: model.pictures(x) for name, x in wholes.items()}), figure)

    on_root(context.world, draw)
    if doubt := on_jacobian(setup):
        context.progress.say(f"tams: warning: {doubt}")
    lines += [f"eta = {setup.eta:.4f}", f"figure: {figure}"]
    return Answer(data | {"eta": setup.eta, "figure": str(figure)}, "\n".join(lines))


def _numbers(diagnostics: dict[str, float], is_scaled: bool) -> str:
    """Among numbers of order one, a tiny one is a rounding error."""
    shown = diagnostics if is_scaled else {k: round(v, 9) + 0.0 for k, v in diagnostics.items()}
    return "  ".join(f"{key} = {value:.6g}" for key, value in shown.items())


def _stability(eigenvalues: np.ndarray, unit: str) -> list[str]:
    verdict = {1: "unstable", 0: "neutral", -1: "stable"}[int(np.sign(eigenvalues[0].real))]
    listed = [
        f"{each.real:+.4g}" + f" ± {each.imag:.4g}i" * bool(each.imag)
        for each in eigenvalues[eigenvalues.imag >= 0][:_SHOWN]
    ]
    return [
        f"   {verdict}: {describe_growth(eigenvalues[0], unit)}",
        f"   leading eigenvalues: {', '.join(listed)}",
    ]
