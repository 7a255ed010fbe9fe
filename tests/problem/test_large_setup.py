"""What a large set-up needs: checkpoints, states from a file, pictures and the memory check."""

import logging
from dataclasses import dataclass

import h5py
import numpy as np
import pytest
from fronts import Fronts
from mpi4py import MPI
from petsc4py import PETSc
from support import JOBS, sets, tams_json
from tams_models.allen_cahn import AllenCahn
from tams_models.ocean2d import Ocean2D

import tams_hpc as tams
from tams_hpc.equations import findings as drawing
from tams_hpc.problem import cache as checkpoints
from tams_hpc.problem.cache import SetupJournal, _boxes

RUN = {"horizon": 0.4, "step": 0.2, "method": "monte_carlo", "trajectories": 2, "realizations": 1}


@pytest.fixture
def folder(world, tmp_path):
    return world.bcast(tmp_path)


class StoppedError(tams.TamsError):
    pass


@pytest.mark.long(but=2, most=2)
@pytest.mark.ranks(1, long=[3])
@pytest.mark.parametrize(
    ("what", "words", "after"),
    [("states", "following", 3), ("states", "following", 12), ("basis", "Lyapunov", 3)],
)
def test_a_stopped_set_up_goes_on_where_it_was(folder, monkeypatch, what, words, after):
    monkeypatch.setattr(checkpoints, "_WORK_PER_SAVE", 0.0)
    lines, limit, note = [], [np.inf], SetupJournal.note

    def watched(self, line, *arguments, **values):
        note(self, line, *arguments, **values)
        lines.extend([line] * (words in str(line)))
        if len(lines) == limit[0]:
            raise StoppedError("stopped")

    def numbers(out):
        lines.clear()
        model = AllenCahn(cells=100, bias=0.38)
        job = tams.Job(model, **RUN, checkpoint_seconds=1e-9, check_paths=0, check_stability=False)
        found = getattr(job, what)(out)
        return found.variances["A"][:20] if what == "basis" else np.array([found["A"], found["B"]])

    monkeypatch.setattr(SetupJournal, "note", watched)
    expected, whole = numbers(None), len(lines)
    limit[0] = after
    with pytest.raises(StoppedError):
        numbers(folder)
    assert list(folder.glob("setup/unfinished-*"))
    limit[0] = np.inf
    assert numbers(folder) == pytest.approx(expected, rel=1e-5)
    assert len(lines) <= whole - after + 2 < whole
    assert not list(folder.glob("setup/unfinished-*"))


def test_a_long_iteration_shows_its_progress(monkeypatch, caplog):
    monkeypatch.setattr(checkpoints, "_SECONDS_BETWEEN_LINES", 0.0)
    with caplog.at_level(logging.INFO, "tams_hpc"):
        tams.Job(Fronts(16, 2, bias=0.1, coarsest=8)).states()
    for words in "a branch on 64 unknowns, at bias", "method on 256 unknowns", "eigenvalues: 9 ":
        assert words in caplog.text


@dataclass
class Unsearched(Fronts):
    def find_states(self, search):
        raise AssertionError("the states were searched for")


@pytest.mark.ranks(1, long=[4])
def test_the_file_that_states_writes_can_stand_in_for_the_search(folder, world):
    keys = {"cells": 5, "bias": 0.1, "unit": 1e-6}
    found = tams.Job(Fronts(**keys)).states(folder)
    with h5py.File(folder / "states.h5", "r", locking=False) as file:
        assert file["B"].shape == (5, 5, 5, 1)
        assert (file["B"][()].ravel() == found["B"]).all()
    for comm in world, MPI.COMM_SELF:
        job = tams.Job(Unsearched(**keys), states_file=folder / "states.h5", comm=comm)
        read = job.states()
        assert (read["A"] == found["A"]).all()
        assert read.warnings == []


def write(path, **states):
    with h5py.File(path, "w") as file:
        file.update(states)
    return path


@pytest.mark.long
def test_states_of_other_parameters_are_refused_and_never_resumed_with(tmp_path):
    path = write(tmp_path / "a.h5", A=-np.ones((4, 4)), B=np.ones(16, int))
    job = tams.Job(Unsearched(4, 2), states_file=path, **RUN, check_stability=False)
    job.run(tmp_path / "run", report=False)
    write(path, A=-1.0001 * np.ones((4, 4)), B=np.ones(16))
    with pytest.raises(tams.InputError, match="a run with other settings"):
        job.run(tmp_path / "run", report=False)
    write(path, A=-0.9 * np.ones((4, 4)), B=np.ones(16))
    with pytest.raises(tams.InputError, match=r"A in .* is no steady state"):
        job.run()


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (None, "cannot be read: No such file"),
        ("A = 1", "no HDF5 file"),
        ({"a": np.ones(16)}, 'no dataset "A", only a'),
        ({"A": np.ones((2, 8))}, r"shape \(2, 8\), but .* \(4, 4, 1\)"),
        ({"A": np.ones(16, complex)}, "not as real numbers"),
        ({"A": np.full(16, np.nan)}, "not finite"),
        ({"A": np.ones(16), "B": np.ones(16)}, "the same state"),
    ],
)
def test_a_bad_file_of_states_is_named(tmp_path, states, message):
    path = tmp_path / "a.h5"
    if states is not None:
        path.write_text(states) if isinstance(states, str) else write(path, **states)
    with pytest.raises(tams.InputError, match=message):
        tams.Job(Fronts(4, 2), states_file=path).states()


@pytest.mark.parametrize("seed", range(5))
def test_boxes_tile_any_run_of_an_array(seed):
    random = np.random.default_rng(seed)
    whole = np.arange(360).reshape(random.permutation([3, 4, 5, 6]))
    first, last = np.sort(random.choice(361, 2, replace=False))
    boxes = list(_boxes(whole.shape, first, last - first))
    assert np.concatenate([whole[box].ravel() for box, _ in boxes]).tolist() == [
        *range(first, last)
    ]
    assert len(boxes) < 2 * whole.ndim


def test_the_stability_check_can_be_left_out(tmp_path):
    keys = sets("solver.check_stability=false")
    found = tams_json("states", JOBS / "double_well.toml", *keys, "--out", tmp_path)
    assert found["eigenvalues"] == dict.fromkeys("ABC")
    model = tams.SDE(lambda x: x - x**3, 0.3, 0.0, 1.0)
    for check in True, False:
        (result,) = tams.Job(model, **RUN, check_stability=check).run()
        assert any("unstable" in line for line in result.warnings) == check


class OwnPictures(Fronts):
    def pictures(self, whole):
        assert self.comm.rank == 0 or len(whole) <= 400
        return super().pictures(whole)


@pytest.mark.ranks(1, all=[4])
@pytest.mark.parametrize(
    "model",
    [
        Fronts(40, 2, bias=0.1),
        OwnPictures(40, 2, bias=0.1),
        OwnPictures(40, 2, bias=0.1, coarsest=20),
    ],
    ids=["default", "on the first rank", "on a coarser grid"],
)
def test_a_large_state_is_drawn_without_being_gathered(monkeypatch, model):
    exact = tams.Job(Fronts(20, 2, bias=0.1), check_stability=False).states().pictures["A"]["u"]
    monkeypatch.setattr(drawing, "MOST_WHOLE", 400)
    found = tams.Job(model, check_stability=False).states(whole=False)
    assert found.vectors == {}
    assert found.pictures["A"]["u"].values == pytest.approx(exact.values, abs=0.006)
    assert np.ptp(exact.values) > 0.05


def test_the_memory_check_knows_the_solver():
    def states(**keys):
        tams.Job(Ocean2D(ny=512, nz=256), **keys).states()

    with pytest.raises(tams.InputError, match=r'LU for 655,360 unknowns .* "iterative" needs'):
        states(solver="direct", gigabytes_per_rank=2.0)
    with pytest.raises(tams.InputError, match="ranks_per_realization is too small"):
        states(gigabytes_per_rank=0.2)


def test_the_solver_and_the_options_of_every_launch_are_stored(tmp_path):
    keys, options = RUN | {"solver": "iterative"}, PETSc.Options()
    for count, restart in (1, 20), (2, 40):
        options["ksp_gmres_restart"] = restart
        try:
            tams.Job(Fronts(4, 2), **keys | {"realizations": count}).run(tmp_path, report=False)
        finally:
            del options["ksp_gmres_restart"]
    (result,) = tams.load(tmp_path)
    assert (result.solver, result.settings["solver"]["kind"]) == ("iterative", "iterative")
    assert result.petsc_options == ["-ksp_gmres_restart 20", "-ksp_gmres_restart 40"]
    with pytest.raises(tams.InputError, match=r"solver\.kind is 'direct', not 'iterative'"):
        tams.Job(Fronts(4, 2), **RUN, solver="direct").run(tmp_path)
