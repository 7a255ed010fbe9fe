"""Job files as people save them, and the mistakes that they make."""

import numpy as np
import pytest
from support import JOBS

from tams_hpc import InputError
from tams_hpc.loading.jobfile import JobFile

TEXT = """\
[model]
name = "ocean2d"  # température à 45° N
beta = 0.2

[event]
horizon = 2000.0

[stepping]
step = 2.0

[sampling]
trajectories = 100
"""


@pytest.fixture
def read(tmp_path):
    def read(content, *overrides):
        path = tmp_path / "job.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return JobFile.read(path, overrides).expand()

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(
            TEXT.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("2000.0", "2000").replace("2.0", "2"),
        TEXT.replace("= 100", "= 1e2"),
        TEXT.replace("beta = 0.2", "beta = 0.2\nny = 32.0\ndepth = 4000"),
    ],
    ids=range(10),
)
def test_every_way_of_saving_gives_the_same_job_and_noise(read, content):
    (expected,), (found,) = read(TEXT).points, read(content).points
    assert repr(found.as_tables()) == repr(expected.as_tables())
    assert found.model.parameter_hash == expected.model.parameter_hash


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("trajectories", "trajectorys", ":12: .*no key 'trajectorys'; did you mean 'trajectories'"),
        ("beta", "betta", ":3: .*did you mean 'beta'"),
        ("[event]", "[events]", ":5: .*did you mean 'event'"),
        ("ocean2d", "ocean", ":2: .*did you mean 'ocean2d'"),
        ("ocean2d", "absent.py:make", ":2: .*cannot read .*absent.py"),
        ("0.2", "0,2", ":3: .*decimals with a point"),
        ("0.2", "nan", ":3: .*beta must be finite"),
        ("0.2", '"0.2"', ":3: .*must be a number"),
        ("0.2", "true", ":3: .*must be a number"),
        ('"ocean2d"', "ocean2d", ":2: .*needs quotes"),
        ("beta = 0.2", "ny = 2", ":3: .*ny must be at least 4"),
        ("beta = 0.2", 'salt_balance = "north"', ":3: .*did you mean 'north_cell'"),
        ("2000.0", "2000.0\nlevel = 1", ":7: .*cannot be reached"),
        ("step = 2.0", "step = -2.0", ":9: .*step must be positive"),
        ("step = 2.0", "step = 3.0", ":9: .*must divide the horizon"),
        ("step = 2.0", "theta = 0.5", ":8: .*needs the key 'step'"),
        ("= 100", "= 1.5", ":12: .*whole number"),
        ("= 100", "= 100\ndiscard = 100", ":13: .*less than the 100 trajectories"),
        ("= 100", '= 100\n[sweep]\n"model.beta" = 0.2', ":14: .*must be a list"),
        ("= 100", '= 100\n[sweep]\n"model.betta" = [0.2]', ":14: .*did you mean 'beta'"),
        ("= 100", '= 100\n[slurm]\ntime = "1h"', ":14: .*a time like"),
        ("[model]", "seed = 1\n[model]", ":1: .*under a section"),
    ],
)  # fmt: skip
def test_a_mistake_is_named_with_its_line(read, old, new, message):
    with pytest.raises(InputError, match=f"job.toml{message}"):
        read(TEXT.replace(old, new, 1))


def test_no_mangled_file_gives_a_traceback(read):
    random, refused = np.random.default_rng(0), 0
    for _ in range(300):
        raw = bytearray(TEXT.encode())
        for place in random.integers(len(raw), size=2):
            raw[place] = random.choice(list(b"\0\xff\n[]=\"'.,-0e{}#x "))
        try:
            read(bytes(raw))
        except InputError:
            refused += 1
    assert 200 < refused < 300


def test_overrides_win_and_are_blamed(read):
    (point,) = read(TEXT, "model.beta=.19", "stepping.engine=petsc").points
    assert (point.model.family.parameters["beta"], point.stepping.engine) == (0.19, "petsc")
    with pytest.raises(InputError, match=r"--set sampling\.seed=-1: "):
        read(TEXT, "sampling.seed=-1")
    with pytest.raises(InputError, match=r"section\.key=value"):
        read(TEXT, "beta=0.2")


def test_steady_states_need_only_a_model(tmp_path):
    (tmp_path / "job.toml").write_text('[model]\nname = "ocean2d"')
    assert JobFile.read(tmp_path / "job.toml").expand(steady=True).points[0].model.name == "ocean2d"


def test_keys_that_the_method_does_not_use_are_accepted(read):
    text = TEXT + 'method = "monte_carlo"\ndiscard = 500\nselections = 3\nstorage = "replay"\n'
    assert read(text).points[0].sampling.method == "monte_carlo"


def test_a_sweep_is_every_combination_and_keys_noise_by_the_model(read):
    text = TEXT + '[sweep]\nmodel.beta = [0.2, 0.21]\n"event.horizon" = [10, 20]\n'
    job = read(text)
    values = [(each.model.family.parameters["beta"], each.event.horizon) for each in job.points]
    assert values == [(0.2, 10), (0.2, 20), (0.21, 10), (0.21, 20)]
    assert (
        read(TEXT).points[0].model.parameter_hash
        == job.points[0].model.parameter_hash
        != job.points[2].model.parameter_hash
    )
    assert len(read(text, "model.beta=0.19").points) == 2


@pytest.mark.parametrize(("count", "discard"), [(2, 1), (20, 1), (100, 4), (300, 16), (1000, 48)])
def test_the_default_discard(read, count, discard):
    assert read(TEXT, f"sampling.trajectories={count}").points[0].sampling.discard == discard


@pytest.mark.parametrize("path", sorted(JOBS.glob("*.toml")), ids=lambda path: path.name)
def test_the_example_jobs_are_valid(path):
    assert JobFile.read(path).expand().points
