"""What a program is given, and how its reply is read."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest
from boxes import result_of, shell_job
from support import finish, start, tams, tams_json

import tams_hpc
from tams_hpc.blackbox.children import MOST_OUTPUT, Caller
from tams_hpc.blackbox.program import read_reply


def reply_of(script, folder):
    caller = Caller(folder)
    try:
        assert caller.call(["bash", "-c", script], None, lambda: None) == 0
    finally:
        caller.close()
    return read_reply(caller.output)


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        (b"-1.5D+02", -150.0),
        (b" .5\n", 0.5),
        (b"2.Q0\r\n\r\n", 2.0),
        (b" 0.1000-100\n", 1e-101),
        (b"-1.0+100\n", -1e100),
        (b"\xef\xbb\xbf0.5\0\0\n\x1b[0m", 0.5),
        (b"temp\xe9rature\n10%\r50%\r0.5\nFORTRAN STOP\n", 0.5),
        (b'{"coordinate": 2, "features": [1, -nan], "diagnostics": {"a": -inf}}', 2.0),
        (b'{"coordinate": -.5D-100, "diagnostics": {"a: .5}": 1.-100, "b": +3.}}', -5e-101),
        (b'{"coordinate": 7}\n {"diagnostics":\n {"a": 1}, "coordinate":\n 0.5\n }\n', 0.5),
        (b"1,5", "LC_NUMERIC"),
        (b"******", "too wide for its format"),
        (b"{'coordinate': 1}", "double quotes"),
        (b"0.5 0.7", "printed no number"),
        (b"2024-100", "printed no number"),
        (b"1_0", "printed no number"),
        (b"[1.0]", "printed no number"),
        (b'{"coordinate": true}', "printed no number"),
        (b'0.5\n{"coordinate": 0.7', "printed no number"),
        (b'{"coordinate": "1"}', "one real number"),
        (b'{"coordinate": nan}', "is nan"),
        (b"Infinity", "is inf"),
    ],
)
def test_what_a_program_may_print(printed, expected, tmp_path):
    (tmp_path / "printed").write_bytes(printed)
    if isinstance(expected, str):
        with pytest.raises(tams_hpc.ModelError, match=expected):
            reply_of("cat printed", tmp_path)
    else:
        assert reply_of("cat printed", tmp_path).coordinate == expected


@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs a Fortran compiler")
@pytest.mark.parametrize("form", ["*", "'(D20.10)'", "'(ES20.10)'", "'(G0)'"])
def test_what_fortran_itself_prints(form, tmp_path):
    (tmp_path / "a.f90").write_text(f"print {form}, -1.25d-120\nstop 0\nend\n")
    subprocess.run(["gfortran", "a.f90"], cwd=tmp_path, check=True)
    assert reply_of("./a.out 2>&1", tmp_path).coordinate == pytest.approx(-1.25e-120, abs=0)


@pytest.mark.long(but=3, most=3)
@pytest.mark.parametrize(
    "script",
    [
        "echo ok; echo 0.59 > /dev/stdout",
        "echo 12; exec > >(sleep 0.3; cat); echo 0.59",
        "printf 0.5; exec > >(sleep 0.3; cat); echo 9",
        "sleep 100 & echo 0.59",
        f"yes 1234567 | head -c {3 * MOST_OUTPUT} | tee /dev/stderr; echo 0.59",
    ],
)
def test_a_reply_is_read_whole(script, tmp_path):
    assert reply_of(script, tmp_path).coordinate == 0.59


def test_a_reply_may_be_long_up_to_a_limit(tmp_path):
    (tmp_path / "long").write_text(json.dumps({"coordinate": 1, "features": [1 / 3] * 10**5}))
    assert len(reply_of("cat long", tmp_path).features) == 10**5
    for size in MOST_OUTPUT + 1, 3 * MOST_OUTPUT:
        with pytest.raises(tams_hpc.ModelError, match="longer than 16 MiB"):
            reply_of(f"head -c {size} /dev/zero | tr '\\0' 0", tmp_path)


def test_braces_may_be_meant_as_they_are(tmp_path):
    words = "{{seed}} ${STEP} {x}", '{"a":{step}}'
    command = ["sh", "walk.sh", "{restart_in}", "{restart_out}", "{seed}", *words]
    job = shell_job(tmp_path, 'echo "$4 $5" > given', model={"command": command})
    assert tams_hpc.Job.load(job).doctor().passed
    assert (tmp_path / "given").read_text() == '{seed} ${STEP} {x} {"a":1}\n'


@pytest.mark.long(but=2)
@pytest.mark.parametrize("name", ["random", "./-x", "{seed}"])
def test_a_new_program_runs_whatever_its_name(name, tmp_path):
    assert tams("new", name, "--kind", "program", cwd=tmp_path).returncode == 0
    assert tams_json("doctor", f"{name}.toml", "-n", 1, cwd=tmp_path)["passed"]


OF_THE_USER = {
    "OMPI_MCA_opal_cuda_support": "0",
    "PMIX_MCA_gds": "hash",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
LAUNCH = "mkdir once && env > seen && mpiexec -n 2 echo a > ranks"
NESTED = f"""
import subprocess
import tams_hpc as tams

class Nested(tams.Simulator):
    def start(self, rng):
        return 0.0

    def advance(self, x, time, step, rng):
        subprocess.run({LAUNCH!r}, shell=True, stderr=subprocess.DEVNULL)
        return x + rng.standard_normal()

    def coordinate(self, x, time):
        return x
"""


def variables_in(text):
    return dict(re.findall(r"(?m)^((?:OMPI|ORTE|PRTE|PMI|MPIR|SLURM|TAMS_[LU])\w*)=(.*)", text))


@pytest.mark.long(but=1, most=1)
@pytest.mark.parametrize(
    ("kind", "ranks"), [("simulator", 1), ("simulator", 2), ("program", 1), ("program", 2)]
)
def test_a_child_has_the_users_environment_and_may_start_mpi(kind, ranks, tmp_path):
    """In the environment of a rank, mpiexec refuses to be called recursively."""
    job = shell_job(tmp_path, LAUNCH, sampling={"realizations": 1})
    if kind == "simulator":
        (tmp_path / "nested.py").write_text(NESTED)
        job.write_text(
            '[model]\nname = "nested.py:Nested"\n[event]' + job.read_text().split("[event]")[1]
        )
    users = os.environ | OF_THE_USER
    result_of(tams("run", job, "--json", "-n", ranks, cwd=tmp_path, env=users))
    assert (tmp_path / "ranks").read_text().split() == ["a", "a"]
    had = variables_in("\n".join(f"{name}={value}" for name, value in users.items()))
    assert variables_in((tmp_path / "seen").read_text()) == had


def test_a_simulator_may_end_a_pool_of_workers(tmp_path):
    pool = "with multiprocessing.get_context('fork').Pool(1) as pool: pool.apply_async(os.wait)"
    text = re.sub(
        r"subprocess\.run.*", pool, NESTED.replace("subprocess\n", "multiprocessing, os, signal\n")
    )
    (tmp_path / "nested.py").write_text(text.replace("os.wait", "signal.pause"))
    job = shell_job(tmp_path, event={"horizon": 1.0}, sampling={"realizations": 1})
    job.write_text(
        '[model]\nname = "nested.py:Nested"\n[event]' + job.read_text().split("[event]")[1]
    )
    done = tams("run", job, "--json", "-n", 1, cwd=tmp_path, env=dict(os.environ))
    assert (result_of(done)["steps"], "stopped" in done.stderr) == (8, False)


LATE_CHILD = """
import os, signal, time
from tams_hpc.farm.stop import Stop

os.register_at_fork(after_in_child=lambda: time.sleep(0.2))
(stop := Stop()).listen()
if not (child := os.fork()):
    os._exit(0)
os.kill(child, signal.SIGTERM)
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), stop.wanted())
signal.raise_signal(signal.SIGTERM)
print(stop.wanted())
"""


def test_so_it_may_before_a_worker_has_begun_to_run():
    done = finish(start([sys.executable, "-c", LATE_CHILD]))
    assert done.stdout.split() == ["-15", "False", "True"]


@pytest.mark.long
def test_a_child_keeps_the_allocation_of_a_task_that_starts_mpi_alone(tmp_path):
    job = shell_job(tmp_path, "env > seen", sampling={"realizations": 1})
    allocation = {"SLURM_JOBID": "7", "SLURM_NODELIST": "n[1-2]", "SLURM_MPI_TYPE": "pmix"}
    step = {"SLURM_STEP_NUM_TASKS": "1", "SLURM_PROCID": "0", "PMIX_RANK": "0"}
    result_of(tams("run", job, "--json", "-n", 1, cwd=tmp_path, env=os.environ | allocation | step))
    seen = variables_in((tmp_path / "seen").read_text())
    assert (allocation | {"SLURM_OVERLAP": "1"}).items() <= seen.items()
    assert not seen.keys() & step.keys()


@pytest.mark.long
def test_an_mpi4py_with_no_library_leaves_one_process(tmp_path):
    (tmp_path / "mpi4py").mkdir()
    (tmp_path / "mpi4py/__init__.py").touch()
    (tmp_path / "mpi4py/MPI.py").write_text("raise RuntimeError('cannot load MPI library')")
    script = (
        f"import tams_hpc; print(tams_hpc.Job.load({str(shell_job(tmp_path))!r}).run()[0].steps)"
    )
    done = finish(start([sys.executable, "-c", script], cwd=tmp_path))
    assert int(done.stdout) > 0, done.stderr
