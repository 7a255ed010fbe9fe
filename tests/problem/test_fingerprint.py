"""Stored work belongs to one model."""

import json
import os
import shutil
import sys
from dataclasses import dataclass, replace

import numpy as np
import pytest
from mpi4py import MPI
from scipy.interpolate import interp1d
from support import ROOT, expecting, finish, start
from tams_models.allen_cahn import AllenCahn

import tams_hpc as tams
from benchmarks.harness.problems import problem_of, settings_for
from tams_hpc.config.sweep import Sweep
from tams_hpc.loading.jobfile import JobFile
from tams_hpc.problem.probes import evaluated
from tams_hpc.storage.folder import Folder
from tams_hpc.storage.header import Fingerprint, Header, to_json
from tams_hpc.storage.migration import migrated_header
from tams_hpc.study.study import Launch, Study

pytestmark = expecting("Numba cannot compile")

KEYS = {"horizon": 1.0, "step": 0.2, "level": 0.1, "trajectories": 6, "realizations": 1}
MODEL = """\
import os
import tams_hpc as tams

def make(**keys):
    from lake_physics import laws
    tilt = laws.TILT + float(os.environ.get("LAKE_TILT", 0))
    return tams.SDE(lambda x: x - x**3 + tilt, keys.get("noise", 0.8), [-1.0], [1.0])
"""
JOB = """\
[model]
name = "lake.py:make"
[event]
horizon = 2.0
[stepping]
step = 0.2
[sampling]
trajectories = 10
realizations = 2
"""


def run(job, folder, overwrite=False, comm=MPI.COMM_SELF):
    return Study(job, comm, Launch(Folder(folder), overwrite)).run()


def run_model(model, folder, comm=MPI.COMM_SELF, **keys):
    return run(Sweep((settings_for(model, **KEYS | keys),)), folder, comm=comm)


@pytest.fixture
def lake(tmp_path, monkeypatch):
    """`lake(*overrides)` runs a model whose constant lies two imports away."""
    (tmp_path / "lake_physics").mkdir()
    for name, text in {
        "lake.py": MODEL,
        "lake.toml": JOB,
        "lake_physics/__init__.py": "",
        "lake_physics/laws.py": "from .constants import TILT\n",
        "lake_physics/constants.py": "TILT = 0.0\n",
    }.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def launch(*overrides, home=tmp_path, **options):
        job = JobFile.read(home / "lake.toml", overrides).expand()
        return run(job, home / "run", **options)[0]

    return launch


@pytest.mark.long
def test_an_edited_import_bars_a_rerun_and_an_extension(lake, tmp_path):
    before = lake()
    moved = shutil.copytree(tmp_path, tmp_path.with_name(tmp_path.name + "-moved"))
    assert list(lake("sampling.realizations=3", home=moved).estimates[:2]) == list(before.estimates)
    (tmp_path / "lake_physics/constants.py").write_text("TILT = 0.2\n")
    for overrides in [], ["sampling.realizations=3"]:
        with pytest.raises(tams.InputError, match=r"lake_physics/constants\.py, which the model"):
            lake(*overrides)
    assert list(tams.load(tmp_path / "run")[0].estimates) == list(before.estimates)
    assert lake(overwrite=True).mean > before.mean


@pytest.mark.long
def test_so_does_a_value_that_comes_from_no_file(lake, tmp_path, monkeypatch):
    before = lake()
    monkeypatch.setenv("LAKE_TILT", "1e-4")
    for overrides in [], ["sampling.realizations=3"]:
        with pytest.raises(tams.InputError, match="other values for its drift"):
            lake(*overrides)
    monkeypatch.setenv("LAKE_TILT", "1e-14")
    for name in "setup", "parts":
        shutil.rmtree(tmp_path / "run" / name)
    assert list(lake("sampling.realizations=3").estimates[:2]) == list(before.estimates)


def test_so_does_a_key_that_only_one_side_has(lake):
    lake()
    with pytest.raises(tams.InputError, match=r"model\.noise is 0\.5, which that run does not"):
        lake("model.noise=0.5")
    lake("model.noise=0.5", overwrite=True)
    with pytest.raises(tams.InputError, match=r"model\.noise is not set, which is 0\.5"):
        lake()


def test_an_overwrite_that_cannot_run_discards_nothing(lake, tmp_path):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.glob("run/**/*")}

    lake()
    before = contents()
    with pytest.raises(tams.InputError, match="cannot be reached"):
        lake("event.level=0.99999", "model.noise=0.3", overwrite=True)
    assert contents() == before
    lake("model.noise=0.3", overwrite=True)
    after = contents()
    assert len(after) == len(before)
    assert not {path for path in after if path.parent.name == "setup"} & before.keys()


def edition(**methods):
    """Another release of an installed model."""
    return dataclass(type("AllenCahn", (AllenCahn,), methods))(cells=8, noise_strength=1.0)


def near_b(self, state, out):
    AllenCahn.residual(self, state, out)
    out.array[state.array_r > 0.5] *= 1.001


def reordered(self, state, out):
    AllenCahn.residual(self, state, out)
    out.array[:] = (out.array + 1) - 1


@pytest.mark.parametrize(
    ("methods", "part"),
    [
        ({"residual": near_b}, "drift"),
        ({"noise": lambda self, x: self._noise * 1.001}, "noise"),
        ({"mass": lambda self: AllenCahn.mass(self) * 1.001}, "mass matrix"),
        ({"coordinate": lambda self, x: x.max()[1]}, "coordinate"),
        ({"score": lambda self, x, time: x.sum()}, "score"),
    ],
)
def test_an_edited_installed_model_is_told_by_its_values(tmp_path, methods, part):
    run_model(edition(), tmp_path)
    with pytest.raises(tams.InputError, match=f"other values for its {part}"):
        run_model(edition(**methods), tmp_path)


@pytest.mark.ranks(1, long=[3])
@pytest.mark.usefixtures("unchecked")
def test_an_upgrade_or_another_rank_count_locks_no_run_out(world, tmp_path):
    folder = world.bcast(tmp_path)
    before = run_model(edition(), folder, world, ranks_per_realization=world.size)
    upgraded = edition(residual=reordered, __annotations__={"new_key": float}, new_key=1.0)
    if world.rank == 0:
        shutil.rmtree(folder / "setup")
        (after,) = run_model(upgraded, folder, realizations=2)
        assert after.estimates[0] == before[0].estimates[0]


def test_a_forcing_is_probed_over_the_whole_horizon(tmp_path):
    def ramped(late):
        forcing = interp1d([0, 500, 1000], [0, 0, late], fill_value=0, bounds_error=False)
        return tams.SDE(
            lambda x: (forcing(x[1]) - x[0], 1.0), [1, 0], [0, 0], coordinate=lambda x: x[0]
        )

    keys = {"horizon": 1000.0, "step": 10.0, "theta": 1.0}
    run_model(ramped(0.1), tmp_path, **keys)
    with pytest.raises(tams.InputError, match="other values for its drift"):
        run_model(ramped(0.2), tmp_path, **keys)


def test_stored_states_are_used_only_for_the_model_that_they_belong_to(tmp_path, caplog):
    caplog.set_level("INFO", "tams_hpc")

    def start_and_searches(bias):
        def residual(self, state, out):
            AllenCahn.residual(self, state, out)
            out.shift(bias)

        def find_states(self, search):
            return {"A": search.newton(self.grid.vector(u=-1.0))}

        caplog.clear()
        model = edition(residual=residual, find_states=find_states)
        problem = problem_of(settings_for(model, **KEYS), MPI.COMM_SELF, tmp_path)
        return problem.states["A"].array_r[0], len(caplog.messages)

    for bias, searches in (0.0, 1), (0.2, 1), (0.0, 0), (0.2, 0):
        exact = np.roots([-1, 0, 1, bias]).min()
        assert start_and_searches(bias) == (pytest.approx(exact), searches)


def test_no_address_enters_the_noise_or_a_stored_run():
    @dataclass
    class Forced(AllenCahn):
        profile: object = None

    profiles = [interp1d([0, 1], [0, 1]) for _ in range(2)]
    first, second = (settings_for(Forced(profile=each), **KEYS) for each in profiles)
    assert first.model.parameter_hash == second.model.parameter_hash
    assert "0x" not in to_json(first.as_tables())
    assert to_json({"b", "a"}) == '["a", "b"]'

    new = Header([first.as_tables()], [{}], [None], {}, [Fingerprint()], [])
    old = json.loads(to_json(new.settings))
    old[0]["model"]["profile"] = str(profiles[1])  # as format version 1 has it
    old = migrated_header({"settings": old})["settings"]
    assert list(new.differences(replace(new, settings=old))) == []


def test_a_run_with_no_fingerprint_is_computed_again_and_refused_if_that_differs(
    tmp_path, monkeypatch
):
    stored = ROOT / "tests/fixtures/format-1"
    folder, job = (
        shutil.copytree(stored / "finished", tmp_path / "run"),
        JobFile.read(stored / "job.toml"),
    )
    with monkeypatch.context() as patch:
        made = tams.SDE.__init__
        patch.setattr(tams.SDE, "__init__", lambda self, f, g, *x, **y: made(self, f, 0.7, *x, **y))
        for _ in range(2):
            with pytest.raises(tams.InputError, match="takes other paths now"):
                run(job.expand(), folder)
        assert len(tams.load(folder)[0].estimates) == 2
    assert run(job.expand(), folder)[0].notes == ()
    assert Folder(folder).header().fingerprints[0].values


COMPILED = """\
import sys
import constants
import tams_hpc as tams
from constants import helper

@tams.jit
def force(x):
    return helper(x) + constants.TILT

print(force(1.0), len(force.stats.cache_hits))
"""


@pytest.mark.long
def test_compiled_code_is_reused_only_while_its_constants_and_helpers_stay(tmp_path):
    def printed(gain, tilt):
        helper = f"import numba\nTILT = {tilt}\nhelper = numba.njit(lambda x: {gain} * x)\n"
        (tmp_path / "constants.py").write_text(helper)
        return finish(start([sys.executable, "-B", tmp_path / "script.py"])).stdout.split()

    (tmp_path / "script.py").write_text(COMPILED)
    assert printed(1, 0.5) == ["1.5", "0"]
    assert printed(1, 0.25) == ["1.25", "0"]
    assert printed(2, 0.25) == ["2.25", "0"]
    assert printed(1, 0.5) == ["1.5", "1"]


def test_nor_within_a_process():
    bias = 0.0
    shift = tams.jit(lambda: bias)
    assert shift() == 0
    bias = float(os.getpid())
    AllenCahn().on(MPI.COMM_SELF)
    assert shift() == bias


def test_a_full_disk_under_the_cache_of_compiled_code_costs_only_time(monkeypatch):
    def fail(*_):
        failures.append(OSError(28, "No space left on device"))
        raise failures[-1]

    failures, value = [], np.random.default_rng().random()
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", fail)
    assert tams.jit(lambda: value)() == value
    assert tams.routine(lambda work, data, step: value > 0).address
    assert len(failures) == 2


def test_a_probe_at_which_some_values_are_not_finite_is_kept(world):
    rows = {0: [1.0, np.nan, np.inf], 1: [2.0, 3.0, 4.0]}
    np.testing.assert_equal(evaluated(world, rows.get, [0, 1], 3), list(rows.values()))
    drifting = iter(([1.0, np.nan], [1.1, np.nan]))
    assert evaluated(world, lambda _: next(drifting), [0], 2) is None
