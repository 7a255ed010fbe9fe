"""The keys of `ocean_global`."""

import math
from dataclasses import dataclass

from tams_hpc import InputError

DEBIAN_DATA = "/usr/share/ferret-vis/data"
DEFAULT_FILES = {
    "depth_file": "etopo60.cdf",
    "climatology_file": "levitus_climatology.cdf",
    "wind_file": "coads_climatology.cdf",
    "winter_file": "coads_climatology.cdf",
}
"""The files in the folder `data` that serve unless these keys name others."""


@dataclass
class Parameters:
    """The keys of `[model]`."""

    degrees: float = 4.0
    levels: int | None = None  # 12 at 4°, and 16 at 2°

    # These act on the reference state, and leave it as it is.
    beta: float = 0.0  # the hosing, in Sv
    sigma: float | None = None  # in Sv; 0.1 unless a file gives the noise
    wind_factor: float = 1.0
    heat_exchange: float = 10.0  # W/m²/K

    # The reference state depends on these.
    diffusivity_horizontal: float = 2e3  # m²/s
    diffusivity_vertical: float = 0.7e-4  # m²/s, near the surface
    friction_days: float = 1.5
    salt_adjustment: float = 0.5  # psu

    data: str = DEBIAN_DATA
    depth_file: str | None = None
    climatology_file: str | None = None
    wind_file: str | None = None
    winter_file: str | None = None
    noise_file: str | None = None
    close_straits: bool = True

    find_collapsed: bool = True  # whether to look for the state B, which sampling does not need

    def __post_init__(self) -> None:
        positive = "diffusivity_horizontal", "diffusivity_vertical", "friction_days"
        rules = [
            ("degrees", 0.5 <= self.degrees <= 15, "from 0.5 to 15"),
            ("levels", self.levels is None or 3 <= self.levels <= 40, "from 3 to 40"),
            ("beta", abs(self.beta) <= 5, "from -5 to 5 Sv"),
            ("sigma", self.sigma is None or 0 <= self.sigma <= 10, "from 0 to 10 Sv"),
            ("heat_exchange", self.heat_exchange > 0, "positive"),
            ("salt_adjustment", abs(self.salt_adjustment) <= 5, "from -5 to 5 psu"),
            *((key, getattr(self, key) > 0, "positive") for key in positive),
        ]
        for key, holds, rule in rules:
            if not holds:
                message = f"[model] {key} must be {rule}, not {getattr(self, key)!r}"
                raise InputError(message, key=f"model.{key}")

    @property
    def level_count(self) -> int:
        return self.levels or levels_for(self.degrees)


def levels_for(degrees: float) -> int:
    """The default number of levels: four more for each halving of the cells."""
    return round(20 - 4 * math.log2(degrees))
