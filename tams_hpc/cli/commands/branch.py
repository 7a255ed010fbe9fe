"""tams branch"""

from ..answer import Answer, fields
from ..session import Context


def execute(context: Context) -> Answer:
    diagram = context.job.branch(context.folder)
    path, figure = diagram.files
    data = fields(diagram, "parameter range folds hopf branch_points stops warnings")
    text = f"{diagram}\nresults: {path}\nfigure: {figure}"
    return Answer(data | {"file": path, "figure": figure}, text)
