"""Remakes the figures of the manual. From the top of a checkout:

    .venv/bin/python docs/figures/draw.py splitting
    .venv/bin/python docs/figures/draw.py ocean results/amoc
    .venv/bin/python docs/figures/draw.py ocean3d results/basin
    .venv/bin/python docs/figures/draw.py time results/overshoot results/five_box
    .venv/bin/python docs/figures/draw.py learned results/learned_ocean
    .venv/bin/python docs/figures/draw.py world results/{amoc_global,global_states,amoc_global_fine}

The folders are those of the manual's jobs and benchmarks. The one other figure here comes from the
benchmark `validation`.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import world
from matplotlib.figure import Figure
from PIL import Image

HERE = Path(__file__).parent
WIDTH = 1100
"""The most pixels across a figure."""

# The double well dx = (x − x³) dt + NOISE dW, from x = −1. B is x > TARGET.
NOISE, DT, STEPS, TARGET, PATHS = 0.4, 0.05, 100, 0.9, 6
SEED = 32
"""Chosen for a first iteration that is easy to see."""

GREY, BLUE, RED = "0.75", "#0072b2", "#d55e00"

OCEAN = {
    "branch-beta.png": "ocean-branch.png",
    "states.png": "ocean-states.png",
    "path.png": "ocean-path.png",
    "path_states.png": "ocean-path-states.png",
    "report/paths.png": "ocean-transitions.png",
}
OCEAN_3D = {"states.png": "ocean3d-states.png"}
"""The manual's name for each figure that the commands draw."""


def continued(beginning: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A path that goes on from `beginning` with new noise, until B or the horizon."""
    path = list(beginning)
    while len(path) <= STEPS and (x := path[-1]) <= TARGET:
        path.append(x + DT * (x - x**3) + NOISE * np.sqrt(DT) * random.normal())
    return np.array(path)


def tams(random: np.random.Generator) -> Iterator[tuple[list[np.ndarray], float]]:
    """The paths and their weight, at the start and after each iteration. The score is x."""
    paths, weight = [continued(np.array([-1.0]), random) for _ in range(PATHS)], 1.0
    while True:
        yield list(paths), weight
        peaks = np.array([path.max() for path in paths])
        level = peaks.min()
        survivors = np.flatnonzero(peaks > level)
        if level > TARGET or not len(survivors):
            return
        weight *= len(survivors) / PATHS
        for loser in np.flatnonzero(peaks <= level):
            parent = paths[random.choice(survivors)]
            first_above = np.argmax(parent > level)
            paths[loser] = continued(parent[: first_above + 1], random)


def draw_splitting() -> None:
    """The first iteration in detail, the ensemble half-way, and the ensemble at the end."""
    history = list(tams(np.random.default_rng(SEED)))
    last = len(history) - 1
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    panels = figure.subplots(1, 3)

    def line(panel: int, path: np.ndarray, first: int = 0, **style: object) -> None:
        panels[panel].plot(DT * np.arange(first, len(path)), path[first:], **style)

    # (a) Find what the first iteration changed: one path is gone, and a clone has its place.
    before, after = history[0][0], history[1][0]
    (loser,) = (n for n in range(PATHS) if before[n] is not after[n])
    level, clone = before[loser].max(), after[loser]
    branch = int(np.argmax(clone > level))
    for number, path in enumerate(before):
        if number != loser:
            line(0, path, color=GREY, lw=0.7)
    line(0, before[loser], color=RED, lw=1.2, label="discarded")
    line(0, clone[: branch + 1], color="0.2", lw=1.2, label="copied")
    line(0, clone, branch, color=BLUE, lw=1.2, label="new noise")
    panels[0].plot(DT * branch, clone[branch], "o", color=BLUE, mec="white", ms=8)
    panels[0].axhline(level, color="black", ls="--", lw=0.8)
    panels[0].text(5.07, level, "level", va="center")
    panels[0].legend(loc="upper left", frameon=False, handlelength=1)
    panels[0].set(ylim=(-1.7, 0.25), ylabel="x", title="(a) the first iteration")

    # (b) and (c) have the whole range of x, with B shaded.
    for panel, iteration in (1, last // 2), (2, last):
        paths, weight = history[iteration]
        for path in paths:
            line(panel, path, color=BLUE, lw=0.7)
        if iteration < last:
            panels[panel].axhline(min(map(max, paths)), color="black", ls="--", lw=0.8)
        panels[panel].axhspan(TARGET, 1.25, color="#009e73", alpha=0.2, lw=0)
        for name, x in ("A", -1.0), ("C", 0.0), ("B", 1.07):
            panels[panel].text(5.07, x, name, va="center", weight="bold")
        title = f"({'abc'[panel]}) iteration {iteration}: weight {weight:.2g}"
        panels[panel].set(ylim=(-1.7, 1.25), title=title)
    for axes in panels:
        axes.set(xlabel="time", xlim=(0, DT * STEPS))
        axes.spines[["top", "right"]].set_visible(False)
    save(figure, "splitting.png")


def save(figure: Figure, name: str) -> None:
    figure.savefig(HERE / name, dpi=200)
    shrink(HERE / name, HERE / name)


def copy(folder: str, names: dict[str, str]) -> None:
    for theirs, ours in names.items():
        shrink(Path(folder, theirs), HERE / ours)


def shrink(source: Path, target: Path) -> None:
    """Fewer pixels and a palette keep the repository small."""
    image = Image.open(source).convert("RGB")
    image.thumbnail((WIDTH, 10 * WIDTH), Image.Resampling.LANCZOS)
    image.quantize(256, Image.Quantize.MAXCOVERAGE).save(target, optimize=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["splitting"]:
            draw_splitting()
        case ["ocean", folder]:
            copy(folder, OCEAN)
        case ["ocean3d", folder]:
            copy(folder, OCEAN_3D)
        case ["time", overshoot, boxes]:
            copy(overshoot, {"report/probability.png": "overshoot.png"})
            copy(boxes, {"report/return_times.png": "return-times.png"})
        case ["learned", folder]:
            names = {"calibration": "calibration", "early_warning": "pattern"}
            copy(folder, {f"report/{a}.png": f"learned-{b}.png" for a, b in names.items()})
        case ["world", coarse, hysteresis, fine]:
            save(world.states(coarse, hysteresis), "global-states.png")
            save(world.cheapest(fine), "global-cheapest.png")
        case _:
            sys.exit(__doc__)
