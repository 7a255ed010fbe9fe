"""The figure of a basis's spectra."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure


def spectrum_figure(variances: Mapping[str, np.ndarray], singular_values: np.ndarray) -> Figure:
    """The variances of the covariance at each state, if any, beside the basis's singular values."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, 2 if variances else 1, squeeze=False)[0]
    spectra = [(panels[0], f"at {name}", values) for name, values in variances.items()]
    for axes, label, values in [*spectra, (panels[-1], None, singular_values)]:
        axes.plot(np.arange(len(values)) + 1, values, ".-", markersize=4, label=label)
        axes.xaxis.get_major_locator().set_params(integer=True)
        if np.isfinite(values).any():
            axes.set_yscale("log")
    if variances:
        panels[0].set(title="Covariances", xlabel="pattern", ylabel="variance")
        panels[0].legend()
    panels[-1].set(title="Basis", xlabel="vector", ylabel="singular value")
    return figure
