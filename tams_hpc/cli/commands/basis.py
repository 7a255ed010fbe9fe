"""tams basis"""

from dataclasses import asdict

from ...analysis.basis import checked, stepper_on, stored_basis
from ...analysis.setup import Setup
from ...report.basis import draw_basis
from ..answer import Answer
from ..session import Context


def execute(context: Context) -> Answer:
    setup = Setup(context.settings, context.world, context.folder, context.progress.say)
    setup.runner(setup.full_stepper())  # a level out of reach is to be named before any long work
    stored = stored_basis(setup)
    check = checked(setup, stepper_on(setup, stored.basis))
    figures = draw_basis(setup, stored, context.folder, context.world)

    covariances, rank = stored.covariances, stored.basis.rank
    lines = [f"basis of rank {rank}, for states of {stored.basis.weights.getSize()} unknowns"]
    wanted = context.settings.basis.rank
    if isinstance(wanted, int) and rank < wanted:
        lines[0] += "; its sources hold no more directions"
    if stored.tipping_ratio is not None:
        lines.append(f"it tips with {stored.tipping_ratio:.4f} times the most likely noise")
    for name, covariance in covariances.items():
        lines.append(
            f"{name}  covariance of rank {len(covariance.variances)}, total variance "
            f"{covariance.variances.sum():.4g}, relative residual {covariance.residual:.1e}"
        )
        if covariance.discount:
            lines.append(
                f"   its variance does not settle within the horizon, so it is discounted at the "
                f"rate {covariance.discount:.3g} (time in {setup.model.time_unit})"
            )
    if check is not None and check.passed:
        lines.append(f"check passed: {check.summary}")
    lines += [f"warning: {note}" for note in setup.notes]
    lines.append("figures: " + ", ".join(map(str, figures)))
    data = {
        "rank": rank,
        "residuals": {name: each.residual for name, each in covariances.items()},
        "discounts": {name: each.discount for name, each in covariances.items()},
        "tipping_ratio": stored.tipping_ratio,
        "variances": {name: each.variances for name, each in covariances.items()},
        "check": check and {**asdict(check), "passed": check.passed},
        "warnings": setup.notes,
        "figures": figures,
    }
    return Answer(data, "\n".join(lines))
