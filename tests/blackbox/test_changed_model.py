"""A stored result is never shown for a changed model, and no unrelated file has a part in it."""

import os
import shutil
import sys

import pytest
from boxes import KEYS, calls, shell_job

import tams_hpc
from tams_hpc.blackbox import state_files
from tams_hpc.blackbox.trial_of_program import ProgramTrial

OWN_SEED = 'set -- "$1" "$2" $(od -An -N3 -tu4 /dev/urandom)'


def run(job, realizations=1, **options):
    job = tams_hpc.Job.load(job, {"sampling.realizations": realizations}), job.parent / "run"
    return job[0].run(job[1], report=False, **options)[0]


@pytest.mark.long(but=1)
@pytest.mark.parametrize(
    ("name", "words"), [("walk.sh", "the file walk.sh"), ("start.txt", ".model. start")]
)
def test_another_program_or_start_may_not_go_on_with_a_run(name, words, tmp_path):
    command = ["sh", "walk.sh", "{restart_in}", "{restart_out}", "{seed}", "--log=calls"]
    job = shell_job(tmp_path, model={"command": command})
    (tmp_path / "calls").touch()
    run(job)
    run(job, 2)  # a file that it writes to is no part of the model
    before = (tmp_path / name).read_text()
    (tmp_path / name).write_text(before + "\n")
    for count in 2, 3:
        with pytest.raises(tams_hpc.InputError, match=f"{words} has changed"):
            run(job, count)
    (tmp_path / name).write_text(before)
    assert len(run(job, 3).realizations) == 3


@pytest.mark.long(but=1, most=2)
@pytest.mark.parametrize(
    ("place", "reading"),
    [
        ("job/input/namelist", "cat input/namelist"),
        ("job/input/year_3.txt", "cd input; cat year_$x.txt 2> /dev/null || echo 0"),
        ("elsewhere/bias.nml", '[ $x -gt 2 ] && cat "$DATA/bias.nml" || echo 0'),
        ("elsewhere/bias.nml", "[ $x -gt 2 ] && cat ../elsewhere/bias.nml || echo 0"),
        ("job/co2_2005.dat", "[ $x -gt 2 ] && cat $(printf co2_; echo 2005.dat) || echo 0"),
        ("shared/melt.txt", "[ $x -gt 2 ] && cd .. && cd shared && cat melt.txt || echo 0"),
        ("bin/helper", "[ $x -gt 2 ] && helper || echo 0"),
        pytest.param(
            "job/deep/down/secret",
            "cat $(echo terces/nwod/peed | sed 's/./&\\n/g' | tac | tr -d '\\n')",
            marks=pytest.mark.skipif(sys.platform != "linux", reason="nothing names the file"),
        ),
    ],
)
def test_a_changed_file_is_noticed_wherever_it_lies(place, reading, tmp_path, monkeypatch):
    """The steps never repeat, so only the files can tell."""
    monkeypatch.setenv("DATA", str(tmp_path / "elsewhere"))
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    job = shell_job(tmp_path / "job", OWN_SEED, last=f"echo $((x + $({reading})))")
    (path := tmp_path / place).parent.mkdir(parents=True, exist_ok=True)
    form = "#!/bin/sh\necho {}\n" if "bin" in place else "{}\n"
    path.write_text(form.format(0))
    path.chmod(0o755 if "bin" in place else 0o644)
    first = run(job)
    (tmp_path / "job/notes.txt").write_text("an unrelated file")
    assert run(job).mean == first.mean
    path.write_text(form.format(1))
    with pytest.raises(tams_hpc.InputError, match=f"{path.name} has changed"):
        run(job)


@pytest.mark.long
def test_a_change_that_lies_in_no_file_is_noticed_by_the_steps(tmp_path, monkeypatch):
    job = shell_job(tmp_path, last="echo $x.$BIAS")
    monkeypatch.setenv("BIAS", "1")
    run(job)
    monkeypatch.setenv("BIAS", "2")
    with pytest.raises(tams_hpc.InputError, match="other values for its step 1"):
        run(job)
    shutil.rmtree(tmp_path / "run/setup")
    with pytest.raises(tams_hpc.InputError, match="other values for its step 1"):
        run(job)
    monkeypatch.setenv("BIAS", "1")
    assert len(run(job, 2).realizations) == 2


def test_every_byte_of_a_large_file_counts(tmp_path, monkeypatch):
    for name, value in {"_BLOCK": 4, "_MOST_BLOCKS": 2, "LARGE": 8}.items():
        monkeypatch.setattr(state_files, name, value)
    job = shell_job(tmp_path, "test -r forcing.nc")
    (tmp_path / "forcing.nc").write_bytes(bytes(100))
    run(job)
    (tmp_path / "forcing.nc").write_bytes(bytes(99) + b"\1")
    with pytest.raises(tams_hpc.InputError, match=r"forcing.nc, in full, has changed"):
        run(job)


READING = """
import time
from pathlib import Path
import numpy as np
import tams_hpc as tams

PUSH = np.loadtxt(Path(__file__).parent.parent / "data" / "push.csv")

class Pushed(tams.Simulator):
    def start(self, rng):
        return 0.0

    def advance(self, x, now, step, rng):
        time.sleep(0.011)
        return x + PUSH[round(now / step)] + rng.standard_normal()

    def coordinate(self, x, now):
        return x
"""


def test_the_data_of_a_slow_simulator_count_at_every_time(tmp_path):
    for name, text in ("job/model.py", READING), ("job/data/push.csv", "0\n" * 20):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text.replace(".parent.parent", ".parent"))
    keys = KEYS | {"trajectories": 2, "realizations": 1}
    job = tams_hpc.Job(f"{tmp_path}/job/model.py:Pushed", **keys)
    job.run(tmp_path / "run", report=False)
    (tmp_path / "job/data/push.csv").write_text("0\n" * 9 + "1\n" + "0\n" * 10)
    with pytest.raises(tams_hpc.InputError, match=r"push.csv has changed"):
        job.run(tmp_path / "run", report=False)


def test_a_file_that_a_simulator_writes_now_and_then_is_no_part_of_it(tmp_path):
    note = 'print(x, file=open(Path(__file__).with_name("events.csv"), "a")) if x > 3 else None'
    text = READING.replace("time.sleep(0.011)", note).replace(
        "PUSH = np.loadtxt", "PUSH = [0] * 9 #"
    )
    (tmp_path / "model.py").write_text(text)
    (tmp_path / "events.csv").touch()
    keys = {"horizon": 3.0, "step": 1.0, "level": 4.0, "trajectories": 50, "realizations": 2}
    (result,) = tams_hpc.Job(f"{tmp_path}/model.py:Pushed", **keys).run(
        tmp_path / "run", report=False
    )
    assert (len(result.realizations), bool((tmp_path / "events.csv").read_text())) == (2, True)


def test_an_edit_in_the_middle_of_a_run_stops_it(tmp_path):
    edit = "[ $(wc -l < calls) = 60 ] && echo 1 | dd of=bias.txt 2> /dev/null"
    job = shell_job(tmp_path, edit, last="echo $((x + $(cat bias.txt)))")
    (tmp_path / "bias.txt").write_text("0\n")
    with pytest.raises(tams_hpc.InputError, match=r"bias.txt has changed while the run was going"):
        run(job)
    assert not tams_hpc.load(tmp_path / "run")[0].realizations


@pytest.mark.long
def test_the_trial_of_an_edited_model_is_not_taken_from_an_unfinished_set_up(tmp_path):
    job = shell_job(tmp_path)
    run(job)
    shutil.rmtree(tmp_path / "run/parts")
    (tmp_path / "run/results.h5").unlink()
    shell_job(tmp_path, 'set -- "$1" "$2" 14')
    with pytest.raises(tams_hpc.InputError, match="the seed does not matter"):
        run(job)


def test_a_file_that_another_program_opens_during_the_trial_is_no_part_of_it(tmp_path, monkeypatch):
    def read_once_before(name):
        def reading(*arguments):
            monkeypatch.setattr(ProgramTrial, name, real)
            (tmp_path / "notes.txt").read_text()
            return real(*arguments)

        real = getattr(ProgramTrial, name)
        monkeypatch.setattr(ProgramTrial, name, reading)

    read_once_before("start_values")
    read_once_before("findings")
    job = shell_job(tmp_path)
    (tmp_path / "notes.txt").write_text("first")
    first = run(job)
    (tmp_path / "notes.txt").write_text("second")
    assert run(job).mean == first.mean


def test_a_run_holds_nothing_of_an_unrelated_file(tmp_path):
    job = shell_job(tmp_path, "log() { :; }; log  # as in private-letter.pdf")
    for name in "private-letter.pdf", "log", "password.txt":
        (tmp_path / name).write_text("x")
    first = run(job)
    stored = b"".join(path.read_bytes() for path in (tmp_path / "run").rglob("*.h5"))
    digest = state_files.content_digest(tmp_path / "log").encode()
    assert b"walk.sh" in stored
    assert not any(each in stored for each in (b"private", b"password", b"file log", digest))
    (tmp_path / "log").write_text("y")
    moved = shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name}-moved"))
    assert (run(moved / "job.toml").mean, len(calls(moved))) == (
        first.mean,
        len(calls(tmp_path)) + 2,
    )
