"""The report shows the model, and doing so changes no result."""

import html
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pytest
from exact import outcomes, position, well
from matplotlib.collections import LineCollection
from tams_models.allen_cahn import AllenCahn

import tams_hpc as tams
from tams_hpc.report import charts
from tams_hpc.report.analyses import path_figure
from tams_hpc.report.data import ReportData
from tams_hpc.report.page import target_in_words
from tams_hpc.report.writer import write_report
from tams_hpc.storage.folder import Folder

KEYS = {"horizon": 2.0, "step": 0.1, "theta": 0.0, "trajectories": 10, "realizations": 3}


@pytest.fixture(autouse=True)
def _no_images(monkeypatch):
    monkeypatch.setattr(charts, "render", lambda *_: b"image")


@pytest.mark.long
def test_the_oceans_report_shows_the_ocean(tmp_path):
    coarse = {"model.ny": 16, "model.nz": 8, "model.beta": 0.1, "model.sigma": 3.0}
    few = {
        "event.horizon": 400.0,
        "stepping.step": 5.0,
        "sampling.trajectories": 4,
        "sampling.realizations": 2,
    }
    job = tams.Job.load("amoc", coarse | few)
    (result,) = results = job.run(tmp_path)
    page = html.unescape(results.report.read_text("utf-8"))
    assert "cannot draw" not in page
    for name in "states", "instanton", "instanton_states", "paths":
        assert f'<figure id="{name}">' in page
    for words in "exceeds 0.75", "state B (reversed: sinking in the south)", "measured in v":
        assert words in page

    (tmp_path / "alone").mkdir()
    (tmp_path / "results.h5").rename(tmp_path / "alone/results.h5")
    (alone,) = tams.load(tmp_path / "alone")
    titles = [axes.get_title() for axes in alone.plot("states").axes[:3]]
    assert titles == ["A", "C", "B"]
    upper, path = alone.plot("paths").axes[0], job.path(tmp_path)
    assert np.array_equal(upper.lines[0].get_ydata(), path.diagnostics["psi_max"])
    (drawn,) = (each for each in upper.collections if isinstance(each, LineCollection))
    for line, each in zip(drawn.get_segments(), result.realizations, strict=True):
        assert line[0] == pytest.approx([0, path.diagnostics["psi_max"][0]])
        assert line[-1, 0] in each.hit_times


@pytest.mark.parametrize("method", ["tams", "monte_carlo", "ams", "gpa"])
def test_the_sample_paths_reach_b_and_count_for_nothing(method, tmp_path):
    model = tams.SDE(well, 1.5, -1.0, coordinate=position)
    job = tams.Job(model, **KEYS | {"realizations": 10}, level=0.5, method=method)
    (stored,), (plain,) = job.run(tmp_path, report=False), job.run()
    assert (outcomes(stored), stored.steps) == (outcomes(plain), plain.steps)
    assert stored.paths == []
    assert [len(each.sample_paths) for each in stored.realizations] == [1] * 8 + [0] * 2
    for each in stored.realizations[:8]:
        x = each.sample_paths[0].diagnostics["x0"]
        assert x[:-1].max() <= 0.5 < x[-1]


def test_b_in_words(tmp_path):
    def height(x):
        """The height of the <water>,
        in metres.

        Not for the report."""
        return x[0]

    def words(model, **keys):
        return target_in_words(ReportData(None, tams.Job(model, **KEYS, **keys).run()))

    own = words(tams.SDE(well, 0.6, -1.0, coordinate=height), level=0.25)
    assert own.endswith(
        "own reaction coordinate exceeds 0.25. The model describes it as: “The height of the "
        "<water>, in metres.”"
    )
    # With no saddle the default coordinate is symmetric, and so one half in the middle.
    assert "it begins 50% of the way there" in words(tams.SDE(well, 0.6, -1.0, 1.0), level=0.5)


@pytest.mark.long
def test_a_path_that_the_folder_has_is_drawn_for_any_method(tmp_path):
    job = tams.Job(tams.SDE(well, 0.6, -1.0, coordinate=position), **KEYS, level=0.5)
    assert 'id="instanton"' not in job.run(tmp_path).report.read_text("utf-8")
    job.path(tmp_path)
    page = job.run(tmp_path).report.read_text("utf-8")
    assert 'id="instanton"' in page
    assert "rests on 3 realizations" in page
    assert "The model was made in Python" in page


@dataclass
class Warm(AllenCahn):
    def pictures(self, whole):
        cells = {"x (m)": np.arange(300), "y (m)": np.arange(200)}
        return {
            "T (K)": tams.Picture(288 + np.linspace(0, whole[0], 200) * np.ones((300, 1)), cells)
        }


@dataclass
class Broken(AllenCahn):
    def pictures(self, whole):
        raise ValueError("no picture")

    def diagnostics(self, state):
        return {"sign": "up" if state.sum() > 0 else "down"}


FIELD = {"horizon": 0.4, "step": 0.2, "level": 0.01, "trajectories": 4, "realizations": 1}


@pytest.mark.ranks(1, all=[2])
def test_a_large_picture_is_thinned_and_one_with_an_offset_fills_its_scale(world, tmp_path):
    job = tams.Job(Warm(cells=4), **FIELD, ranks_per_realization=world.size)
    (result,) = job.run(folder := world.bcast(tmp_path), report=False)
    assert (folder / "results.h5").stat().st_size < 400_000
    *panels, bar = result.plot("states").axes
    assert (panels[0].get_xlim(), bar.get_ylabel()) == ((0, 299), "T (K)")
    assert 286.5 < bar.get_ylim()[0] <= 287.1 < 288.9 <= bar.get_ylim()[1] < 289.5


@pytest.mark.long
@pytest.mark.ranks(1, all=[2])
@pytest.mark.usefixtures("unchecked")
def test_a_model_that_cannot_be_drawn_still_gets_its_estimate(world, tmp_path):
    keys = FIELD | {"ranks_per_realization": world.size}
    results = tams.Job(Broken(cells=4), **keys).run(world.bcast(tmp_path))
    assert results[0].mean == tams.Job(AllenCahn(cells=4), **keys).run()[0].mean > 0
    assert "<td>down</td>" in results.report.read_text("utf-8")


@pytest.mark.long
@pytest.mark.ranks(2)
def test_ranks_that_draw_together_give_the_figures_of_one(world, tmp_path, monkeypatch):
    monkeypatch.undo()  # so that the images are real
    model, folder = tams.SDE(lambda x: x - x**3, 0.8, -1.0, 1.0), world.bcast(tmp_path)
    tams.Job(model, **KEYS, level=0.9, keep_paths=2).run(folder)
    if world.rank == 0:
        alone = write_report(Folder(folder), out=tmp_path / "alone").figures
        assert {"paths.png", "spread.pdf"} <= {path.name for path in alone}
        assert len({path.read_bytes() for path in alone}) == len(alone)
        for path in alone:
            assert path.read_bytes() == (folder / "report" / path.name).read_bytes()


def test_long_labels_of_a_path_keep_apart():
    times, names = np.arange(5.0), "abcd"
    series = dict.fromkeys(["time", "coordinate", *names], times)
    noise = tams.Picture(np.ones((5, 1)), {"time": times, "process": np.zeros(1)})
    labels = dict.fromkeys(names, "fresh water imported at 32°S (Sv)")
    figure = path_figure(series, noise, "years", labels, (7.0, 4.2))
    figure.draw_without_rendering()
    boxes = [axes.yaxis.label.get_window_extent() for axes in figure.axes]
    assert not any(a.overlaps(b) for a, b in pairwise(boxes))
