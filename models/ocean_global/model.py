"""The global ocean as a whole model."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from types import MappingProxyType
from typing import Any

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from tams_hpc import InputError, Picture, StateSearch

from .circulation import Circulation, Physics, Surface, heat_rate
from .flow import YEAR
from .mesh import Mesh, centres
from .parameters import DEFAULT_FILES, Parameters, levels_for
from .reference import reference_state, restoring
from .sections import Sections
from .states import Route
from .tracers import FIELDS, SALINITY
from .world import File, World, patterns_in, world_of

_HOSING = 50.0, 70.0
_BANDS = np.arange(-32.0, 77.0, 12.0)
_SIGMA = 0.1
_COARSEST = 4.0


@dataclass
class OceanGlobal(Parameters, Circulation):
    """Frictional geostrophy on real depths and winds, with noise in the Atlantic's fresh water."""

    branch_ranges = MappingProxyType({"beta": (0.0, 0.3)})
    diagnostic_labels = MappingProxyType(
        {
            "amoc": "overturning at 28°N (Sv)",
            "upper_limb": "transport above 1,071 m (Sv)",
            "drake": "Drake Passage (Sv)",
            "freshwater": "fresh water imported at 32°S (Sv)",
        }
    )
    state_labels = MappingProxyType({"A": "sinking in the North Atlantic", "B": "collapsed"})

    def setup(self) -> None:
        world = self.load_world()
        physics = Physics(*(float(getattr(self, key)) for key in Physics._fields))
        self._assemble(world, physics, self.wind_factor)
        self._patterns, self._sections = self._noise_patterns(), Sections(world)
        self._reference = self.stored(reference_state, world, physics)
        self.convect(self._reference["convection"][self.grid.rows])
        self._force(self._surface(self.beta))
        self._upper_limb = self.grid.vector(v=self._sections.upper_limb[self.grid.rows])
        vars(self).pop("_noise", None)

    def load_world(self) -> World:
        """The data on the model's mesh. The model need not be set up."""
        files = map(self._file, DEFAULT_FILES)
        return world_of(self.degrees, self.level_count, self.close_straits, *files)

    def unknowns(self) -> int:
        return int(np.prod(Mesh.of(self.degrees, self.level_count).shape)) * len(FIELDS)

    def coarser(self) -> dict[str, Any] | None:
        degrees = min(2 * self.degrees, _COARSEST)
        levels = self.levels and min(self.levels, levels_for(degrees))
        return {"degrees": degrees, "levels": levels} if self.degrees <= 0.75 * _COARSEST else None

    def noise(self, state: PETSc.Vec) -> PETSc.Mat:
        return self._noise

    def conserved(self) -> list[PETSc.Vec]:
        mesh = self.world.mesh
        volumes = mesh.areas[self.grid.rows, np.newaxis, np.newaxis] * mesh.dz
        return [self.grid.vector(S=volumes / (mesh.areas.max() * mesh.dz.max()))]

    def distance_weights(self) -> PETSc.Vec:
        """The salinity by volume, since the two states differ most lastingly in that."""
        return self.conserved()[0]

    def coordinate(self, state: PETSc.Vec) -> float:  # type: ignore[override]
        """The Atlantic's northward transport above 1,071 m at 28°N, in Sv."""
        return float(self._upper_limb.dot(state))

    def coordinate_gradient(self, state: PETSc.Vec) -> PETSc.Vec:  # type: ignore[override]
        return self._upper_limb.copy()

    def diagnostics(self, state: PETSc.Vec) -> dict[str, float]:
        return self._sections.diagnostics(self.comm, self.grid.padded(state), self.grid.rows)

    def branch_measure(self, diagnostics: dict[str, float]) -> tuple[str, float]:
        return self.diagnostic_labels["upper_limb"], diagnostics["upper_limb"]

    def find_states(self, search: StateSearch) -> dict[str, PETSc.Vec]:
        return Route(self, search, self.reference()).states(self.beta, self.find_collapsed)

    def reference(self) -> PETSc.Vec:
        """The reference state, which is A with no hosing."""
        fields = np.moveaxis(self._reference["state"][self.grid.rows], -1, 0)
        return self.grid.vector(**dict(zip(FIELDS, fields, strict=True)))

    def settle_at(self, beta: float, state: PETSc.Vec, step: float, tolerance: float) -> None:
        """`settle` under another hosing."""
        self._force(self._surface(beta))
        try:
            self.settle(state, step, tolerance)
        finally:
            self._force(self._surface(self.beta))

    def pictures(self, whole: np.ndarray) -> dict[str, Picture]:
        mesh, is_sea = self.world.mesh, self.world.levels > 0
        cells = np.moveaxis(whole.reshape(*mesh.shape, -1), -1, 0)
        fields = dict(zip(FIELDS, cells, strict=True))
        axes = {
            "longitude (°E)": centres(mesh.longitudes),
            "latitude (°N)": centres(mesh.latitudes),
        }
        maps = {
            "surface S (psu)": fields["S"][..., 0],
            "surface T (°C)": fields["T"][..., 0],
            "barotropic Ψ (Sv)": self._sections.barotropic(fields["u"]),
        }
        return {"Atlantic Ψ (Sv)": self._sections.overturning(fields["v"])} | {
            title: Picture(np.where(is_sea, each, np.nan).T, axes) for title, each in maps.items()
        }

    def _file(self, key: str) -> File:
        """The file that a key names, or else its default in the folder `data`."""
        name = getattr(self, key)
        path = (
            self.path_to(name) if name is not None else self.path_to(self.data) / DEFAULT_FILES[key]
        )
        try:
            status = path.stat()
        except OSError as error:
            if name is not None:
                message = f"[model] {key}: {path} cannot be read: {error.strerror}"
                raise InputError(message, key=f"model.{key}") from None
            raise InputError(
                f"[model] data: {path} cannot be read: {error.strerror}. It comes with Debian's "
                "package ferret-datasets, and with the data sets of NOAA's Ferret; install either, "
                f"and let data name its folder, or give {key} a file of your own",
                key="model.data",
            ) from None
        stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return File(path, "data" if name is None else key, stamp)

    def _surface(self, beta: float) -> Surface:
        """The fluxes of the reference state, frozen, with hosing and a weaker hold on T."""
        world, top = self.world, np.moveaxis(self._reference["state"][:, :, 0, -2:], -1, 0)
        restored = restoring(world, self._physics)
        heating, salting = restored.sources - restored.damping[:, np.newaxis, np.newaxis] * top
        rate = heat_rate(world, self.heat_exchange)
        salting = world.balanced(salting + self._salting(beta * world.patch(*_HOSING)))
        return Surface(np.array([rate, 0.0]), np.array([heating + rate * top[0], salting]))

    def _salting(self, flux: np.ndarray) -> np.ndarray:
        """What a flux of fresh water, in m/s, does to the top level's S in a year."""
        return np.asarray(-SALINITY * YEAR / self.world.mesh.dz[0] * flux)

    def _noise_patterns(self) -> np.ndarray:
        """For each Wiener process, the spread of its annual mean flux of fresh water, in m/s."""
        world = self.world
        if self.noise_file is None:
            bands = [world.patch(*ends) for ends in pairwise(_BANDS)]
            return np.array(bands) * (_SIGMA if self.sigma is None else self.sigma)
        patterns = patterns_in(file := self._file("noise_file"), self.degrees)
        if not (sizes := np.tensordot(abs(patterns), world.areas) / 1e6).any():
            message = f"[model] noise_file: {file.path} has no flux over the sea"
            raise InputError(message, key="model.noise_file")
        return patterns * (1.0 if self.sigma is None else self.sigma / np.mean(sizes**2) ** 0.5)

    @cached_property
    def _noise(self) -> PETSc.Mat:
        """Each column freshens the top level by a pattern, and takes as much back everywhere."""
        grid, count = self.grid, len(self._patterns)
        maps = [self._salting(self.world.balanced(each))[grid.rows] for each in self._patterns]
        is_sea, (first, last) = grid.wet()[..., 0], self._linear.getOwnershipRange()
        rows = np.repeat(grid.index("S")[..., 0][is_sea] - first, count)
        places = rows, np.resize(np.arange(count), len(rows))
        values = np.stack(maps, axis=-1)[is_sea].ravel()
        local = scipy.sparse.csr_matrix((values, places), (last - first, count))
        csr = local.indptr, local.indices, local.data
        return PETSc.Mat().createAIJ(((last - first, None), (None, count)), csr=csr, comm=self.comm)
