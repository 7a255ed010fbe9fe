"""No error of the file system, at any read, changes a result or loses a finished realization."""

import errno
import io
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import JOBS

import tams_hpc
from tams_hpc.loading.jobfile import JobFile
from tams_hpc.problem import cache
from tams_hpc.storage import files, retries
from tams_hpc.storage.folder import Folder
from tams_hpc.storage.retries import StorageError
from tams_hpc.study.study import Launch, Study

SMALL = "sampling.trajectories=10", "model.noise=0.8", "event.horizon=1", "sampling.keep_paths=1"


class Faults:
    """Counts the requests under `folder`, and fails those whose numbers are in `failing`."""

    def __init__(self, monkeypatch, folder):
        self.folder, self.code = folder, errno.ESTALE
        self.arm(())
        request, open_path = self.request, Path.open

        class Flaky(io.BufferedReader):
            def readinto(self, buffer):
                request("read", self.name)
                return super().readinto(buffer)

            def read(self, *size):
                request("read", self.name)
                return super().read(*size)

        def flaky_open(path, mode="r", *arguments, **options):
            if mode != "rb":
                return open_path(path, mode, *arguments, **options)
            request("open", path)
            return Flaky(io.FileIO(path))

        def flaky(function):
            def call(path, *arguments, **options):
                request(function.__name__, path)
                return function(path, *arguments, **options)

            return call

        monkeypatch.setattr(Path, "open", flaky_open)
        monkeypatch.setattr(Path, "stat", flaky(Path.stat))
        monkeypatch.setattr(os, "listdir", flaky(os.listdir))
        monkeypatch.setattr(os, "scandir", flaky(os.scandir))
        monkeypatch.setattr(retries, "PAUSES", (0.0, 0.0))

    def arm(self, failing):
        self.failing, self.requests = failing, []

    def request(self, kind, path):
        if str(path).startswith(f"{self.folder}/"):
            self.requests.append((kind, Path(path).name))
            if len(self.requests) - 1 in self.failing:
                raise OSError(self.code, os.strerror(self.code))

    def numbers(self, action):
        """Those of the requests that `action` makes when none fails."""
        self.arm(())
        action()
        assert self.requests
        return range(len(self.requests))


def run(world, path, realizations):
    overrides = *SMALL, f"sampling.realizations={realizations}"
    job = JobFile.read(JOBS / "double_well.toml", overrides).expand()
    return Study(job, world, Launch(Folder(path, pytest.fail))).run()


def content(path):
    (result,) = Folder(path, pytest.fail).results()
    return repr(result.realizations), Folder(path).status(0)


@pytest.fixture(scope="module")
def stored(world, tmp_path_factory):
    """Realization 0 is only in `results.h5`, and realization 1 only in its own file."""
    path = tmp_path_factory.mktemp("run")
    run(world, path, 1)
    first = (path / "results.h5").read_bytes()
    run(world, path, 2)
    (path / "results.h5").write_bytes(first)
    (path / "parts/point-0/realization-0.h5").unlink()
    return path


@pytest.fixture
def faults(monkeypatch, tmp_path):
    return Faults(monkeypatch, tmp_path)


@pytest.fixture
def copy(stored, tmp_path):
    return Path(shutil.copytree(stored, tmp_path / "run"))


@pytest.mark.long(most=1)
@pytest.mark.parametrize("lasts", [False, True])
@pytest.mark.parametrize(("largest", "stride"), [(files.LARGEST_WHOLE, 1), (0, 7)])
def test_a_merge_loses_nothing_whichever_read_fails(
    stored, copy, faults, monkeypatch, largest, stride, lasts
):
    """A large file is read in hundreds of alike requests, of which a sample fails."""
    monkeypatch.setattr(files, "LARGEST_WHOLE", largest)
    expected, before = content(stored), (stored / "results.h5").read_bytes()
    merged = copy / "results.h5"
    for number in faults.numbers(Folder(copy).merge)[::stride]:
        merged.write_bytes(before)
        faults.arm(range(number, 10**6) if lasts else [number])
        message = None
        try:
            Folder(copy, pytest.fail).merge()
        except StorageError as error:
            message = str(error)
        faults.arm(())
        if message is not None:
            assert (lasts, "cannot read" in message, "overwrite" in message) == (True, True, False)
        if message is None or merged.read_bytes() != before:
            with h5py.File(merged) as file:
                assert list(file["points/0/realizations"]) == ["0", "1"]
            assert content(copy) == expected


@pytest.mark.long
def test_loading_gets_past_any_one_error(stored, copy, faults):
    expected, faults.code = content(stored), errno.EIO
    assert "TransitionPath" in expected[0]
    for number in faults.numbers(lambda: content(copy)):
        faults.arm([number])
        assert content(copy) == expected


def test_a_checkpoint_and_the_set_up_get_past_any_one_error(copy, faults, make_setup):
    folder, model = Folder(copy, pytest.fail), make_setup("double_well").system
    folder.save_checkpoint(0, 5, {"scores": np.arange(3.0)})
    (path,) = copy.glob("setup/states-*.h5")

    def read():
        states = {k: list(v[0].array_r) for k, v in cache.load(path, model).vectors.items()}
        scores = list(folder.load_checkpoint(0, 5)["scores"])
        return retries.exists(path), states, folder.checkpointed(0), scores

    expected = read()
    for number in faults.numbers(read):
        faults.arm([number])
        assert read() == expected


def test_a_run_with_no_parts_is_extended_although_reads_keep_failing(world, stored, copy, faults):
    Folder(copy).merge()
    shutil.rmtree(copy / "parts")
    faults.arm(range(0, 10**6, 97))
    (result,) = run(world, copy, 3)
    faults.arm(())
    assert list(result.estimates[:2]) == list(tams_hpc.load(stored)[0].estimates)
    assert [path.name for path in copy.rglob("realization-*")] == ["realization-2.h5"]
    assert not tams_hpc.load(copy)[0].missing


def test_results_that_seem_absent_for_a_moment_are_not_replaced(stored, copy, faults):
    faults.numbers(Folder(copy).merge)
    shutil.copy(stored / "results.h5", copy)
    faults.code = errno.ENOENT
    faults.arm([faults.requests.index(("open", "results.h5"))])
    Folder(copy).merge()
    assert content(copy) == content(stored)


def test_a_damaged_realization_in_the_results_costs_no_other(copy):
    Folder(copy).merge()
    shutil.rmtree(copy / "parts")
    with h5py.File(copy / "results.h5", "r+") as file:
        del file["points/0/realizations/0/levels"]
    warned = []
    assert Folder(copy, warned.append).merge()[0].missing == [0]
    assert len(warned) == 1


def test_a_listing_that_fails_leaves_nothing_of_a_discarded_run(stored, copy, faults):
    for number in faults.numbers(Folder(copy).discard_run):
        faults.arm(())
        shutil.copytree(stored, copy, dirs_exist_ok=True)
        faults.arm([number])
        Folder(copy).discard_run()
        faults.arm(())
        assert [path.parent.name for path in copy.rglob("*.h5") if "setup" not in path.parts] == []
