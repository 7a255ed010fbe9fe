"""The parameters of `ocean2d`. docs/ocean.md says why some differ from the printed paper."""

from dataclasses import dataclass
from typing import Literal

from tams_hpc import InputError

DAY = 86400.0
YEAR = 365.25 * DAY

_POSITIVE = (
    "depth earth_radius basin_width gravity viscosity_horizontal diffusivity_horizontal "
    "diffusivity_vertical mixed_layer_depth relaxation_days reference_density reference_salinity "
    "reference_flux noise_time_unit convective_diffusivity convective_gradient"
)


@dataclass
class Parameters:
    """The keys of `[model]`, in SI units unless a comment or the name says otherwise."""

    beta: float = 0.21  # strength of the freshwater anomaly in the north
    mu: float = 0.3  # strength of the background freshwater flux
    sigma: float = 0.1  # noise, as a share of the background flux
    ny: int = 32
    nz: int = 16
    salt_balance: Literal["north_cell", "surface", "volume"] = "north_cell"
    convective_adjustment: bool = False

    depth: float = 4000.0  # D
    earth_radius: float = 6.37e6  # r_0
    wall_latitude: float = 60.0  # θ_N, degrees
    anomaly_latitude: float = 45.0  # degrees; beta acts north of it
    basin_width: float = 64.0  # degrees
    gravity: float = 9.8  # g
    viscosity_horizontal: float = 5.9177e9  # A_H
    viscosity_vertical: float = 1e-3  # A_V
    diffusivity_horizontal: float = 1e3  # K_H
    diffusivity_vertical: float = 1e-4  # K_V
    convective_diffusivity: float = 2.5  # added to K_V where the column is unstable
    convective_gradient: float = 1.25e-4  # the ∂ρ/∂z at which that sets in, kg m⁻⁴
    mixed_layer_depth: float = 250.0  # H_m
    relaxation_days: float = 75.0  # τ
    temperature_amplitude: float = 10.0  # K
    thermal_expansion: float = 1e-4  # α_T, per K
    haline_contraction: float = 7.6e-4  # α_S, per psu
    reference_density: float = 1e3  # ρ_0
    reference_salinity: float = 35.0  # S_0, psu
    reference_flux: float = 0.98167  # F_0, m per year
    noise_time_unit: float = 2.01853  # t_u, years
    surface_flux: Literal["paper", "second_order"] = "paper"

    def __post_init__(self) -> None:
        for key, holds, rule in self._rules():
            if not holds:
                raise InputError(
                    f"[model] {key} must be {rule}, not {getattr(self, key)}", key=f"model.{key}"
                )

    def _rules(self) -> list[tuple[str, bool, str]]:
        """The rule of each key: whether its value is allowed, and in words which ones are."""
        return [
            *((key, getattr(self, key) > 0, "positive") for key in _POSITIVE.split()),
            ("sigma", self.sigma >= 0, "zero or positive"),
            ("viscosity_vertical", self.viscosity_vertical >= 0, "zero or positive"),
            ("ny", self.ny >= 4, "at least 4"),
            ("nz", self.nz >= 2, "at least 2"),
            ("wall_latitude", 0 < self.wall_latitude < 90, "between 0 and 90"),
            ("anomaly_latitude", abs(self.anomaly_latitude) < self.wall_latitude, "in the basin"),
        ]
