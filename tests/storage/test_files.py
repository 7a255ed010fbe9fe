"""How often a run opens its files, and what it does without its draft of the results."""

import errno
import shutil
from collections import Counter
from dataclasses import replace
from pathlib import Path

import h5py
import pytest
from support import JOBS

import tams_hpc
from tams_hpc.loading.jobfile import JobFile
from tams_hpc.storage.files import FORMAT_VERSION
from tams_hpc.storage.folder import Folder
from tams_hpc.storage.realizations import read_realization
from tams_hpc.study.study import Launch, Study

SMALL = "sampling.trajectories=10", "model.noise=0.8", "event.horizon=1", "sampling.keep_paths=1"


def run(world, folder, *overrides):
    job = JobFile.read(JOBS / "double_well.toml", (*SMALL, *overrides)).expand()
    return Study(job, world, Launch(Folder(folder))).run()


@pytest.fixture(scope="module")
def stored(world, tmp_path_factory):
    folder = world.bcast(tmp_path_factory.mktemp("run"))
    run(world, folder, "sampling.realizations=6")
    return folder


@pytest.mark.ranks(3)
def test_no_file_is_opened_by_every_rank_and_no_realization_is_read_twice(
    world, stored, monkeypatch
):
    touched, read = Counter(), Counter()

    def spy(method):
        def spied(path, *arguments, **options):
            touched[path.relative_to(stored) if stored in path.parents else None] += 1
            return method(path, *arguments, **options)

        return spied

    def count(group, paths):
        read[int(group.attrs["index"])] += 1
        return read_realization(group, paths)

    monkeypatch.setattr(Path, "open", spy(Path.open))
    monkeypatch.setattr(Path, "exists", spy(Path.exists))
    monkeypatch.setattr("tams_hpc.storage.folder.read_realization", count)
    # With one task for each rank, every rank needs the set-up.
    monkeypatch.setattr("tams_hpc.farm.counter._window", lambda comm, shared: None)
    results = run(world, stored, "sampling.realizations=9")
    monkeypatch.undo()

    names = [str(path) for path in touched if path is not None]
    own = [f"parts/point-0/realization-{6 + world.rank}.h5"]
    if world.rank > 0:
        assert (sorted(names), read, results) == (own, {}, [])
    else:
        assert any(name.startswith("setup/states") for name in names)
        assert sorted(name for name in names if "realization-" in name) == own
        assert read == dict.fromkeys(range(6), 1)
        assert_merged(stored, results[0], 9)


def assert_merged(folder, result, count):
    """`results.h5` holds what the realizations' own files do."""
    assert [each.index for each in result.realizations] == list(range(count))
    with h5py.File(folder / "results.h5") as merged:
        assert list(merged["points/0/estimates"]) == list(result.estimates)
        for index in range(count):
            with h5py.File(folder / f"parts/point-0/realization-{index}.h5") as own:
                expected = read_realization(own["realization"])
            found = read_realization(merged[f"points/0/realizations/{index}"])
            assert repr(found) == repr(expected)
            assert repr(result.realizations[index]) == repr(replace(expected, paths=()))
    assert tams_hpc.load(folder)[0].paths


@pytest.mark.parametrize("fault", ["none", "no image", "bad image", "full disk", "full at the end"])
def test_the_merge_needs_no_draft(stored, tmp_path, fault):
    path = Path(shutil.copytree(stored, tmp_path / "copy"))
    (path / "results.h5").unlink()
    folder = Folder(path)

    def fill_disk():
        folder._merge._raw._error = OSError(errno.ENOSPC, "No space left on device")

    for index, realization in Folder(path).finished(0, paths=True).items():
        image = folder.image(0, index)
        if index == 3 and fault == "full disk":
            fill_disk()
        if index == 3:
            image = {"no image": None, "bad image": image[:900]}.get(fault, image)
        folder.note(0, realization, image)
    if fault == "full at the end":
        fill_disk()
    assert_merged(path, folder.merge()[0], 6)
    assert sorted(each.name for each in path.iterdir()) == ["parts", "results.h5", "setup"]
    with h5py.File(path / "results.h5") as file:
        assert file.attrs["format_version"] == FORMAT_VERSION
