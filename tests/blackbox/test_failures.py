"""A program that fails gets a clear message, loses no work, and leaves no process."""

import os
import re
import subprocess
import sys
import time

import pytest
from boxes import PROBE, calls, processes_in, shell_job, strays
from support import TAMS, finish, start

import tams_hpc

FAULTY = "[ -e broken ] && [ $(wc -l < calls) -gt 100 ]"
"""From some call of the second realization on."""


def run(job, out, **keys):
    return tams_hpc.Job.load(job, keys).run(out, report=False)[0]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    result = run(shell_job(folder), folder / "run")
    assert result.mean > 0
    assert result.realizations[0].steps + 40 < 100 < len(calls(folder))
    return list(result.estimates), calls(folder)


@pytest.mark.long(most=1)
@pytest.mark.parametrize(
    ("fault", "words", "tries"),
    [
        ("echo out of luck >&2; exit 3", "3 times on the same seed.*exit status 3.*out of luck", 3),
        ("kill -s SEGV $$", "signal 11 .Segmentation fault", 3),
        ("setsid sleep 100 & sleep 100", "timed out, at .model. timeout = 0.3 seconds", 3),
        ("echo all done; exit", "printed no number.*not 'all done'", 1),
        ("exit", "printed no number", 1),
        ("echo -nan; exit", "coordinate is nan", 1),
        ('rm "$2"', "wrote no state", 1),
        (': > "$2"', "wrote no state, or an empty one", 1),
        ('ln -sf "$PWD/start.txt" "$2"', "a link", 1),
    ],
    ids=lambda each: str(each)[:12],
)
def test_a_failure_is_named_and_the_run_goes_on_once_it_is_mended(
    fault, words, tries, sound, tmp_path
):
    home, out = tmp_path / "a \"b\" 'c' $d *", tmp_path / "run $(x) 'y"
    job = shell_job(home, after=f"if {FAULTY}; then {fault}; fi", model={"timeout": 0.3})
    (home / "broken").touch()
    with pytest.raises(tams_hpc.ModelError, match=f"(?s)realization 1, at time.*{words}") as caught:
        run(job, out)
    assert processes_in(home) == []
    assert calls(home) == sound[1][:100] + [sound[1][100]] * tries
    assert len(list(out.glob("failed/*/output.txt"))) == tries

    (home / "broken").unlink()
    result = run(job, out, **{"model.timeout": 60, "model.retries": 0})
    assert list(result.estimates) == sound[0]
    assert sorted(calls(home)[100 + tries + PROBE :]) == sorted(sound[1][100:])
    assert strays(out) == []

    command = str(caught.value).split("To repeat the call:")[1]
    assert re.fullmatch(rb"-?\d\n", subprocess.check_output(command, shell=True))
    assert calls(home)[-1] == sound[1][100]


def test_a_crash_that_passes_costs_nothing_but_is_told(sound, tmp_path):
    job = shell_job(tmp_path, after='[ $(wc -l < calls) = 50 ] && { echo 9 > "$2"; exit 1; }')
    result = run(job, tmp_path / "run")
    assert list(result.estimates) == sound[0]
    assert any(f"1 of {result.steps + 1} calls" in line for line in result.warnings)


def test_a_program_that_changes_its_input_is_refused_and_the_start_is_safe(tmp_path):
    with pytest.raises(tams_hpc.ModelError, match=r"changed, moved or removed .restart_in."):
        run(shell_job(tmp_path, after='echo 7 >> "$1"'), tmp_path / "run")
    assert (tmp_path / "start.txt").read_text() == "0\n"


def test_a_full_disk_is_named_even_if_the_program_does_not_notice(sound, tmp_path, monkeypatch):
    job, real = shell_job(tmp_path), os.statvfs

    def room(path):
        fields = list(real(path))
        fields[4] = fields[4] if len(calls(tmp_path)) <= 100 else 0  # the free blocks
        return os.statvfs_result(fields)

    with monkeypatch.context() as patch:
        patch.setattr(os, "statvfs", room)
        with pytest.raises(tams_hpc.TamsError, match=r"the disk of .* is full"):
            run(job, tmp_path / "run")
    assert len(tams_hpc.load(tmp_path / "run")[0].realizations) == 1
    assert list(run(job, tmp_path / "run").estimates) == sound[0]
    assert len(calls(tmp_path)) == len(sound[1]) + 1 + PROBE


@pytest.mark.long
def test_states_may_be_folders_and_go_when_nothing_needs_them(sound, tmp_path):
    count = 'ls "$(dirname "$2")" | wc -l >> held'
    before = f'{count}; mkdir -p "$2/deep"; set -- "$1/deep/x" "$2/deep/x" $3'
    job = shell_job(tmp_path, before, model={"start": "spin up/*"})
    (tmp_path / "spin up/one.d/deep").mkdir(parents=True)
    (tmp_path / "spin up/one.d/deep/x").write_text("0\n")
    result = run(job, tmp_path / "run")
    assert (list(result.estimates), strays(tmp_path / "run")) == (sound[0], [])
    held = max(map(int, (tmp_path / "held").read_text().split()[-result.steps :]))
    assert held < result.steps / 4
    assert 2 * held <= result.peak_bytes <= 3 * (held + 2)  # a state has two or three bytes


def test_a_call_is_not_made_again_if_steps_do_not_repeat(tmp_path):
    """Another try would be another path, and those that crash would be missing."""
    own_seed = 'set -- "$1" "$2" $(od -An -N3 -tu4 /dev/urandom)'
    job = shell_job(tmp_path, own_seed, "[ $(wc -l < calls) = 70 ] && exit 1")
    with pytest.raises(tams_hpc.ModelError, match=r"exit status 1\. The call is not made again"):
        run(job, tmp_path / "run")
    assert len(calls(tmp_path)) == 70


@pytest.mark.long(most=1)
@pytest.mark.parametrize(("number", "ranks"), [(9, 1), (9, 2), (15, 1), (2, 2)])
def test_no_child_outlives_a_run_that_is_ended_within_a_call(number, ranks, sound, tmp_path):
    home, out = tmp_path / "home", tmp_path / "run"
    hang = "trap '' TERM; setsid sleep 100 & touch hanging; sleep 100"
    job = shell_job(home, f"if {FAULTY}; then {hang}; fi")
    (home / "broken").touch()
    process = start([*TAMS, "run", job, "--out", out, "-n", ranks, "--no-report"])
    while not (home / "hanging").exists():
        assert process.poll() is None
        time.sleep(0.02)
    assert processes_in(home)
    process.send_signal(number)
    assert finish(process, 30).returncode == (-9 if number == 9 else 75)
    deadline = time.monotonic() + 20
    while processes_in(home):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    (home / "broken").unlink()
    assert list(run(job, out).estimates) == sound[0]
    assert len(calls(home)) <= len(sound[1]) + ranks + PROBE


@pytest.mark.long
def test_a_killed_run_with_no_folder_leaves_no_states(tmp_path):
    job = shell_job(tmp_path / "home", f"if {FAULTY}; then touch hanging; sleep 100; fi")
    (tmp_path / "home/broken").touch()
    (temporary := tmp_path / "temporary").mkdir()
    script = f"import tams_hpc; tams_hpc.Job.load({str(job)!r}).run()"
    process = start([sys.executable, "-c", script], env=os.environ | {"TMPDIR": str(temporary)})
    while not (tmp_path / "home/hanging").exists():
        assert process.poll() is None
        time.sleep(0.02)
    assert list(temporary.glob("tams-*/states/*"))
    process.terminate()
    finish(process)
    deadline = time.monotonic() + 20
    while list(temporary.glob("tams-*")):
        assert time.monotonic() < deadline
        time.sleep(0.05)
