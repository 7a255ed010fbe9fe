"""The set-up ends at a stop signal, even inside a call that never returns to Python."""

import signal
import time

import pytest
from support import TAMS, finish, start, tams_json

MODEL = """\
import ctypes
from pathlib import Path
from tams_models.allen_cahn import AllenCahn

class Stuck(AllenCahn):
    def find_states(self, search):
        if Path("stuck").exists():
            Path("begun").touch()
            lock = ctypes.create_string_buffer(64)
            for _ in range(2):  # the second call waits for ever, and holds Python's lock
                ctypes.PyDLL(None).pthread_mutex_lock(lock)
        return super().find_states(search)
"""
JOB = """\
[model]
name = "stuck.py:Stuck"
[event]
horizon = 0.2
[stepping]
step = 0.1
[sampling]
method = "monte_carlo"
trajectories = 1
realizations = 1
"""


@pytest.mark.long(but=1, most=1)
@pytest.mark.parametrize(("ranks", "number"), [(1, signal.SIGTERM), (2, signal.SIGINT), (1, None)])
def test_a_stuck_set_up_stops_and_the_run_can_be_resumed(tmp_path, ranks, number):
    for name, text in ("stuck.py", MODEL), ("job.toml", JOB), ("stuck", ""):
        (tmp_path / name).write_text(text)
    flags = ["--walltime", 6] if number is None else []
    process = start([*TAMS, "run", "job.toml", "-n", ranks, *flags], cwd=tmp_path)
    while number and process.poll() is None and not (tmp_path / "begun").exists():
        time.sleep(0.02)
    if number:
        process.send_signal(number)
    done = finish(process, timeout=60)
    assert done.returncode == 75, done.stderr
    assert number is None or done.stderr.count("stopped during the set-up") == 1
    if ranks == 2:
        (tmp_path / "stuck").unlink()
        assert tams_json("run", "job.toml", "-n", 1, cwd=tmp_path)["results"][0]["missing"] == []
