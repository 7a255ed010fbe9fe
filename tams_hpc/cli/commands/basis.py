"""tams basis"""

from dataclasses import asdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ...farm.collective import on_root
from ...job.basis import StoredBasis, checked, stepper_on, stored_basis
from ...job.setup import Setup
from ...model.layout import gather
from ...results.figures import picture_table, save_figure
from ..answer import Answer
from ..session import Context


def execute(context: Context) -> Answer:
    setup = Setup(context.settings, context.world, context.folder, context.progress.say)
    setup.runner(setup.full_stepper())  # a level out of reach is to be named before any long work
    stored = stored_basis(setup)
    check = checked(setup, stepper_on(setup, stored.basis))
    figures = _draw(context, setup, stored)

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


def _draw(context: Context, setup: Setup, stored: StoredBasis) -> list[Path]:
    """Collective."""
    tables = {}
    for name, covariance in stored.covariances.items():
        shares, columns = covariance.variances / covariance.variances.sum(), {}
        for number, vector in enumerate(covariance.vectors):
            whole = gather(setup.model, vector)
            whole *= np.sign(whole[np.argmax(np.abs(whole))])
            columns[f"pattern {number + 1} at {name}: {shares[number]:.1%}"] = whole
        if columns:
            tables[f"basis_patterns_{name}"] = columns

    if not stored.covariances:
        leading = enumerate(stored.basis.vectors[:4], 1)
        tables["basis_patterns"] = {f"vector {n}": gather(setup.model, v) for n, v in leading}

    def write() -> list[Path]:
        figures = {"basis_spectrum": _spectrum(stored)}
        for name, columns in tables.items():
            pictures = {title: setup.model.pictures(whole) for title, whole in columns.items()}
            figures[name] = picture_table(pictures)
        for name, figure in figures.items():
            save_figure(figure, context.folder / name)
        return [context.folder / f"{name}.png" for name in figures]

    return on_root(context.world, write)


def _spectrum(stored: StoredBasis) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    spectra = [(left, f"at {name}", each.variances) for name, each in stored.covariances.items()]
    for axes, label, values in [*spectra, (right, None, stored.basis.importance)]:
        axes.plot(np.arange(len(values)) + 1, values, ".-", markersize=4, label=label)
        axes.xaxis.get_major_locator().set_params(integer=True)
        if np.isfinite(values).any():
            axes.set_yscale("log")
    left.set(title="Covariances", xlabel="pattern", ylabel="variance")
    if stored.covariances:
        left.legend()
    else:
        left.remove()
        right.set_subplotspec(figure.add_gridspec(1, 1)[0])
    right.set(title="Basis", xlabel="vector", ylabel="singular value")
    return figure
