"""The generated array: as text, and with `./tams test --slurm` on a real SLURM.

That needs root and Debian's slurm-wlm, munge, libpmix-dev and iproute2. The daemons run from a
scratch folder, in a network namespace of their own that has only a loopback interface.
"""

import os
import shlex
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
from support import JOBS, finish, sets, start, tams_json

import tams_hpc
from tams_hpc.farm.slurm import ArrayScript
from tams_hpc.job.slurm_settings import SlurmSettings

CONFIGURATION = """\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={0}/munge.sock
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={0}/state
SlurmdSpoolDir={0}/spool
SlurmctldPidFile={0}/slurmctld.pid
SlurmdPidFile={0}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
MpiDefault=pmix
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4
PartitionName=debug Nodes=ALL Default=YES State=UP
"""

AWKWARD = 'it\'s 100% "$(touch oops)" #1'


def test_user_values_reach_the_command_unchanged(tmp_path):
    script = ArrayScript(
        3, [f"--comment={AWKWARD}"], [], ["printf", "%s\\n", AWKWARD], ["--", "a b"]
    )
    (tmp_path / "script").write_text(script.text())
    environment = os.environ | {"SLURM_ARRAY_TASK_ID": "2"}
    done = finish(start(["bash", "script"], env=environment, cwd=tmp_path))
    assert done.stdout.splitlines() == [AWKWARD, "--share", "2/3", "--", "a b"]
    (line,) = (line for line in script.text().splitlines() if "--comment" in line)
    assert shlex.split(line) == ["#SBATCH", f"--comment={AWKWARD}"]
    with pytest.raises(tams_hpc.InputError, match="control characters"):
        ArrayScript(1, ["--comment=a\nrm x"], [], ["true"]).text()


@pytest.mark.parametrize(
    ("limit", "seconds"),
    [("5", 300), ("5:30", 330), ("1:02:03", 3723), ("1-2", 93600), ("1-2:03", 93780)],
)
def test_time_limits_are_read_as_sbatch_reads_them(limit, seconds):
    assert SlurmSettings(time=limit).seconds == seconds


def test_the_example_script_is_what_the_command_writes(tmp_path):
    written = Path(tams_json("slurm", JOBS / "amoc_sweep.toml", "--out", tmp_path)["script"])

    def without_paths(path):
        return [
            line
            for line in path.read_text().splitlines()
            if "srun" not in line and "--output" not in line
        ]

    assert without_paths(written) == without_paths(JOBS / "array.sbatch")


def until(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.2)


@pytest.fixture
def slurm():
    """Runs a command on the cluster and returns its output."""
    scratch = Path(tempfile.mkdtemp())  # a socket's path must be short
    scratch.chmod(0o755)
    (scratch / "slurm.conf").write_text(CONFIGURATION.format(scratch))
    (scratch / "munge.key").write_bytes(os.urandom(128))
    (scratch / "munge.key").chmod(0o600)
    environment = os.environ | {
        "SLURM_CONF": str(scratch / "slurm.conf"),
        "OMPI_MCA_oob_tcp_if_include": "lo",
        "OMPI_MCA_btl": "self,vader",
        "OMPI_MCA_mpi_yield_when_idle": "1",
    }
    network = "ip link set lo up && ip address add 127.0.0.2/8 dev lo && echo up && exec sleep 3600"
    daemons = [start(["unshare", "--net", "sh", "-c", network])]
    inside = ["nsenter", f"--net=/proc/{daemons[0].pid}/ns/net"]

    def run(*command):
        done = finish(start([*inside, *command], env=environment))
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    munge = [
        f"--{name}={scratch}/munge.{ending}"
        for name, ending in (
            ("socket", "sock"),
            ("key-file", "key"),
            ("pid-file", "pid"),
            ("seed-file", "seed"),
        )
    ]
    try:
        assert daemons[0].stdout.readline() == "up\n"
        for command in (
            ["munged", "--foreground", "--force", *munge],
            ["slurmctld", "-D"],
            ["slurmd", "-D", "-N", "localhost"],
        ):
            with (scratch / f"{command[0]}.log").open("w") as log:
                daemons.append(
                    start(
                        [*inside, *command], env=environment, stdout=log, stderr=subprocess.STDOUT
                    )
                )
            until((scratch / "munge.sock").exists, "munge")
        until(lambda: run("sinfo", "-h", "-o", "%T") == "idle", "the node")
        yield run
        run("scancel", "--partition=debug")
    finally:
        for daemon in reversed(daemons):
            daemon.terminate()
            finish(daemon)
    shutil.rmtree(scratch)


@pytest.mark.slurm
def test_an_array_with_a_cancelled_and_a_requeued_task_equals_one_launch(slurm, tmp_path):
    job = JOBS / "double_well.toml", *sets(
        "sampling.realizations=30", "sampling.trajectories=2000", "slurm.tasks=2", "slurm.ranks=2",
        "parallel.checkpoint_seconds=0.1",
    )  # fmt: skip
    folder = tmp_path / AWKWARD
    script = tams_json("slurm", *job, "--out", folder)["script"]
    number = slurm("sbatch", "--parsable", script)

    def state(task):
        return slurm("squeue", "-h", "-j", f"{number}_{task}", "-o", "%T")

    for task in 0, 1:
        until(lambda task=task: (folder / f"parts/point-0/realization-{task}.h5").exists(), "work")
    slurm("scancel", f"{number}_1")
    slurm("scancel", "--batch", "--signal=USR1", f"{number}_0")  # as before the time limit
    until(lambda: state(0) == "PENDING", "the requeueing")
    assert "stopped early" in (folder / "task-0.log").read_text()
    missing = tams_json("status", folder)["results"][0]["missing"]
    assert {index % 2 for index in missing} == {0, 1}

    slurm("scontrol", "update", f"JobId={number}_0", "StartTime=now")
    slurm("sbatch", "--array=1", script)
    until(lambda: not slurm("squeue", "-h"), "the array", seconds=600)
    (alone,) = tams_json("run", *job, "--out", tmp_path / "alone", "-n", 1)["results"]
    shutil.rmtree(folder / "parts")
    assert list(tams_hpc.load(folder)[0].estimates) == alone["estimates"]
