"""tams states"""

from ..answer import Answer, fields
from ..session import Context


def execute(context: Context) -> Answer:
    states = context.job.states(context.folder)
    (figure,) = states.files
    eigenvalues = {
        name: None if found is None else [[each.real, each.imag] for each in found]
        for name, found in states.eigenvalues.items()
    }
    data = {"states": states.diagnostics, "eigenvalues": eigenvalues, "figure": figure}
    return Answer(data | fields(states, "nearest_steady eta"), f"{states}\nfigure: {figure}")
