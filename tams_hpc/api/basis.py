"""The basis in which the projected engine steps a job's model."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..bindings import Vec
from ..checks.level import with_level
from ..equations.findings import PictureMaker
from ..model.base import Picture
from ..problem.equations import Equations
from ..projection.basis import verified_basis
from ..report.analyses import spectrum_figure
from ..report.figures import for_notebook, picture_table, save_figure
from .datasets import DatasetBuilder

_DRAWN = 4


class ProjectionBasis:
    """A basis, and what its check found. docs/python.md describes the attributes.

    Constructing it computes the basis and gathers its first `count` vectors, and is collective.
    """

    def __init__(self, problem: Equations, count: int | None) -> None:
        problem.runner(problem.full_stepper())  # which names a level out of reach before long work
        model, self._wanted = problem.system, problem.settings.basis.rank
        problem, stored, _, check, fault = verified_basis(with_level(problem), is_wanted=True)
        problem.note(*filter(None, [fault]))
        basis, covariances = stored.basis, stored.covariances
        self._check = check
        self.check = None if check is None else {**asdict(check), "passed": check.passed}
        self.rank, self.singular_values = basis.rank, basis.importance
        self.vectors = np.array([model.whole(vector) for vector in basis.vectors[:count]])
        self.pictures = [model.pictures(vector) for vector in self.vectors]
        self.variances = {name: each.variances for name, each in covariances.items()}
        self.residuals = {name: each.residual for name, each in covariances.items()}
        self.discounts = {name: each.discount for name, each in covariances.items()}
        self.tipping_ratio = stored.tipping_ratio
        self.warnings, self.files = problem.notes, list[Path]()
        self._unit = model.time_unit
        self._unknowns = basis.weights.getSize()

        paint = PictureMaker(problem)

        def drawn(vector: Vec) -> dict[str, Picture]:
            own = model.to_user(vector)
            return paint(vector if own.max()[1] >= -own.min()[1] else -vector)

        self._patterns: dict[str, dict[str, dict[str, Picture]]] = {}
        for name, each in covariances.items():
            shares = each.variances / each.variances.sum()
            self._patterns[f"basis_patterns_{name}"] = {
                f"pattern {n + 1} at {name}: {shares[n]:.1%}": drawn(vector)
                for n, vector in enumerate(each.vectors)
            }
        if not covariances:
            self._patterns["basis_patterns"] = {
                f"vector {n}": drawn(vector) for n, vector in enumerate(basis.vectors[:_DRAWN], 1)
            }

    def __repr__(self) -> str:
        lines = [f"basis of rank {self.rank}, for states of {self._unknowns} unknowns"]
        if isinstance(self._wanted, int) and self.rank < self._wanted:
            lines[0] += "; its sources hold no more directions"
        if self.tipping_ratio is not None:
            lines.append(f"it tips with {self.tipping_ratio:.4f} times the most likely noise")
        for name, variances in self.variances.items():
            lines.append(
                f"{name}  covariance of rank {len(variances)}, total variance "
                f"{variances.sum():.4g}, relative residual {self.residuals[name]:.1e}"
            )
            if rate := self.discounts[name]:
                lines.append(
                    "   its variance does not settle within the horizon, so it is discounted at "
                    f"the rate {rate:.3g} (time in {self._unit})"
                )
        if self._check is not None and self._check.passed:
            lines.append(f"check passed: {self._check.summary}")
        return "\n".join(lines)

    def plot(self) -> Any:
        """A Matplotlib figure of the covariances' and the basis's spectra."""
        return for_notebook(spectrum_figure(self.variances, self.singular_values))

    def to_xarray(self) -> Any:
        """The gathered vectors and their pictures, along the axis "direction"."""
        data = DatasetBuilder(rank=self.rank, tipping_ratio=self.tipping_ratio)
        direction = data.axis("direction", np.arange(len(self.vectors)) + 1)
        data.add("singular_value", [direction], self.singular_values[: len(self.vectors)])
        data.add_pictures(direction, self.pictures, single_values=True)
        data.add("vector", [direction, "unknown"], self.vectors, "all unknowns")
        return data.build()

    def _save(self, folder: Path) -> list[Path]:
        figures = {name: picture_table(each) for name, each in self._patterns.items() if each}
        figures = {"basis_spectrum": self.plot()} | figures
        return [save_figure(figure, folder / name) for name, figure in figures.items()]
