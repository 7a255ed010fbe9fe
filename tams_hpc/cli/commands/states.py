"""tams states"""

from ...job.setup import Setup
from ..answer import Answer
from ..session import Context


def execute(context: Context) -> Answer:
    setup = Setup(context.settings, context.world, context.folder, context.progress.say)
    states = {name: setup.model.diagnostics(state) for name, state in setup.states.items()}
    lines = [
        f"{name}  "
        + "  ".join(f"{key} = {round(value, 9) + 0.0:.6g}" for key, value in values.items())
        for name, values in states.items()
    ]
    return Answer(
        {"states": states, "eta": setup.eta}, "\n".join([*lines, f"eta = {setup.eta:.4f}"])
    )
