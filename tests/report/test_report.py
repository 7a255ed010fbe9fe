"""The report: what it says, what it draws, and what it survives."""

import base64
import csv
import io
import json
import os
import shutil
import sys
import tomllib
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from matplotlib.text import Text
from support import JOBS, ROOT, finish, sets, start, tams

import tams_hpc
from tams_hpc.loading.jobfile import JobFile
from tams_hpc.report import charts, labels, writer
from tams_hpc.report.data import ReportData, exceedance, time_density, time_quantiles
from tams_hpc.report.figures import picture_table, render
from tams_hpc.report.page import csv_text
from tams_hpc.report.writer import job_text
from tams_hpc.storage.folder import Folder
from tams_hpc.storage.header import Fingerprint, Header, to_json

FIRST = ROOT / "tests/fixtures/format-1"
METHODS = ["tams", "monte_carlo", "ams", "gpa", "importance"]
AWKWARD = '=1+1",<script>alert(1)</script>&amp; $\\nonsense{$ {{ 7 * 7 }} 海'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def all(self, wanted, attribute):
        return [attributes[attribute] for tag, attributes in self.tags if tag == wanted]


def table_of(folder):
    with (folder / "report/estimates.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def drawn(monkeypatch):
    """Collects the figures in place of rendering them, which takes most of a report's time."""
    figures = []

    def collect(figure, kind, dpi):
        figures.extend([figure] * (kind == "png"))
        return b"image"

    monkeypatch.setattr(charts, "render", collect)
    return figures


@pytest.fixture
def stored(tmp_path):
    return Folder(shutil.copytree(FIRST / "finished", tmp_path / "run"))


@pytest.fixture(scope="module")
def every_method(tmp_path_factory):
    """The higher noise tips often; with the lower, Monte Carlo has no hits."""
    folder = tmp_path_factory.mktemp("methods")
    overrides = sets(
        f"sweep.sampling.method={json.dumps(METHODS)}", "sweep.model.noise=[0.7, 0.25]",
        "sampling.trajectories=12", "sampling.realizations=3", "sampling.keep_paths=1",
        "stepping.step=0.1",
    )  # fmt: skip
    arguments = JOBS / "double_well.toml", *overrides, "--out", folder, "-n", 1, "--json"
    done = tams("run", *arguments, report=True)
    assert done.returncode == 0, done.stderr
    assert "tams: warning" not in done.stderr
    assert "tams: note" not in done.stderr
    return Folder(folder), json.loads(done.stdout)


@pytest.mark.long
def test_a_run_ends_with_a_page_that_needs_no_other_file(every_method):
    folder, printed = every_method
    assert printed["report"] == str(folder.path / "report.html")
    page = Page(folder.path / "report.html")
    names = [
        "probability", "precision", "states", "paths", "times", "return_times", "spread", "levels",
    ]  # fmt: skip
    assert page.all("figure", "id") == names
    for name, source in zip(names, page.all("img", "src"), strict=True):
        image = (folder.path / f"report/{name}.png").read_bytes()
        assert image.startswith(b"\x89PNG")
        assert source == "data:image/png;base64," + base64.b64encode(image).decode()
        document = (folder.path / f"report/{name}.pdf").read_bytes()
        assert document.startswith(b"%PDF")
        assert b"/Type3" not in document
    assert not {"script", "link"} & {tag for tag, _ in page.tags}
    assert all((folder.path / target).is_file() for target in page.all("a", "href"))
    warnings = [line for result in printed["results"] for line in result["warnings"]]
    assert len(warnings) > 5
    assert [line for line in warnings if line not in page.text] == []
    for words in "Mean first passage time", "Effective sample size", "upper bound", "petsc4py":
        assert words in page.text


def test_the_table_has_the_printed_numbers_to_the_last_digit(every_method):
    folder, printed = every_method
    rows = table_of(folder.path)
    assert [row["sampling.method"] for row in rows[::2]] == METHODS
    for row, result in zip(rows, printed["results"], strict=True):
        for name in "mean", "standard_error", "sigma0", "relative_error", "steps", "extinct":
            assert (float(row[name]) if row[name] else None) == result[name]
        ends = row["interval_low"], row["interval_high"]
        assert [float(end) if end else None for end in ends] == result["interval"]


def test_the_figures_hold_the_results(every_method, drawn):
    folder, printed = every_method
    data = ReportData(folder, folder.results(paths=False))
    for name in "probability", "precision":
        charts.rendered(data, name)
    (probability,), (error, sigma0) = (figure.axes for figure in drawn)
    assert (probability.get_xlabel(), probability.get_yscale()) == ("noise", "log")

    def dots(axes, markers):
        lines = [line for line in axes.lines if line.get_marker() in markers]
        return {tuple(xy) for line in lines for xy in line.get_xydata() if np.isfinite(xy[1])}

    hit = [(r["parameters"]["noise"], r) for r in printed["results"] if r["mean"]]
    missed = [(r["parameters"]["noise"], r) for r in printed["results"] if r["mean"] == 0]
    assert hit
    assert missed
    assert dots(probability, "osD^P") == {(x, r["mean"]) for x, r in hit}
    assert dots(probability, "_") == {(x, end) for x, r in hit for end in r["interval"]}
    assert dots(probability, "v") == {(x, r["interval"][1]) for x, r in missed}
    assert dots(error, "osD^P") == {
        (x, 100 * r["relative_error"]) for x, r in hit if r["relative_error"]
    }
    assert dots(sigma0, "osD^P") == {(x, r["sigma0"]) for x, r in hit if r["sigma0"] is not None}


@pytest.mark.parametrize("point", range(2 * len(METHODS)))
def test_every_method_has_a_report_of_its_own(every_method, drawn, tmp_path, point):
    folder, _ = every_method
    result = replace(folder.results(paths=False)[point], swept={})
    report = writer.write_report(folder, [result], tmp_path)
    assert report.failures == []
    shown = Page(report.page).all("figure", "id")
    assert ("levels" in shown) == (result.method in ("tams", "ams"))
    assert ("spread" in shown) == ("times" in shown) == (result.mean > 0)


def test_the_job_file_gives_the_stored_settings_in_their_order(every_method, tmp_path):
    folder, _ = every_method
    job = JobFile.read(folder.path / "report/job.toml").expand()
    tables = [settings.as_tables() for settings in job.points]
    assert json.loads(to_json(tables)) == folder.header().settings

    # The default of `discard` follows the swept `trajectories`, and must not be pinned.
    sweep = ["sweep.sampling.trajectories=[20, 300]", "sweep.event.horizon=[2, 1]"]
    job = JobFile.read(JOBS / "double_well.toml", sweep).expand()
    results = [
        tams_hpc.Result(
            settings.as_tables(), (), 1, settings.sampler.estimator, dict(sorted(swept.items()))
        )
        for settings, swept in zip(job.points, job.swept, strict=True)
    ]
    again = JobFile(tmp_path / "job.toml", job_text(results)).expand()
    assert [each.as_tables() for each in again.points] == [each.settings for each in results]


@pytest.mark.long
def test_the_first_format_is_reported_with_no_mpi_and_no_writing_to_it(tmp_path):
    before = sorted(FIRST.rglob("*"))
    script = (
        "import atexit, sys; from tams_hpc.cli.main import main;"
        "atexit.register(lambda: print({'mpi4py', 'petsc4py'} & sys.modules.keys())); main()"
    )
    arguments = "report", FIRST / "stopped/results.h5", "--out", tmp_path, "--json"
    done = finish(start([sys.executable, "-c", script, *arguments]))
    assert (done.returncode, done.stderr) == (0, "")
    printed, imported = done.stdout.splitlines()
    assert imported == "set()"
    assert str(tmp_path / "report/paths.pdf") in json.loads(printed)["figures"]
    assert "has not finished: 1 of\n2 realizations" in Page(tmp_path / "report.html").text
    assert table_of(tmp_path)[0]["mean"] == "0.0008570602524760364"
    assert sorted(FIRST.rglob("*")) == before


def test_runs_with_nothing_to_show_say_so_and_leave_no_old_figure(stored, drawn):
    (result,) = stored.results()
    assert len(writer.write_report(stored).figures) == 10
    nothing = np.empty(0)
    dead = tuple(
        replace(each, estimate=0.0, extinct=True, hit_times=nothing, hit_weights=nothing)
        for each in result.realizations
    )
    for changed, words, figures in (
        (replace(result, realizations=dead), "2 of 2 realizations died out", {"levels", "states"}),
        (replace(result, realizations=dead), "p < 0.072", {"levels", "states"}),  # 1 − 0.05^(1/40)
        (replace(result, realizations=(), error="it blew up"), "failed: it blew up", {"states"}),
    ):
        report = writer.write_report(stored, [changed])
        assert words in Page(report.page).text
        assert {path.stem for path in stored.path.glob("report/*.p*")} == figures
        assert report.failures == []

    empty = Folder(stored.path / "just begun")
    empty.claim(stored.header())
    report = writer.write_report(empty)
    assert "none yet" in Page(report.page).text
    assert (report.figures, report.failures) == ([], [])


def test_a_slow_array_task_does_not_leave_an_older_report(stored, drawn, monkeypatch):
    (whole,) = stored.results(paths=False)
    partial, publish = replace(whole, realizations=whole.realizations[:1]), writer.write_bytes

    def overtaken(path, content):
        monkeypatch.setattr(writer, "write_bytes", publish)
        writer.write_report(stored, [whole])
        publish(path, content)

    monkeypatch.setattr(writer, "write_bytes", overtaken)
    report = writer.write_report(stored, [partial])
    assert "has not finished" not in Page(report.page).text
    assert table_of(stored.path)[0]["realizations"] == "2"
    assert all(path.exists() for path in report.figures)
    assert not list(stored.path.rglob("*.tmp"))


def test_a_figure_that_fails_costs_only_itself(stored, drawn, monkeypatch):
    monkeypatch.setitem(charts._CHARTS, "levels", lambda data: 1 / 0)
    report = writer.write_report(stored)
    page = Page(report.page)
    assert page.all("figure", "id") == ["states", "paths", "times", "spread"]
    assert "cannot draw the figure 'levels': ZeroDivisionError" in page.text


@pytest.mark.long
def test_a_report_that_cannot_be_written_loses_no_result(stored):
    (stored.path / "report").write_text("in the way")
    environment = os.environ | {"MPLBACKEND": "no such backend"}  # Matplotlib fails to import
    arguments = FIRST / "job.toml", *sets("sampling.realizations=3"), "--out", stored.path
    done = tams("run", *arguments, "-n", 1, "--json", env=environment, report=True)
    assert done.returncode == 0
    assert "report is not a file that tams wrote" in done.stderr
    assert "Traceback" not in done.stderr
    printed = json.loads(done.stdout)
    assert printed["report"] is None
    assert printed["results"][0]["estimates"] == list(stored.results()[0].estimates)
    assert len(printed["results"][0]["estimates"]) == 3


def test_a_discarded_run_takes_its_report_along_but_not_the_users_page(stored, drawn):
    report, job = writer.write_report(stored), tams_hpc.Job.load(FIRST / "job.toml")
    job.run(stored.path, overwrite=True, report=False)
    assert not any(path.exists() for path in (report.page, report.table, *report.figures))
    report.page.write_text("<p>Mine</p>")
    with pytest.raises(tams_hpc.InputError, match="is not a file that tams wrote"):
        writer.write_report(stored)
    job.run(stored.path, overwrite=True, report=False)
    assert report.page.read_text() == "<p>Mine</p>"


def test_users_text_stays_text(stored, drawn, tmp_path):
    (result,) = stored.results()
    name, key, values = "<b>$x^$", "_<i>$_$", [AWKWARD, "\t@SUM(A1)"]
    settings = [
        result.settings | {"model": {"name": AWKWARD, key: value, "tilt": -0.5}} for value in values
    ]
    folder = Folder(tmp_path / "<u>run")
    swept, each = (
        [{f"model.{key}": v} for v in values],
        ([Fingerprint()] * 2, [result.estimator] * 2),
    )
    folder.claim(Header(settings, swept, [name] * 2, {name: name}, *each))
    labelled = {"$a^$ <s>": "$b^$ (m)"}
    for point in 0, 1:
        folder.save_status(point, {"notes": [AWKWARD], "time_unit": name, "labels": labelled})
        for each in result.realizations:
            paths = [replace(p, diagnostics={"$a^$ <s>": p.time}) for p in each.paths]
            folder.save(point, replace(each, paths=tuple(paths)))
    report = writer.write_report(folder)
    assert report.failures == []

    page = Page(report.page)
    assert not {"script", "b", "i", "u", "s"} & {tag for tag, _ in page.tags}
    assert f"{key} = {AWKWARD}: {AWKWARD}" in page.text
    assert tomllib.loads(report.job.read_text("utf-8"))["sweep"] == {f"model.{key}": values}
    rows = table_of(folder.path)
    assert [row[f"model.{key}"] for row in rows] == ["'" + value for value in values]
    assert rows[0]["model"] == "'" + AWKWARD
    assert rows[0]["warnings"].startswith("'" + AWKWARD)
    negative = csv_text([replace(result, swept={"model.tilt": -0.5})])
    assert next(csv.DictReader(io.StringIO(negative)))["model.tilt"] == "-0.5"

    picture = tams_hpc.Picture(np.eye(2), {name: np.arange(2), key: np.arange(2)})
    for figure in *drawn, picture_table({name: {key: picture}}):
        texts = [text.get_text() for text in figure.findobj(Text)]
        assert any("$" in text for text in texts)
        assert not any(map(matplotlib.cbook.is_math_text, texts))
    paths = drawn[page.all("figure", "id").index("paths")]
    assert paths.axes[0].get_ylabel() == r"\$b^\$ (m)"
    assert len(paths.legends[0].texts) == 2
    assert render(paths, "png", 30).startswith(b"\x89PNG")


def test_the_curves_by_hand(stored):
    (result,) = stored.results()
    first, second = result.realizations
    arrays = lambda **lists: {name: np.array(values) for name, values in lists.items()}  # noqa: E731
    lived = replace(
        first,
        **arrays(levels=[1, 2], weights=[0.5, 0.25], hit_times=[3, 1], hit_weights=[0.2, 0.05]),
    )
    died = replace(
        second, **arrays(levels=[1.5, 3], weights=[0.75, 0], hit_times=[], hit_weights=[])
    )
    both = replace(result, realizations=(lived, died))
    levels, weights = exceedance(both)
    at = weights[np.searchsorted(levels, [1, 1.6, 2.5, 3])]
    assert list(at) == [(0.5 + 1) / 2, (0.5 + 0.75) / 2, (0.25 + 0.75) / 2, 0.25 / 2]
    assert exceedance(replace(result, realizations=(replace(lived, capped=True), died)))[0][-1] == 2
    assert list(time_quantiles(both, [0.1, 0.5])) == [1, 3]
    coarse = result.settings | {"event": {"horizon": 4.0}, "stepping": {"step": 0.5}}
    density, edges = time_density(replace(both, settings=coarse))
    assert (list(edges), list(density)) == ([0, 1, 2, 3, 4], [0.2, 0, 0.8, 0])

    # The second realization has 98% of the weight, so its path is the typical one.
    (typical,) = ReportData(stored, [result]).typical_paths(result, 4)
    assert np.array_equal(typical.diagnostics["x0"], second.paths[0].diagnostics["x0"])


def test_numbers_as_a_reader_sees_them():
    assert labels.with_error(1.7431e-3, 6.41e-5) == "(1.743 ± 0.064)×10⁻³"
    assert labels.with_error(0.14991, 0.00352) == "0.1499 ± 0.0035"
    assert labels.with_error(0.5, np.nan) == "0.500"
    shown = [labels.scientific(value) for value in (0, 9.996e-3, -1.1e-11, 2000, 1234567)]
    assert shown == ["0", "0.0100", "−1.10×10⁻¹¹", "2000", "1.23×10⁶"]
