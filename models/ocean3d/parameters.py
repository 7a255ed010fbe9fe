"""The parameters of `ocean3d`: those of `ocean2d`, some with other defaults, and a few more."""

import math
from dataclasses import dataclass, field
from typing import Literal

from ..ocean.parameters import Parameters


@dataclass
class Parameters3D(Parameters):
    """The keys of `[model]`, in SI units."""

    beta: float = 0.04
    mu: float = 0.18
    salt_balance: Literal["north_cell", "surface", "volume"] = "surface"
    viscosity_horizontal: float = 1e8
    diffusivity_horizontal: float = 2e3
    surface_flux: Literal["paper", "second_order"] = "second_order"

    nx: int = 16
    rotation: float = 7.292e-5  # Ω, per second
    periodic: bool = False  # in longitude; if not, there are walls in the east and the west
    noise_bands: int = 32

    # This ocean has no convective adjustment, so these are no keys.
    convective_adjustment: bool = field(default=False, init=False, repr=False)
    convective_diffusivity: float = field(
        default=Parameters.convective_diffusivity, init=False, repr=False
    )
    convective_gradient: float = field(
        default=Parameters.convective_gradient, init=False, repr=False
    )

    def _rules(self) -> list[tuple[str, bool, str]]:
        return [
            *super()._rules(),
            ("nx", self.nx >= 3, "at least 3"),
            ("noise_bands", self.noise_bands >= 1, "at least 1"),
            ("rotation", math.isfinite(self.rotation), "finite"),
            ("basin_width", self.basin_width <= 360, "at most 360"),
        ]
