"""How the command behaves under launchers, which are made up here, and with no reader."""

import os
import shutil
import signal
import sys
import time
from pathlib import Path

import pytest
from mpi4py import MPI
from support import ROOT, TAMS, finish, sets, start, tams
from tams_models.double_well import double_well

import tams_hpc
from tams_hpc.cli import launch
from tams_hpc.farm import launcher
from tams_hpc.farm import launcher as library
from tams_hpc.farm import launcher as startup
from tams_hpc.farm.launcher import Launcher

SMALL = "double_well", *sets("sampling.realizations=2", "sampling.trajectories=20")
YIELD = "OMPI_MCA_mpi_yield_when_idle"


def variables(text):
    return dict(word.split("=") for word in text.split())


STEP = "SLURM_JOB_ID=7 SLURM_JOBID=7 SLURM_NODELIST=a SLURM_STEP_ID=0 SLURM_PROCID=0 "
ONE_TASK, FOUR_TASKS = STEP + "SLURM_STEP_NUM_TASKS=1 ", STEP + "SLURM_STEP_NUM_TASKS=4 "
SHELL = FOUR_TASKS + "SLURM_PTY_PORT=9 PMIX_RANK=0 "
OPEN_MPI = "OMPI_COMM_WORLD_SIZE=2 OMPI_COMM_WORLD_RANK=1 "
HYDRA = "MPI_LOCALNRANKS=2 PMI_SIZE=2 PMI_RANK=1 "


@pytest.fixture
def pretend(monkeypatch):
    """Replaces the environment by these variables, in a process that has yet to start MPI."""

    def use(text):
        monkeypatch.setattr(os, "environ", variables(text) | {"PATH": os.environ["PATH"]})
        monkeypatch.setattr(startup, "sys", type("Fresh", (), {"modules": {}}))

    return use


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ("", None),
        ("SLURM_JOB_ID=7 SLURM_NTASKS=4 SLURM_PROCID=0", None),
        (ONE_TASK, Launcher("srun", 0, 1)),
        (FOUR_TASKS + "SLURM_PROCID=2 PMI_SIZE=4 PMI_RANK=2", Launcher("srun", 2, 4)),
        (SHELL, None),
        (SHELL + OPEN_MPI, Launcher("mpiexec", 1, 2)),
        (ONE_TASK + HYDRA, Launcher("mpiexec", 1, 2)),
        (FOUR_TASKS + "OMPI_COMM_WORLD_SIZE=1", Launcher("mpiexec", 0, 1)),
        ("PMIX_RANK=3", Launcher("mpiexec", 3, None)),
    ],
)
def test_the_innermost_launcher_counts(pretend, environment, expected):
    pretend(environment)
    assert launcher.launcher() == expected


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize(
    ("script", "is_task"), [(None, False), ("job/slurm_script", False), ("wrapper.sh", True)]
)
def test_only_a_shell_or_a_batch_script_inherits_a_step(pretend, tmp_path, script, is_task):
    """srun passes the variables of a shell's terminal on to the steps that are started there."""
    read_end, write_end = os.pipe()
    (tmp_path / "job").mkdir()
    (tmp_path / (script or "unused")).write_text("echo; read line")
    task = start(["sh", tmp_path / script] if script else ["sh"], stdin=read_end)
    if not script:
        os.write(write_end, b"echo\n")
    task.stdout.readline()
    pretend(f"{SHELL} SLURM_TASK_PID={task.pid}")
    found = launcher.launcher()
    os.close(write_end)
    os.close(read_end)
    finish(task)
    assert (found is not None) == is_task


@pytest.mark.parametrize(
    ("environment", "asked", "ranks"),
    [("", None, 8), (ONE_TASK, None, 1), (ONE_TASK, 2, 2), (FOUR_TASKS, 4, 1), (SHELL, None, 8)],
)
def test_a_task_starts_ranks_only_if_it_is_alone_and_asked_to(pretend, environment, asked, ranks):
    pretend(environment)
    assert launch.ranks_to_start(asked, default=8) == ranks


def test_ranks_that_a_shell_starts_know_nothing_of_its_step(pretend):
    pretend(SHELL + "PMIX_MCA_gds=hash")
    kept = launch.mpirun(2)[1].keys()
    assert kept.isdisjoint({"PMIX_RANK", "SLURM_STEP_ID", "SLURM_JOBID", "SLURM_NODELIST"})
    assert {"PMIX_MCA_gds", "SLURM_JOB_ID"} <= kept


@pytest.mark.parametrize(
    ("version", "offered", "connects"),
    [
        ("Open MPI v5.0.1, package", "", False),
        ("Open MPI v5.0.1, package", "PMI_RANK=0", False),
        ("Open MPI v4.1.4, package", "PMIX_RANK=0", True),
        ("Open MPI v3.0.99, whose ompi_info is not at hand", "", True),
        ("MPICH Version: 4\nMPICH configure: --with-pm=hydra", "PMIX_RANK=0", False),
        ("MPICH Version: 4\nMPICH configure: --with-pm=hydra", "PMI_RANK=0", True),
        ("MPICH Version: 4\nMPICH configure: --with-pmix=/usr", "PMIX_RANK=0", True),
        ("MPICH Version: 4\nMPICH configure: --with-pmi=slurm", "", True),
        ("MPI VERSION : CRAY MPICH version 8", "", True),
    ],
)
def test_ranks_are_refused_early_only_if_that_is_certain(
    pretend, monkeypatch, version, offered, connects
):
    pretend(FOUR_TASKS + offered)
    monkeypatch.setattr(library, "_version", lambda: version)
    monkeypatch.setattr(library, "_protocols", library._protocols.__wrapped__)
    assert launcher.can_connect() == connects


def test_the_library_is_known_without_starting_it():
    assert library._version()[:20] == MPI.Get_library_version()[:20]


@pytest.mark.parametrize(
    ("environment", "yields"),
    [
        (OPEN_MPI + "OMPI_COMM_WORLD_LOCAL_SIZE=2", "1"),
        (HYDRA, "1"),
        (HYDRA + f"{YIELD}=0", "0"),
        (OPEN_MPI + "OMPI_COMM_WORLD_LOCAL_SIZE=1", None),
        (HYDRA + "PBS_JOBID=7", None),
        (FOUR_TASKS + "PMIX_RANK=0", None),
    ],
)
def test_launched_ranks_yield_unless_they_are_on_a_cluster(pretend, environment, yields):
    pretend(environment)
    startup.prepare_mpi()
    assert os.environ.get(YIELD) == yields


def test_our_own_ranks_yield_unless_each_was_granted_a_core(pretend):
    pretend("")
    assert startup.YIELDING.items() <= launch.mpirun(1)[1].items()
    pretend("SLURM_JOB_ID=7 SLURM_CPUS_ON_NODE=1")
    assert [YIELD in launch.mpirun(ranks)[1] for ranks in (1, 2)] == [False, True]


@pytest.mark.parametrize("name", ["srun", "mpiexec"])
def test_ranks_that_do_not_see_each_other_stop_at_once(tmp_path, name):
    foreign = "PMI_SIZE=2" if "Open MPI" in MPI.Get_library_version() else "OMPI_COMM_WORLD_SIZE=2"
    environment, remedy = (FOUR_TASKS, "--mpi=") if name == "srun" else (foreign, "of the MPI")
    done = tams("run", *SMALL, env=os.environ | variables(environment), cwd=tmp_path)
    assert (done.returncode, done.stderr.count("tams: error")) == (2, 1), done.stderr
    assert remedy in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("rank", [0, 1])
def test_estimate_refuses_them_too_and_one_rank_says_why(pretend, monkeypatch, capfd, rank):
    pretend(FOUR_TASKS + f"SLURM_PROCID={rank}")
    monkeypatch.setattr(launcher, "_SECONDS_FOR_FIRST_RANK", 0.0)
    with pytest.raises(tams_hpc.InputError, match="COMM_SELF") as refusal:
        tams_hpc.estimate(double_well(), horizon=1, step=0.01)
    assert (isinstance(refusal.value, SystemExit), refusal.value.code) == (True, 2)
    assert capfd.readouterr().err.count("tams: error") == (rank == 0)
    with pytest.raises(tams_hpc.InputError, match="needs the key 'horizon'"):  # the next check
        tams_hpc.estimate(double_well(), comm=MPI.COMM_SELF, step=0.01)


def processes_with(word):
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            found += [path] if word.encode() in path.read_bytes() else []
        except OSError:
            continue
    return found


@pytest.mark.long(most=1)
@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 75), (signal.SIGKILL, -9)])
def test_signals_get_past_an_mpiexec_that_is_a_script(tmp_path, number, status):
    wrapper, out = tmp_path / "mpiexec", tmp_path / "out"
    wrapper.write_text(f'#!/bin/sh\n"{shutil.which("mpiexec")}" "$@"\nexit $?\n')
    wrapper.chmod(0o755)
    long = sets("sampling.realizations=400", "sampling.trajectories=500")
    process = start(
        [*TAMS, "run", "double_well", *long, "--no-report", "--out", out, "-n", 2],
        env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"},
    )
    assert any(line.startswith("sampling") for line in process.stderr)
    process.send_signal(number)
    done = finish(process)
    assert done.returncode == status, done.stderr
    assert (out / "results.h5").exists() == (status == 75)
    deadline = time.monotonic() + 10
    while processes_with(str(out)):
        assert time.monotonic() < deadline, "ranks were left behind"
        time.sleep(0.05)


@pytest.fixture
def unread():
    """A pipe whose reader has gone."""
    read_end, write_end = os.pipe()
    os.close(read_end)
    yield write_end
    os.close(write_end)


@pytest.mark.parametrize(
    "arguments", [["--help"], ["examples"], ["status", ROOT / "tests/fixtures/format-1/finished"]]
)
def test_a_command_with_no_reader_ends_quietly(tmp_path, unread, arguments):
    done = tams(*arguments, stdout=unread, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.long(most=1)
@pytest.mark.parametrize(("ranks", "environment"), [(1, FOUR_TASKS), (2, "")])
def test_a_run_with_no_reader_stores_its_results(tmp_path, unread, ranks, environment):
    """The run on one rank is also a task of srun that is meant to work apart."""
    options = {"stdout": unread, "stderr": unread, "env": os.environ | variables(environment)}
    assert tams("run", *SMALL, "--out", tmp_path, "-n", ranks, **options).returncode == 0
    assert not tams_hpc.load(tmp_path)[0].missing
