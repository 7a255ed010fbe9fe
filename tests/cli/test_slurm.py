"""The generated array: as text, and with `./tams test --slurm` on a real SLURM.

That needs root and Debian's slurm-wlm, munge, libpmix-dev and iproute2. The daemons run from a
scratch folder, in a network namespace of their own that has only a loopback interface.
"""

import os
import pty
import select
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pytest
from boxes import shell_job
from support import JOBS, TAMS, finish, sets, start, tams_json

import tams_hpc
from tams_hpc.cli import job_commands
from tams_hpc.cli.arguments import parse
from tams_hpc.cli.job_commands import Context
from tams_hpc.config.sections import Slurm
from tams_hpc.farm import launcher as library
from tams_hpc.farm.launcher import YIELDING
from tams_hpc.farm.stop import Stop
from tams_hpc.study import slurm as site
from tams_hpc.study.slurm import ArrayScript, placement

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
{1}
LaunchParameters=use_interactive_step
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
    assert Slurm(time=limit).seconds == seconds


@pytest.mark.parametrize(
    ("job", "script"),
    [("amoc_sweep", "array"), ("ocean3d", "ocean3d"), ("amoc_global_fine", "amoc_global_fine")],
)
def test_the_example_script_is_what_the_command_writes(tmp_path, job, script):
    written = Path(tams_json("slurm", JOBS / f"{job}.toml", "--out", tmp_path)["script"])

    def without_paths(path):
        return [
            line
            for line in path.read_text().splitlines()
            if "srun" not in line and "--output" not in line and "folder=" not in line
        ]

    assert without_paths(written) == without_paths(JOBS / f"{script}.sbatch")


def with_programs(folder, **scripts):
    """An environment in which these shell scripts stand in for the programs of their names."""
    for name, text in scripts.items():
        (folder / name).write_text(f"#!/bin/bash\n{text}\n")
        (folder / name).chmod(0o755)
    path = f"{folder}:{os.environ['PATH']}"
    return os.environ | {"PATH": path, "SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "0"}


@pytest.mark.parametrize(
    ("default", "inherited", "working", "suitable", "taken"),
    [
        ("none", None, "pmix pmi2", ["pmix", "pmi2"], "pmix"),
        ("(null)", None, "pmi2", ["pmix", "pmi2"], "pmi2"),
        ("pmix", None, "pmix pmi2", ["pmi2"], "pmi2"),
        ("pmix_v3", None, "pmix", ["pmix"], ""),
        ("none", "none", "pmix", ["pmix"], "pmix"),
        ("none", "pmi2", "pmix pmi2", ["pmix", "pmi2"], "pmi2"),
        ("cray_shasta", None, "pmix pmi2", [], ""),
        ("none", None, "pmi2", ["pmix"], ""),
    ],
)
def test_the_script_takes_a_plugin_that_suits(
    tmp_path, default, inherited, working, suitable, taken
):
    srun = f"""case $1 in
        --mpi=list) printf '\\t%s\\n' none pmi2 pmix >&2;;
        --mpi=*) [[ "{working}" == *"${{1#*=}}"* ]];;
        *) echo "$SLURM_MPI_TYPE";;
    esac"""
    environment = with_programs(tmp_path, srun=srun, scontrol=f"echo 'MpiDefault   = {default}'")
    environment["SLURM_MPI_TYPE"] = inherited or ""
    (tmp_path / "script").write_text(ArrayScript(1, [], [], ["srun"], plugins=suitable).text())
    assert finish(start(["bash", tmp_path / "script"], env=environment)).stdout == f"{taken}\n"


SAVES_ON_SIGNAL = """
import signal, sys, time
signal.signal(signal.SIGUSR1, lambda *_: sys.exit(75))
print("running", flush=True)
time.sleep(30)
"""


@pytest.mark.parametrize(
    "wrapper", ['exec "$@"', '"$@"; exit', 'trap : EXIT; set -o pipefail; (true; "$@"; exit) | cat']
)
def test_the_signal_gets_past_a_launcher_that_is_a_script(tmp_path, wrapper):
    environment = with_programs(tmp_path, mpirun=wrapper, scontrol='echo "$@"')
    script = ArrayScript(1, [], [], ["mpirun", sys.executable, "-c", SAVES_ON_SIGNAL])
    (tmp_path / "script").write_text(script.text())
    process = start(["bash", tmp_path / "script"], env=environment)
    assert process.stdout.readline() == "running\n"
    process.send_signal(signal.SIGUSR1)
    done = finish(process)
    assert (done.returncode, done.stdout) == (75, "requeue 7_0\n")


@pytest.mark.parametrize(
    ("ranks", "group", "cores", "options"),
    [
        (4, 4, 32, ["--nodes=1"]),
        (2, 4, 2, ["--nodes=1"]),
        (256, 4, 128, ["--nodes=2", "--ntasks-per-node=128"]),
        (40, 4, 18, ["--nodes=5", "--ntasks-per-node=8"]),
        (64, 1, 32, []),
        (128, 64, 32, []),
    ],
)
def test_a_group_that_fits_on_a_node_is_not_split(ranks, group, cores, options):
    assert placement(ranks, group, cores) == options


def test_the_size_of_a_node_is_that_of_the_partition(tmp_path, monkeypatch):
    sinfo = "echo 'thin* 2 8'; echo 'thin* 2 12'; echo 'fat 4 32'"
    monkeypatch.setenv("PATH", with_programs(tmp_path, sinfo=sinfo)["PATH"])
    assert [site.cores_per_node(name) for name in (None, "fat", "thin,fat")] == [24, 128, 128]


def script_for(world, folder, *overrides):
    """The script that `tams slurm` writes, with no new process."""
    arguments = parse(["slurm", "double_well", *sets(*overrides), "--out", str(folder)])
    answer = job_commands.slurm(Context(arguments, world, Stop()))
    return Path(answer.data["script"]).read_text()


@pytest.mark.parametrize(
    ("scontrol", "overrides", "words"),
    [
        ("exit 1", ["slurm.tasks=1002"], "tasks must be at most 1001"),
        ("echo 'MaxArraySize = 500'", ["slurm.tasks=501"], "tasks must be at most 500"),
        ("exit 1", ["slurm.signal_seconds=65536", "slurm.time='2-0'"], "at most 65535"),
    ],
)
def test_what_sbatch_would_refuse_is_refused(
    world, tmp_path, monkeypatch, scontrol, overrides, words
):
    monkeypatch.setenv("PATH", with_programs(tmp_path, scontrol=scontrol)["PATH"])
    with pytest.raises(tams_hpc.InputError, match=words):
        script_for(world, tmp_path, *overrides)
    assert not list(tmp_path.rglob("*.sbatch"))


def test_the_choices_of_the_site_and_of_the_user_stand(world, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", with_programs(tmp_path, scontrol="echo MaxArraySize = 5000")["PATH"])
    choices = "tasks=5000", "options=['--nodes=2']", "launcher=['srun', '--mpi=pmi2']"
    text = script_for(world, tmp_path, *(f"slurm.{each}" for each in choices))
    assert "--array=0-4999" in text
    assert [line for line in text.splitlines() if "#SBATCH --nodes" in line] == [
        "#SBATCH --nodes=2"
    ]
    assert "SLURM_MPI_TYPE" not in text


def until(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.2)


@pytest.fixture(scope="module", params=["", "MpiDefault=pmix"], ids=["MpiDefault unset", "pmix"])
def slurm(request):
    """Runs a command on the cluster and returns its output. `slurm.start` only starts one."""
    scratch = Path(tempfile.mkdtemp())  # a socket's path must be short
    scratch.chmod(0o755)
    (scratch / "slurm.conf").write_text(CONFIGURATION.format(scratch, request.param))
    (scratch / "munge.key").write_bytes(os.urandom(128))
    (scratch / "munge.key").chmod(0o600)
    environment = os.environ | {
        "SLURM_CONF": str(scratch / "slurm.conf"),
        "OMPI_MCA_oob_tcp_if_include": "lo",
        "OMPI_MCA_btl": "self,vader",
    }
    environment |= YIELDING  # the node claims more cores than the machine may have
    network = "ip link set lo up && ip address add 127.0.0.2/8 dev lo && echo up && exec sleep 3600"
    daemons = [start(["unshare", "--net", "sh", "-c", network])]
    inside = ["nsenter", f"--net=/proc/{daemons[0].pid}/ns/net"]

    def run(*command):
        done = finish(run.start(*command))
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    run.start = lambda *command, **options: start([*inside, *command], env=environment, **options)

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

    time.sleep(2)  # SLURM refuses a restart in the second in which it revoked the job's credential
    slurm("scontrol", "update", f"JobId={number}_0", "StartTime=now")
    slurm("sbatch", "--array=1", script)
    until(lambda: not slurm("squeue", "-h"), "the array", seconds=600)
    (alone,) = tams_json("run", *job, "--out", tmp_path / "alone", "-n", 1)["results"]
    shutil.rmtree(folder / "parts")
    assert list(tams_hpc.load(folder)[0].estimates) == alone["estimates"]


SMALL = "double_well", *sets("sampling.realizations=2", "sampling.trajectories=20")


def small_run(folder, *more):
    return shlex.join(map(str, [*TAMS, "run", *SMALL, "--no-report", "--out", folder, *more]))


def is_complete(folder):
    return not tams_hpc.load(folder)[0].missing


@pytest.mark.slurm
def test_ranks_with_no_plugin_are_refused_unless_they_are_meant_to_work_apart(slurm, tmp_path):
    srun = "srun", "--mpi=none", "--ntasks=2", "sh", "-c"
    done = finish(slurm.start(*srun, small_run(tmp_path / "refused")))
    assert (done.returncode, done.stderr.count("tams: error")) == (2, 1), done.stderr
    assert f"--mpi={library.likely_protocols()[0]}" in done.stderr
    assert not (tmp_path / "refused").exists()
    slurm(*srun, small_run(tmp_path / "apart", "-n", 1) + ' --share "$SLURM_PROCID/2"')
    assert is_complete(tmp_path / "apart")


@pytest.mark.slurm
def test_an_array_with_one_rank_in_a_task_starts_no_mpiexec(slurm, tmp_path):
    one = sets("slurm.ranks=1", "slurm.tasks=2")
    script = tams_json("slurm", *SMALL, *one, "--out", tmp_path / "run")["script"]
    path = with_programs(tmp_path, mpiexec="exit 1")["PATH"]
    slurm("env", f"PATH={path}", "sbatch", "--wait", script)
    assert is_complete(tmp_path / "run")


@pytest.mark.slurm
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("launcher", ["mpiexec -n 2", "srun -n 1"])
def test_a_program_in_an_array_may_call_a_launcher_itself(slurm, tmp_path, launcher, ranks):
    """A few of its calls start an MPI program, which says how many ranks it has."""
    count = "from mpi4py import MPI; print(MPI.COMM_WORLD.allreduce(1))"
    plugin = "" if "mpiexec" in launcher else " --mpi=pmix"
    launch = f'{launcher}{plugin} {sys.executable} -c "{count}" >> ranks-$SLURM_ARRAY_TASK_ID'
    root = "export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"
    sampling = {"sampling": {"trajectories": 8, "discard": 2, "realizations": 2}}
    options = {"tasks": 2, "ranks": ranks, "options": [f"--cpus-per-task={2 // ranks}"]}
    oversubscribe = "export OMPI_MCA_rmaps_base_oversubscribe=1" if ranks == 1 else ""
    before = f"{root}; {oversubscribe}\nif [ $(($3 % 16)) = 0 ]; then {launch} || exit 1; fi"
    job = shell_job(tmp_path, before, model={"retries": 0}, slurm=options, **sampling)
    script = tams_json("slurm", job, "--out", tmp_path / "run")["script"]
    slurm("sbatch", "--wait", script)
    for task in 0, 1:
        assert set((tmp_path / f"ranks-{task}").read_text()) == {launcher[-1], "\n"}
    (alone,) = tams_hpc.Job.load(shell_job(tmp_path / "alone", **sampling)).run()
    assert list(tams_hpc.load(tmp_path / "run")[0].estimates) == list(alone.estimates)


@pytest.mark.slurm
def test_a_batch_script_may_run_the_command_itself_or_through_mpiexec(slurm, tmp_path):
    root = "OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"
    commands = [
        small_run(tmp_path / "0"),
        small_run(tmp_path / "1", "-n", 1),
        f"{root} mpiexec -n 2 {small_run(tmp_path / '2')}",
        f"srun --ntasks=1 {small_run(tmp_path / '3')}",
    ]
    slurm("sbatch", "--wait", "-n2", f"--output={tmp_path}/log", "--wrap", " && ".join(commands))
    assert all(is_complete(tmp_path / str(number)) for number in range(4))


@pytest.mark.slurm
@pytest.mark.parametrize("shell", ["salloc -n2", "srun -n2 --mpi=pmix --pty bash --norc"])
def test_commands_that_are_typed_in_a_shell_on_the_node_work(slurm, tmp_path, shell):
    submitted = shlex.quote(small_run(tmp_path / "3", "-n", 1))
    commands = [
        small_run(tmp_path / "0"),
        small_run(tmp_path / "1", "-n", 1),
        small_run(tmp_path / "2", "-n", 1),
        f"sbatch --wait -n1 --output={tmp_path}/log --wrap {submitted}",
    ]
    keyboard, terminal = pty.openpty()
    session = "setsid", "--ctty", "--wait", *shell.split()
    process = slurm.start(*session, stdin=terminal, stdout=terminal, stderr=terminal)
    os.close(terminal)
    os.write(keyboard, f"{' && '.join(commands)}; exit\n".encode())
    screen = b""
    with open(keyboard, "rb", buffering=0) as output, suppress(OSError):
        while select.select([output], [], [], 120)[0] and (more := output.read(4096)):
            screen += more
    assert finish(process, timeout=10).returncode == 0, screen.decode()
    assert all(is_complete(tmp_path / str(number)) for number in range(4))


@pytest.mark.parametrize(("stores", "said"), [(True, "requeue 7_0\n"), (False, "")])
def test_a_task_that_stores_nothing_is_not_requeued_for_ever(tmp_path, stores, said):
    environment = with_programs(tmp_path, scontrol='echo "$@"') | {"SLURM_RESTART_COUNT": "2"}
    command = [sys.executable, "-c", SAVES_ON_SIGNAL]
    (tmp_path / "script").write_text(ArrayScript(1, [], [], command, folder=str(tmp_path)).text())
    process = start(["bash", tmp_path / "script"], env=environment)
    assert process.stdout.readline() == "running\n"
    (tmp_path / "checkpoint.h5").touch()
    os.utime(tmp_path / "checkpoint.h5", (0, time.time() + (5 if stores else -60)))
    process.send_signal(signal.SIGUSR1)
    done = finish(process)
    assert (done.returncode, done.stdout) == (75, said)
    assert ("nothing was stored" in done.stderr) != stores
