"""A job past a limit is refused before any work, with the key and the limit named."""

import numpy as np
import pytest
from exact import well
from support import JOBS, expecting

import tams_hpc as tams
from benchmarks.harness.problems import settings_for
from tams_hpc.loading.jobfile import JobFile

pytestmark = expecting("Numba cannot compile")


def values(count):
    return str(list(range(1, count + 1)))


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["sampling.realizations=1e9"], r"realizations is 1,000,000,000, .* is 1,000,000;"),
        (["sampling.realizations=1e300"], r"realizations is 1e\+300, and the limit"),
        (["sampling.trajectories=1e12"], r"trajectories is .* limit is 1,000,000,000;"),
        (["event.horizon=5e10"], r"horizon is 5,000,000,000,000 steps, .* is 1,000,000,000;"),
        (["event.horizon=1e300", "stepping.step=1e-300"], r"horizon is .* steps, and the limit"),
        (["event.horizon=1e-300", "stepping.step=1e300"], "step must divide the horizon"),
        ([f"sweep.sampling.seed={values(10_001)}"], r"seed has 10,001 points, .* is 10,000;"),
        (
            [
                f"sweep.{key}={values(100)}"
                for key in ("model.noise", "event.horizon", "sampling.seed")
            ],
            "has 1,000,000 points",
        ),
        (
            [f"sweep.sampling.seed={values(10_000)}", "sampling.realizations=1001"],
            "realizations add up to 10,010,000",
        ),
        (
            [f"sampling.seed={10**400}"],
            r"seed must be below 2\^64, not a number of about 400 digits",
        ),
        ([f"event.level={10**400}"], "level must be finite"),
        (["stepping.step=0.0100000001"], r"5 is 499\.999995 steps of 0\.0100000001"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_value_past_a_limit_is_named(overrides, words):
    with pytest.raises(tams.InputError, match=words):
        JobFile.read(JOBS / "double_well.toml", overrides).expand()


def test_the_limits_themselves_are_accepted():
    overrides = ["sampling.realizations=1e6", "sampling.trajectories=1e9", "event.horizon=1e7"]
    assert JobFile.read(JOBS / "double_well.toml", overrides).expand().points[0].last_step == 10**9


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("#" * 1_000_001, "limit of 1,000,000 bytes"),
        ("[a]\nb = " + "[" * 5000, "nested too deeply"),
    ],
    ids=["long", "deep"],
)
def test_so_is_a_file_that_is_too_large(tmp_path, text, words):
    (tmp_path / "job.toml").write_text(text)
    with pytest.raises(tams.InputError, match=words):
        JobFile.read(tmp_path / "job.toml").expand()


def test_so_is_a_most_likely_path_that_would_not_fit():
    model = tams.SDE(np.negative, 0.5, np.zeros(300), np.ones(300))
    with pytest.raises(tams.InputError, match="300,000,000 normals"):
        tams.estimate(model, horizon=1e4, step=0.01, theta=0.0, method="importance")


def test_a_step_in_single_precision_is_the_number_that_was_typed():
    settings = settings_for(tams.SDE(well, 0.5, -1, 1), horizon=2.0, step=np.float32(0.05))
    assert (settings.stepping.step, settings.last_step) == (0.05, 40)
