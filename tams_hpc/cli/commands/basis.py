"""tams basis"""

from ..answer import Answer, fields
from ..session import Context


def execute(context: Context) -> Answer:
    basis = context.job.basis(context.folder, vectors=0)
    data = fields(basis, "rank residuals discounts tipping_ratio variances check warnings")
    lines = [str(basis), *(f"warning: {note}" for note in basis.warnings)]
    lines.append("figures: " + ", ".join(map(str, basis.files)))
    return Answer(data | {"figures": basis.files}, "\n".join(lines))
