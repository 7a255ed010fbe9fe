"""The maps of the global ocean, from the set-up of its two jobs. `draw.py` runs this."""

import csv
from pathlib import Path

import h5py
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from tams_models.ocean_global import OceanGlobal
from tams_models.ocean_global.flow import YEAR
from tams_models.ocean_global.mesh import centres
from tams_models.ocean_global.sections import Sections
from tams_models.ocean_global.tracers import SALINITY
from tams_models.ocean_global.world import World

COLOURS = matplotlib.colormaps["RdBu_r"].resampled(21)
BLUE, RED = "#0072b2", "#d55e00"
STEP, PULSE, MOMENTS = 10, 0.05, (2, 5, 8)
"""The years of a step, the Sv of a pulse, and the states that get a map. A state's sensitivity is
the mean over the two steps beside it, so the pulse lasts for both."""


def stored(folder: str, name: str, world: World) -> h5py.File:
    """The part of a run's set-up with this name, on the mesh of `world`."""
    files = map(h5py.File, Path(folder, "setup").glob(f"{name}-*.h5"))
    return next(
        f for f in files if next(iter(f["vectors"].values())).shape[1] == 6 * world.wet.size
    )


def world_map(axes: Axes, world: World, values: np.ndarray, **style: object) -> object:
    mesh, is_sea = world.mesh, world.levels > 0
    drawn = axes.pcolormesh(
        mesh.longitudes, mesh.latitudes, np.where(is_sea, values, np.nan), **style
    )
    # Each cell is cut in four, so that the coast runs along the edges of the cells.
    places = (centres(np.linspace(e[0], e[-1], 4 * len(e) - 3)) for e in mesh[1::-1])
    axes.contour(*places, np.kron(is_sea, np.ones((4, 4))), [0.5], colors="0.2", linewidths=0.5)
    axes.set(facecolor="0.8", aspect=1.25)
    axes.set_xticks([-120, 0, 120], ["120°W", "0°", "120°E"])
    axes.set_yticks([-60, 0, 60], ["60°S", "0°", "60°N"])
    return drawn


def states(folder: str, hysteresis: str) -> Figure:
    """A and B at 4°, and the branches that they lie on."""
    world = OceanGlobal(degrees=4).load_world()
    vectors = stored(folder, "states", world)["vectors"]
    a, b = (vectors[name][0].reshape(*world.mesh.shape, 6) for name in "AB")
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[1, 1.1])
    panels = top.subplot_mosaic("abc") | bottom.subplot_mosaic("de")
    for panel, state, name in ("a", a, "A"), ("b", b, "B"):
        psi = Sections(world).overturning(state[..., 1])
        levels, axes = np.arange(-21, 22, 2), panels[panel]
        drawn = axes.contourf(*psi.axes.values(), psi.values.T, levels, cmap=COLOURS)
        axes.set(
            facecolor="0.8", xlabel="latitude (°N)", title=f"({panel}) the Atlantic's Ψ in {name}"
        )
    panels["a"].set_ylabel("z (m)")
    panels["b"].set_yticklabels([])
    figure.colorbar(drawn, ax=panels["b"], label="Sv", ticks=range(-20, 21, 10))

    with Path(hysteresis, "hysteresis.csv").open() as file:
        rows = list(csv.DictReader(file))
    for name, colour in ("A", BLUE), ("B", RED):
        line = [
            (float(row["beta"]), float(row["upper_limb"])) for row in rows if row["state"] == name
        ]
        panels["c"].plot(*np.transpose(line), ".-", color=colour, label=name)
    panels["c"].axhline(8, color="0.4", ls="--", lw=0.8, label="the event")
    panels["c"].legend(loc="lower right", frameon=False, bbox_to_anchor=(1, 0.12))
    panels["c"].set(xlabel="hosing β (Sv)", ylabel="upper limb (Sv)", title="(c) hysteresis")

    for panel, field, name, unit, most in (
        ("d", 4, "temperature", "K", 5),
        ("e", 5, "salinity", "psu", 3),
    ):
        change = (b - a)[:, :, 0, field]
        drawn = world_map(panels[panel], world, change, cmap=COLOURS, vmin=-most, vmax=most)
        panels[panel].set_title(f"({panel}) surface {name}, B less A")
        figure.colorbar(drawn, ax=panels[panel], label=unit, extend="both", shrink=0.9)
    return figure


def cheapest(folder: str) -> Figure:
    """What a pulse of fresh water does on the most likely path, and that path's noise."""
    world = OceanGlobal(degrees=2).load_world()
    path, mesh = stored(folder, "path", world), world.mesh
    by_salt = path["vectors/sensitivities_0"][...].reshape(-1, *mesh.shape, 6)[..., 0, 5]
    salting = -SALINITY * 1e6 * PULSE * 2 * STEP * YEAR / (mesh.areas[:, np.newaxis] * mesh.dz[0])
    effects = dict(
        zip(path["values/steps_0"], by_salt * salting / path["values/gain_0"][()], strict=True)
    )
    figure = Figure(figsize=(11, 5.9), layout="constrained")
    *maps, noise = figure.subplots(2, 2).ravel()
    for axes, letter, n in zip(maps, "abc", MOMENTS, strict=True):
        effect = world.balanced(effects[n])
        drawn = world_map(axes, world, effect, cmap=COLOURS, norm=AsinhNorm(0.4, -8, 8))
        axes.set_title(f"({letter}) {PULSE} Sv in years {STEP * (n - 1)} to {STEP * (n + 1)}")
        figure.colorbar(
            drawn,
            ax=axes,
            label="Sv lost by year 100",
            ticks=[-4, -1, 0, 1, 4],
            format="%g",
            shrink=0.9,
        )
    flux = 0.1 * path["values/noise_0"][...] / np.sqrt(STEP)
    edges, most = (STEP * np.arange(len(flux) + 1), np.arange(-32, 77, 12)), abs(flux).max()
    drawn = noise.pcolormesh(*edges, flux.T, cmap=COLOURS, vmin=-most, vmax=most)
    noise.set(xlabel="year", ylabel="band (°N)", title="(d) the most likely fresh water")
    noise.set_yticks(edges[1])
    figure.colorbar(drawn, ax=noise, label="Sv", shrink=0.9)
    return figure
