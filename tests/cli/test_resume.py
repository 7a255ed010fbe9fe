"""A run gives the same numbers however it was interrupted, divided or damaged."""

import json
import os
import resource
import shutil
import signal
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from support import JOBS, TAMS, finish, sets, start, tams, tams_json

import tams_hpc
from tams_hpc.storage import files

JOB = [
    JOBS / "double_well.toml",
    "--no-report",
    *sets("sampling.realizations=12", "sampling.trajectories=600", "sampling.discard=60"),
    *sets(
        "event.horizon=3", "parallel.checkpoint_seconds=0.02", "parallel.ranks_per_realization=2"
    ),
]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return folder, estimates(folder)


@pytest.fixture
def copy(whole, tmp_path):
    return Path(shutil.copytree(whole[0], tmp_path / "copy"))


def launch(folder, ranks=1, *more, **options):
    return start([*TAMS, "run", *JOB, "--out", folder, "-n", ranks, "--json", *more], **options)


def run(folder, ranks=1, *more):
    return tams("run", *JOB, "--out", folder, "-n", ranks, "--json", *more)


def estimates(folder, ranks=1, *more):
    done = run(folder, ranks, *more)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)["results"][0]["estimates"]


def wait_for_checkpoint(folder, process):
    since = time.time()
    while process.poll() is None:
        for path in folder.glob("parts/*/checkpoint-*.h5"):
            with suppress(FileNotFoundError):
                if path.stat().st_mtime > since:
                    return
        time.sleep(0.002)
    pytest.fail(f"the run ended before it could be interrupted: {finish(process)}")


@pytest.mark.long
def test_kills_and_signals_on_varying_rank_counts_change_nothing(whole, tmp_path):
    random = np.random.default_rng(0)
    for ranks, number in (
        (1, signal.SIGKILL),
        (2, signal.SIGTERM),
        (3, signal.SIGKILL),
        (1, signal.SIGINT),
        (1, signal.SIGUSR1),
    ):
        process = launch(tmp_path, ranks)
        wait_for_checkpoint(tmp_path, process)
        time.sleep(random.uniform(0, 0.1))
        process.send_signal(number)
        done = finish(process)
        if number != signal.SIGKILL:
            assert done.returncode == 75, done.stderr
            assert json.loads(done.stdout)["results"][0]["missing"]
    # A stop between two realizations leaves no checkpoint, so the last falls early in a fresh one.
    process = launch(tmp_path, 1, "--share", "5/6")
    wait_for_checkpoint(tmp_path, process)
    process.send_signal(signal.SIGUSR1)
    assert finish(process).returncode == 75
    (status,) = tams_json("status", tmp_path)["results"]
    assert status["checkpointed"]
    assert estimates(tmp_path, 2) == whole[1]
    assert not list(tmp_path.glob("parts/*/checkpoint-*"))


@pytest.mark.long
def test_a_wall_time_stops_and_a_truncated_checkpoint_is_redone(whole, tmp_path):
    assert finish(launch(tmp_path, 1, "--walltime", "0.1")).returncode == 75
    process = launch(tmp_path)
    wait_for_checkpoint(tmp_path, process)
    process.terminate()
    assert finish(process).returncode == 75
    for path in tmp_path.glob("parts/*/checkpoint-*.h5"):
        os.truncate(path, path.stat().st_size // 2)
    done = run(tmp_path)
    assert "is damaged" in done.stderr
    assert json.loads(done.stdout)["results"][0]["estimates"] == whole[1]


@pytest.mark.long
def test_shares_and_a_repeated_launch_at_once_make_up_the_run(whole, tmp_path):
    assert len(estimates(tmp_path, 1, "--share", "1/3")) == 4
    text = tams("status", tmp_path).stdout
    assert "8 of 12: 0, 2-3, 5-6, 8-9, 11" in text
    assert "no error bar until all have" in " ".join(text.split())
    processes = [launch(tmp_path), launch(tmp_path)]
    assert [finish(process).returncode for process in processes] == [0, 0]
    shutil.rmtree(tmp_path / "parts")
    assert list(tams_hpc.load(tmp_path)[0].estimates) == whole[1]


def test_more_realizations_extend_a_run_and_other_settings_are_refused(whole, copy):
    shutil.rmtree(copy / "parts")
    done = run(copy, 1, *sets("sampling.realizations=13"))
    assert "sampling 1 realization; 12 had finished" in done.stderr
    assert json.loads(done.stdout)["results"][0]["estimates"][:12] == whole[1]
    before = (copy / "results.h5").read_bytes()
    done = run(copy, 1, *sets("sampling.seed=2"))
    assert done.returncode == 2
    assert "sampling.seed is 2, not 1" in done.stderr
    assert run(copy, 1, "--overwrite", *sets("model.tilt=0.5")).returncode == 2
    assert (copy / "results.h5").read_bytes() == before
    assert (
        estimates(copy, 1, "--overwrite", *sets("sampling.seed=2", "sampling.realizations=1"))
        != whole[1][:1]
    )


def test_a_full_disk_loses_nothing(whole, copy):
    """A limit on file size fails a write halfway, as a full disk does."""

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    # The shared files of PMIx and of MPICH would hit the limit too.
    environment = os.environ | {
        "PMIX_MCA_gds": "hash",
        "MPIR_CVAR_CH4_SHM_POSIX_IQUEUE_NUM_CELLS": "2",
    }
    done = finish(
        launch(copy, 1, *sets("sampling.realizations=13"), preexec_fn=limit, env=environment)
    )
    assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    assert "cannot write" in done.stderr
    assert list(tams_hpc.load(copy)[0].estimates[:12]) == whole[1]
    assert not list(copy.rglob("*.tmp"))


def test_a_read_only_folder_is_named_and_still_readable(whole, copy):
    for path in copy, *copy.rglob("*"):
        path.chmod(0o555)
    # Root ignores permissions unless it gives that right up.
    prefix = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    done = finish(start([*prefix, *TAMS, "run", *JOB, "--out", copy, "-n", 1]))
    assert done.returncode == 2
    assert f"cannot write to {copy}: Permission denied" in done.stderr
    assert finish(start([*prefix, *TAMS, "status", copy])).returncode == 0
    for path in copy, *copy.rglob("*"):
        path.chmod(0o755)


def test_a_damaged_result_is_reported_and_a_later_format_refused(whole, copy):
    os.truncate(copy / "results.h5", 5000)
    os.truncate(copy / "parts/point-0/realization-4.h5", 900)
    with pytest.warns(UserWarning, match="is damaged"):
        assert tams_hpc.load(copy)[0].missing == [4]
    assert estimates(copy) == whole[1]
    with files.create(copy / "parts/job.h5", "job") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(tams_hpc.InputError, match="upgrade"):
        tams_hpc.load(copy)
