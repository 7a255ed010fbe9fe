"""We remove and replace only what we wrote, and count only what belongs to the run."""

import random
import shutil
import sys

import h5py
import pytest
from boxes import KEYS, Well
from exact import outcomes
from support import ROOT, finish, start, tams

import tams_hpc
from tams_hpc.storage.folder import Folder

SMALL = KEYS | {"trajectories": 10, "realizations": 2, "level": 0.1}
THEIRS = [
    "notes.txt",
    "report/states.png",
    "report/thesis.tex",
    "setup/grid.h5",
    "setup/mesh-0123456789abcdef.h5",
    "parts/point-a/data.h5",
    "parts/point-0/mine.h5",
    "failed/x",
    ".overwrite/y",
    "states.png",
]


def plant(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("mine")


def are_intact(folder, names):
    return all((folder / name).read_text() == "mine" for name in names)


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reported")
    plant(folder, THEIRS)
    assert tams_hpc.Job(Well(), **SMALL, keep_paths=1).run(folder).report
    return folder


@pytest.fixture
def folder(reported, tmp_path):
    return shutil.copytree(reported, tmp_path / "run")


@pytest.mark.long
def test_the_users_files_outlast_a_run_and_an_overwrite(folder):
    assert (folder / "report/paths.png").exists()
    (folder / "report/job.toml").write_text("mine")
    tams_hpc.Job(Well(noise=0.7), **SMALL).run(folder, overwrite=True, report=False)
    assert are_intact(folder, [*THEIRS, "report/job.toml"])
    assert not (folder / "report/paths.png").exists()


@pytest.mark.long(but=1, most=2)
@pytest.mark.parametrize("name", ["report.html", "report/paths.pdf", "report/estimates.csv"])
def test_a_file_in_the_way_of_the_report_is_refused(name, folder):
    plant(folder, [name])
    done = tams("report", folder)
    assert (done.returncode, f"{name} is not a file that tams wrote" in done.stderr) == (2, True)
    assert are_intact(folder, [name])


def test_the_report_of_an_earlier_release_is_known_by_its_page(folder):
    (folder / "report/.written-by-tams").unlink()
    (folder / "report/paths.png").write_text("drawn in another way")
    assert tams("report", folder).returncode == 0
    assert (folder / "report/paths.png").read_bytes().startswith(b"\x89PNG")
    assert are_intact(folder, THEIRS)


@pytest.mark.parametrize("name", ["states.png", "states.h5"])
def test_a_file_in_the_way_of_an_analysis_is_refused(name, tmp_path):
    plant(tmp_path, [name])
    done = tams("states", "double_well", "--out", tmp_path)
    assert (done.returncode, f"{name} is not a file that tams wrote" in done.stderr) == (2, True)
    assert are_intact(tmp_path, [name])


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("kind", ["whole", "cut short", "text"])
def test_the_users_own_results_file_is_refused(kind, overwrite, tmp_path):
    with h5py.File(path := tmp_path / "results.h5", "w") as file:
        file["ten years of output"] = range(1000)
    content = {"whole": path.read_bytes(), "cut short": path.read_bytes()[:900], "text": b"mine"}
    path.write_bytes(content[kind])
    with pytest.raises(tams_hpc.InputError, match=r"results.h5 is .*move it away"):
        tams_hpc.Job(Well(), **SMALL).run(tmp_path, overwrite=overwrite)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], content[kind])


@pytest.mark.parametrize("name", ["report", "setup", "parts", "parts/point-0", ".overwrite"])
def test_nothing_is_written_or_removed_through_a_link(name, folder, tmp_path, caplog):
    outside = shutil.move(folder / name, tmp_path / "outside")
    (folder / name).symlink_to(outside)
    before = {path: path.read_bytes() for path in outside.rglob("*") if path.is_file()}
    try:
        tams_hpc.Job(Well(noise=0.7), **SMALL).run(folder, overwrite=True)
        message = caplog.text
    except tams_hpc.InputError as error:
        message = str(error)
    assert f"{name} is a link out of its folder" in message
    assert {path: path.read_bytes() for path in outside.rglob("*") if path.is_file()} == before


@pytest.mark.long(most=1)
@pytest.mark.parametrize("kind", ["equations", "black box"])
def test_a_launch_whose_folder_is_taken_over_stops_and_stores_nothing(kind, tmp_path, monkeypatch):
    def job(noise):
        model = Well if kind == "black box" else "double_well"
        return tams_hpc.Job(model, parameters={"noise": noise}, **SMALL | {"realizations": 3})

    def late(self, point, realization):
        if realization.index == 1:
            monkeypatch.undo()
            job(0.5).run(tmp_path, overwrite=True, report=False, share=(0, 1))
        save(self, point, realization)

    save = Folder.save
    monkeypatch.setattr(Folder, "save", late)
    with pytest.raises(tams_hpc.TamsError, match="was discarded while this launch worked on it"):
        job(0.9).run(tmp_path, report=False)
    (tmp_path / "results.h5").unlink()
    assert outcomes(tams_hpc.load(tmp_path)[0]) == outcomes(job(0.5).run()[0])


def test_a_file_of_a_discarded_run_is_never_counted(folder):
    """It may land just after the check that its writer makes."""
    path = folder / "parts/point-0/realization-1.h5"
    stale, job = path.read_bytes(), tams_hpc.Job(Well(noise=0.9), **SMALL)
    (expected,) = job.run(folder, overwrite=True, report=False)
    path.write_bytes(stale)
    (folder / "results.h5").unlink()
    assert tams_hpc.load(folder)[0].missing == [1]
    assert outcomes(job.run(folder, report=False)[0]) == outcomes(expected)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*is damaged")
def test_a_flipped_bit_in_any_part_costs_only_that_part(tmp_path):
    job, chance = tams_hpc.Job("double_well", **SMALL, keep_paths=1), random.Random(1)
    (expected,) = job.run(tmp_path / "run", report=False)
    (tmp_path / "run/results.h5").unlink()
    for number, path in enumerate(sorted((tmp_path / "run").rglob("*.h5"))):
        folder = shutil.copytree(tmp_path / "run", tmp_path / str(number))
        content = bytearray(path.read_bytes())
        content[chance.randrange(len(content))] ^= 4
        (folder / path.relative_to(tmp_path / "run")).write_bytes(content)
        (result,) = job.run(folder, report=False)
        redone = [
            a.seconds != b.seconds
            for a, b in zip(*(r.realizations for r in (result, expected)), strict=True)
        ]
        assert outcomes(result) == outcomes(expected)
        assert redone == [path.name == f"realization-{index}.h5" for index in (0, 1)]


def test_any_text_may_name_a_diagnostic(tmp_path):
    names = "", ".", "a/b", "a\0b"

    class Named(Well):
        def diagnostics(self, x):
            return dict.fromkeys(names, x)

    (result,) = tams_hpc.Job(Named(), **SMALL, keep_paths=1).run(tmp_path, report=False)
    assert set(result.paths[0].diagnostics) == {"coordinate", *names}


WITHOUT_POSIX = """
import os, select, signal, subprocess, sys, warnings
import psutil  # which has a part of its own for each system
lacking = {signal: "SIGUSR1 SIGKILL SIGHUP SIGALRM", os: "geteuid killpg statvfs", select: "poll"}
for module, names in lacking.items():
    for name in names.split():
        delattr(module, name)
sys.modules.update(dict.fromkeys(["fcntl", "resource", "pwd", "mpi4py", "petsc4py"]))
import tams_hpc
from tams_hpc.cli.main import main
print(tams_hpc.load(sys.argv[2])[0].steps)
sys.argv[2] = "double_well" if sys.argv[1] == "run" else sys.argv[2]
main()
"""


@pytest.mark.long(but=2)
@pytest.mark.parametrize("command", ["status", "run", "report"])
def test_a_system_that_runs_no_jobs_still_reads_them(command, tmp_path):
    folder = shutil.copytree(ROOT / "tests/fixtures/format-2/finished", tmp_path / "run")
    done = finish(start([sys.executable, "-c", WITHOUT_POSIX, command, folder], cwd=tmp_path))
    assert int(done.stdout.split()[0]) > 0
    assert (done.returncode, "only within WSL" in done.stderr) == (
        (1, True) if command == "run" else (0, False)
    ), done.stderr
