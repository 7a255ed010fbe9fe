"""The geometry and surface forcing of the basin, as profiles in latitude.

Both oceans and the compiled kernel take their coefficients from here. Time is in
years, T in K and S in psu. Cell j lies between faces j and j + 1; level 0 is the bottom.
"""

import copy

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from .parameters import DAY, YEAR, Parameters

# The units of v, w and p, chosen to make them of order one: mm/s, µm/s and kPa.
V_UNIT, W_UNIT, P_UNIT = 1e-3, 1e-6, 1e3
SVERDRUP = 1e6


class Basin:
    """Coefficients of the discrete equations."""

    def __init__(self, parameters: Parameters) -> None:
        # They may be the model that holds this basin, which a cycle would keep in memory.
        self.parameters = p = copy.copy(parameters)
        self.faces = np.radians(np.linspace(-p.wall_latitude, p.wall_latitude, p.ny + 1))
        self.centres = (self.faces[1:] + self.faces[:-1]) / 2
        self.dtheta = self.faces[1] - self.faces[0]
        self.dy, self.dz = p.earth_radius * self.dtheta, p.depth / p.nz
        self.cos = np.cos(self.centres)
        self.face_cos = np.cos(self.faces)
        self.face_cos[[0, -1]] = 0.0  # closes the walls to every flux

        # Rates of exchange with a neighbouring cell by diffusion, and with the air, per year.
        horizontal = YEAR * p.diffusivity_horizontal / self.dy**2
        self.mixing_south = horizontal * self.face_cos[:-1] / self.cos
        self.mixing_north = horizontal * self.face_cos[1:] / self.cos
        self.mixing_vertical = YEAR * p.diffusivity_vertical / self.dz**2
        self.mixing_convective = YEAR * p.convective_diffusivity / self.dz**2
        self.relaxation = YEAR * p.mixed_layer_depth / (p.relaxation_days * DAY * self.dz)
        if p.surface_flux == "second_order":
            # The heat must also diffuse through the half level above the top cell's centre.
            self.relaxation = 1 / (1 / self.relaxation + 1 / (2 * self.mixing_vertical))

        # Forcing of the top cells, per year.
        wave = np.cos(np.pi * self.centres / self.faces[-1])
        self.heating = self.relaxation * p.temperature_amplitude * wave
        background = wave / self.cos
        anomaly = -np.clip((self.faces[1:] - np.radians(p.anomaly_latitude)) / self.dtheta, 0, 1)
        flux = p.mu * background + p.beta * anomaly
        salt_rate = p.reference_salinity * p.reference_flux / self.dz
        self.salting = salt_rate * (flux - np.average(flux, weights=self.cos))
        self._salt_noise = p.sigma * salt_rate * p.mu * background

    def noise(self, bands: int) -> np.ndarray:
        """The size of the noise in each top cell, if that is independent in so many bands.

        It must grow as the bands narrow, to keep its strength.
        """
        return np.asarray(self._salt_noise * np.sqrt(self.parameters.noise_time_unit * bands / 32))

    def friction(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The weights of v south of, at and north of each inner face, in units of A_H / dy²."""
        inner = self.faces[1:-1]
        south, north = self.cos[:-1] / np.cos(inner), self.cos[1:] / np.cos(inner)
        return south, (1 - np.tan(inner) ** 2) * self.dtheta**2 - south - north, north

    def weakest_friction(self) -> float:
        """The least damping of any profile of v by `friction`."""
        south, centre, north = self.friction()
        return float(-eigvalsh_tridiagonal(centre, np.sqrt(south[1:] * north[:-1]))[-1])

    @property
    def vertical_friction(self) -> float:
        """A_V / dz², in units of A_H / dy²."""
        p = self.parameters
        return p.viscosity_vertical / p.viscosity_horizontal * (self.dy / self.dz) ** 2

    @property
    def pressure_force(self) -> float:
        """The force of a unit step in p between two cells, in the units of `friction` times v."""
        p = self.parameters
        return P_UNIT * self.dy / (p.reference_density * p.viscosity_horizontal * V_UNIT)

    @property
    def buoyancy(self) -> dict[str, float]:
        """The rise in p from one level to the next above, per unit of T and of S."""
        p = self.parameters
        weight = p.reference_density * p.gravity * self.dz / P_UNIT
        return {"T": weight * p.thermal_expansion, "S": -weight * p.haline_contraction}

    @property
    def instability(self) -> dict[str, float]:
        """∂ρ/∂z over `convective_gradient`, per unit rise in T and in S to the level above."""
        p = self.parameters
        unit = p.reference_density / (self.dz * p.convective_gradient)
        return {"T": -unit * p.thermal_expansion, "S": unit * p.haline_contraction}

    def streamfunction(self, v: np.ndarray, rows: slice) -> np.ndarray:
        """Ψ in Sv at the upper northern corners of the cells in `rows`; northern sinking is > 0."""
        p = self.parameters
        width = p.earth_radius * np.radians(p.basin_width) * self.face_cos[1:][rows, np.newaxis]
        return -width * np.cumsum(v, axis=1) * V_UNIT * self.dz / SVERDRUP

    def salt_sink(self) -> tuple[np.ndarray, float]:
        """Where the noise's net salt, the sum of cos θ · ΔS over the top cells, is taken out.

        Returns:
            The drop in S per unit of net salt: in each top cell, and in every cell below.
        """
        p = self.parameters
        if p.salt_balance == "north_cell":
            return (np.arange(p.ny) == p.ny - 1) / self.cos[-1], 0.0
        if p.salt_balance == "surface":
            return np.full(p.ny, 1 / self.cos.sum()), 0.0
        share = 1 / (p.nz * self.cos.sum())
        return np.full(p.ny, share), share
