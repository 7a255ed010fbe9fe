"""A program whose seeds repeat, or whose restart files lose something, is refused."""

import random
import shutil
import subprocess

import pytest
from boxes import calls, shell_job

import tams_hpc
from tams_hpc.blackbox import trial_paths
from tams_hpc.blackbox.seeds import SEEDS, SeedWatch

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")

SOURCE = r"""
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
static uint64_t s;
static double uniform(void) {
    uint64_t z = (s += 0x9E3779B97F4A7C15u);
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
    z = (z ^ z >> 27) * 0x94D049BB133111EBu;
    return (((z ^ z >> 31) >> 12) + 0.5) * 0x1p-52;
}
static double normal(void) {
    double radius = sqrt(-2 * log(uniform()));
    return radius * cos(6.283185307 * uniform());
}
static uint64_t entropy(void) {
    uint64_t bits;
    return fread(&bits, 8, 1, fopen("/dev/urandom", "rb")) ? bits : 0;
}
int main(int count, char **word) {
    double x = 0, y = 288.15, t = atof(word[4]), red = 0;
    float pair[2];
    long seed = atol(word[3]);
    FILE *in = fopen(word[1], "rb"), *out = fopen(word[2], "wb"), *side = fopen("calls", "a");
    fprintf(side, "%ld\n", seed);
    if (t > 0) { READ; }
    s = SEED;
    STEP;
    WRITE;
    printf("%.17g\n", x + y - 288.15);
    return fclose(out);
}
"""
PARTS = {
    "READ": 'if (fscanf(in, "%lf %lf", &x, &y) != 2) return 1',
    "SEED": "seed",
    "STEP": "x = 0.5 * x + 0.001 * normal(); y += 0.0004",
    "WRITE": r'fprintf(out, "%.17g %.17g\n", x, y)',
}
FLOATS = {
    "READ": "if (fread(pair, 4, 2, in) != 2) return 1; x = pair[0]; y = pair[1]",
    "WRITE": "pair[0] = x; pair[1] = y; fwrite(pair, 4, 2, out)",
}
BESIDE = """side = fopen("red.txt", "r"); if (side && fscanf(side, "%lf", &red) != 1) return 1;
red = 0.9 * red + normal(); x = 0.5 * x + 0.001 * red;
fprintf(fopen("red.txt", "w"), "%.17g", red)"""


def program(folder, sampling=None, **parts):
    source = SOURCE
    for name, text in (PARTS | parts).items():
        source = source.replace(name, text)
    subprocess.run(
        ["cc", "-xc", "-", "-o", folder / "model", "-lm"], input=source.encode(), check=True
    )
    command = ["./model", "{restart_in}", "{restart_out}", "{seed}", "{time}"]
    sections = {"event": {"horizon": 8.0, "level": 0.005}, "sampling": sampling or {}}
    return tams_hpc.Job.load(shell_job(folder, model={"command": command}, **sections))


def written(form):
    return {"WRITE": rf'fprintf(out, "{form} {form}\n", x, y)'}


@pytest.mark.long(but=5, most=5)
@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"SEED": "seed > 900000000 ? 900000000 : seed"}, "all the largest do"),
        ({"SEED": "seed > 2100000000 ? 1 : seed"}, "all the largest do"),
        ({"SEED": "(uint16_t) seed"}, "only their last digits matter"),
        ({"SEED": "seed % 100000"}, "only their last digits matter"),
        ({"SEED": "seed % 30081"}, "only their last digits matter"),
        ({"SEED": "7"}, "the seed does not matter"),
        (written("%g"), "loses digits: the last digit of a number like 288.15 "),
        (written("%.3f"), "loses digits"),
        (written("%13.5E"), "loses digits"),
        (written("%g") | {"SEED": "entropy()"}, "loses digits"),
        (FLOATS | {"STEP": "x = 0.5 * x + 1e-4 * normal(); y += 1e-5"}, "in single precision"),
        ({"STEP": BESIDE}, "depends on red.txt, which the step before has written"),
    ],
    ids=str,
)
def test_a_faulty_program_is_refused_before_it_is_sampled(parts, words, tmp_path):
    with pytest.raises(tams_hpc.InputError, match=words):
        program(tmp_path, **parts).run(tmp_path / "run")
    assert not (tmp_path / "run/parts").exists()


@pytest.mark.long
def test_a_program_that_seeds_itself_by_the_clock_is_refused(tmp_path):
    with pytest.raises(tams_hpc.InputError, match=r"by the clock|the seed does not matter"):
        program(tmp_path, SEED="time(NULL)").run()


@pytest.mark.long(but=1, most=2)
@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"SEED": "seed % 900000011"},
        {"SEED": "entropy()"},
        {"STEP": "x = 0.5 * x + (uniform() < 0.55 ? 0 : 0.001 * normal())"},
        written("%g") | {"STEP": "x = 0.5 * x + normal()"},
        written("%.9e"),
        FLOATS | {"STEP": "x = 0.5 * x + 0.1 * normal()"},
        {"WRITE": r'fprintf(out, "%.17g %.17g written at %ld\n", x, y, (long) entropy())'},
    ],
    ids=str,
)
def test_a_sound_program_passes_within_forty_calls(parts, tmp_path):
    (result,) = program(tmp_path, {"realizations": 1}, **parts).run(tmp_path / "run", report=False)
    assert 0 < len(calls(tmp_path)) - result.steps <= 40


@pytest.mark.long(but=1, most=2)
@pytest.mark.parametrize(
    "step",
    [
        "x += uniform() < 0.5 ? 0.001 : -0.001",
        "x = 0.5 * x + (uniform() < 0.8 ? 0 : 0.001 * normal())",
        "x = 0.9 * x + (uniform() < 0.9 ? 0.0001 : 0.001 * normal())",
        "x = 0.5 * x + (t > 0 ? 0.001 * normal() : 0)",
    ],
)
def test_a_dear_program_with_coarse_or_seldom_noise_takes_forty_calls(step, tmp_path, monkeypatch):
    monkeypatch.setattr(trial_paths, "_QUICK", 0.0)
    test_a_sound_program_passes_within_forty_calls({"STEP": step}, tmp_path)


@pytest.mark.long(most=1)
@pytest.mark.parametrize(
    ("seed", "words"),
    [
        ("t > 3 && seed > 300000000 ? 300000000 : seed", "all from about 3e.08 up do"),
        ("seed % 997", "only their remainder by 997 matters"),
    ],
)
def test_a_run_stops_if_seeds_turn_out_to_repeat(seed, words, tmp_path):
    sampling = {"method": "gpa", "selections": 3, "trajectories": 150, "realizations": 4}
    job = program(tmp_path, sampling, SEED=seed)
    assert job.doctor().passed
    with pytest.raises(tams_hpc.InputError, match=f"realization|{words}") as caught:
        job.run()
    caught.match(words)


@pytest.mark.parametrize(
    ("outcome", "is_sound"),
    [
        (lambda seed: seed % 6, True),
        (lambda seed: seed > SEEDS / 2, True),
        (lambda seed: seed * 6 // SEEDS, True),
        (lambda seed: max(seed, SEEDS // 2), True),
        (lambda seed: random.Random(seed).randrange(1000), True),
        (lambda seed: max(random.Random(seed).random(), 0.6), True),
        (lambda seed: seed % 32767, False),
        (lambda seed: seed // 10**6, False),
        (lambda seed: min(seed, 2 * 10**9), False),
    ],
)
def test_a_die_may_repeat_but_seeds_may_not(outcome, is_sound):
    watch, chance = SeedWatch(), random.Random(1)

    def feed():
        for seed in (chance.randrange(1, SEEDS) for _ in range(5000)):
            watch.note("start", 0, seed, outcome(seed))
            watch.note(str(seed), 1, seed, seed)

    if is_sound:
        assert feed() is None
    else:
        with pytest.raises(tams_hpc.InputError, match="different seeds give the same step"):
            feed()


@pytest.mark.long(but=1, most=1)
@pytest.mark.parametrize(
    ("lines", "faults"),
    [
        ({}, set()),
        ({"before": 'set -- "$1" "$2" 14'}, {"seed"}),
        ({"before": 'set -- start.txt "$2" $3', "last": "echo $x.$3"}, {"restart"}),
        ({"after": 'echo 0 >> "$1"'}, {"input state"}),
        ({"last": "echo done"}, {"time step"}),
        ({"last": "echo $x; echo '    0'"}, {"coordinate"}),
        ({"event": {"level": -5.0}}, {"event"}),
    ],
    ids=str,
)
def test_the_doctor_finds_what_is_wrong_with_a_program(lines, faults, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    checks = tams_hpc.Job.load(shell_job(tmp_path, **lines)).doctor().checks
    assert {check.name for check in checks if not check.passed} == faults
