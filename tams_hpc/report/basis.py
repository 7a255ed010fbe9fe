"""The figures of a basis: its spectra, and its leading patterns."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from ..analysis.basis import StoredBasis
from ..analysis.setup import Setup
from ..farm.collective import on_root
from ..units.scaled import gather_own
from .figures import picture_table, save_figure


def draw_basis(setup: Setup, stored: StoredBasis, folder: Path, world: MPI.Comm) -> list[Path]:
    """Write the figures into `folder`, and name them. Collective over `world`."""
    tables = {}
    for name, covariance in stored.covariances.items():
        shares, columns = covariance.variances / covariance.variances.sum(), {}
        for number, vector in enumerate(covariance.vectors):
            whole = gather_own(setup.model, vector)
            whole *= np.sign(whole[np.argmax(np.abs(whole))])
            columns[f"pattern {number + 1} at {name}: {shares[number]:.1%}"] = whole
        if columns:
            tables[f"basis_patterns_{name}"] = columns

    if not stored.covariances:
        leading = enumerate(stored.basis.vectors[:4], 1)
        tables["basis_patterns"] = {f"vector {n}": gather_own(setup.model, v) for n, v in leading}

    def write() -> list[Path]:
        figures = {"basis_spectrum": _spectrum(stored)}
        for name, columns in tables.items():
            pictures = {title: setup.model.pictures(whole) for title, whole in columns.items()}
            figures[name] = picture_table(pictures)
        for name, figure in figures.items():
            save_figure(figure, folder / name)
        return [folder / f"{name}.png" for name in figures]

    return on_root(world, write)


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
