"""The shifted solver against dense solves, and the choice between LU and iteration."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from fronts import Fronts
from mpi4py import MPI
from petsc4py import PETSc
from tams_models.ocean2d import Ocean2D

import tams_hpc as tams
from tams_hpc.linalg import choice, split
from tams_hpc.linalg import ksp as preconditioners
from tams_hpc.linalg.ksp import Algebraic, Direct, Schwarz
from tams_hpc.linalg.layout import gather, interpolate, pattern
from tams_hpc.linalg.linear import Conserved
from tams_hpc.linalg.shifted import ShiftedSolver
from tams_hpc.linalg.split import grids, transfers
from tams_hpc.stepping.theta import Scheme, ThetaSolver
from tams_hpc.system.family import Family
from tams_hpc.system.system import System


@pytest.fixture
def no_lu(monkeypatch):
    def refuse(*_):
        raise AssertionError("the whole matrix was factored")

    monkeypatch.setattr(Direct, "defaults", refuse)


def spread(dense):
    first, last = PETSc.Vec().createMPI(len(dense)).getOwnershipRange()
    if dense.ndim == 1:
        return PETSc.Vec().createWithArray(dense[first:last].copy(), (last - first, len(dense)))
    rows = scipy.sparse.csr_matrix(dense[first:last])
    return PETSc.Mat().createAIJ(dense.shape, csr=(rows.indptr, rows.indices, rows.data))


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("kind", [Direct, Algebraic, Schwarz])
@pytest.mark.parametrize(("seed", "rate"), [(0, 1.0), (1, 1e-9), (2, 1e8)])
def test_two_conserved_quantities_stay_zero_in_any_unit_of_time(world, kind, seed, rate):
    random = np.random.default_rng(seed)
    exchange = scipy.linalg.block_diag(*random.uniform(0.1, 1, (2, 10, 10)))
    jacobian, mass = (
        rate * (exchange - np.diag(exchange.sum(axis=0))),
        np.diag(1 + random.random(20)),
    )
    weights = np.array([np.ones(20), np.arange(20) < 10])  # they overlap
    side, plane = jacobian @ random.normal(size=20), scipy.linalg.null_space(weights @ mass)
    conserved = Conserved(spread(mass), list(map(spread, weights)))
    solver = ShiftedSolver(spread(mass), [kind()], "", 1e-11, conserved, has_units=True)
    for shift in 0.0, 0.3 * rate:
        solver.factor(spread(jacobian), shift)
        found = np.concatenate(world.allgather(solver.solve(spread(side)).array_r))
        exact = plane @ np.linalg.lstsq((shift * mass - jacobian) @ plane, side, rcond=None)[0]
        assert found == pytest.approx(exact, abs=1e-8)


@pytest.mark.ranks(1, 4)
@pytest.mark.parametrize(
    ("kind", "cells", "axes", "first"),
    [
        ("auto", 30_000, 1, Direct),
        ("auto", 170, 2, Direct),
        ("auto", 27, 3, Direct),
        ("auto", 28, 3, Algebraic),
        ("direct", 28, 3, Direct),
        ("iterative", 4, 1, Algebraic),
    ],
)
def test_the_choice_goes_by_size_and_dimension_on_any_ranks(world, kind, cells, axes, first):
    model = Family(Fronts, {"cells": cells, "axes": axes}, solver=kind).on(world)
    ladder = choice.preconditioners(model)
    assert isinstance(ladder[0], first)
    assert ladder[-1].is_exact == (kind != "iterative")


@pytest.mark.ranks(1, long=[4])
def test_algebraic_multigrid_gives_the_exact_spectrum_in_three_dimensions(world, no_lu):
    found = tams.Job(Fronts(12, unit=1e-7), solver="iterative").states().eigenvalues["A"]
    first = 0.02 * (24 * np.sin(np.pi / 12)) ** 2
    assert found[:2] == pytest.approx([-2, -2 - first], rel=1e-6)


@pytest.mark.ranks(1, 3)
def test_a_saddle_point_system_needs_no_constraint_solver(world, no_lu, monkeypatch):
    class Unsplit(Ocean2D):
        def constraint_solver(self):
            return None

    monkeypatch.setattr(preconditioners, "_BLOCK", 200)
    model = Family(Unsplit, {"ny": 12, "nz": 6}, solver="iterative").on(world)
    jacobian, exact = model.jacobian(model.original.grid.vector()), pattern(model, 0)
    solver = ShiftedSolver(model.mass(), choice.preconditioners(model), "", 1e-12)
    solver.factor(jacobian, 0.01)
    found = solver.solve(model.mass() * exact * 0.01 - jacobian * exact)
    assert gather(model, found) == pytest.approx(gather(model, exact), abs=1e-6)


class Misleading(Ocean2D):
    def constraint_solver(self):
        return lambda right_side, out, transposed: out.fill(np.nan)


def test_the_next_preconditioner_takes_over_and_the_last_failure_is_named():
    model = Family(Misleading, {"ny": 6, "nz": 3}, solver="iterative").on(MPI.COMM_SELF)
    jacobian, exact = model.jacobian(model.original.grid.vector()), pattern(model, 0)
    side, (first, _) = model.mass() * exact - jacobian * exact, choice.preconditioners(model)
    with ShiftedSolver(model.mass(), [first, Direct()], "", 1e-10) as solver:
        solver.factor(jacobian, 1.0)
        assert solver.solve(side).array_r == pytest.approx(exact.array_r)
    with ShiftedSolver(model.mass(), [first], "", 1e-10) as solver:
        solver.factor(jacobian, 1.0)
        with pytest.raises(tams.SolverError, match='kind = "direct"'):
            solver.solve(side)


@pytest.mark.ranks(1, long=[4])
def test_a_failed_step_of_a_large_model_is_retried_with_no_lu(world, monkeypatch, request):
    """A long step from rest, with a strong kick."""

    def stepper():
        model = Ocean2D(ny=24, nz=12, sigma=30.0).on(world)
        solver = ThetaSolver(System(model), Scheme(200.0, 1.0, 1e-8), model.grid.vector())
        solver.normals.setArray(np.cos(np.arange(*solver.normals.owner_range)))
        return model, solver

    model, direct = stepper()
    direct.advance_carefully()
    monkeypatch.setitem(choice.MOST_DIRECT, 2, 1000)
    monkeypatch.setattr(split, "_COARSEST", 200)
    request.getfixturevalue("no_lu")
    _, iterative = stepper()
    with pytest.raises(tams.SolverError):
        iterative.advance()
    iterative.advance_carefully()
    assert gather(model, iterative.state) == pytest.approx(gather(model, direct.state), abs=1e-6)


@pytest.mark.ranks(1, 4)
def test_interpolation_is_of_second_order_across_cuts_and_periodic_edges(world):
    def wave(model):
        return model.grid.vector(u=model._wave)

    errors = []
    for cells in 24, 12:
        coarse, fine = Fronts(cells, 2).on(world), Fronts(2 * cells, 2).on(world)
        moved = interpolate(wave(coarse), coarse, fine)
        errors.append(abs(gather(fine, moved - wave(fine))).max())
    assert np.log2(errors[1] / errors[0]) == pytest.approx(2, abs=0.1)
    partitions = grids(fine.dm, 1, 10**6, np.ones(2))
    (multigrid,) = transfers(partitions, 1, fine.dm.comm)  # these two grids are cut alike
    assert gather(fine, multigrid.interpolation * wave(coarse) - moved) == pytest.approx(0)


@pytest.mark.ranks(1, 3)
def test_interpolation_keeps_the_mean_of_what_is_conserved(world):
    coarse, fine = Ocean2D(ny=7, nz=3).on(world), Ocean2D(ny=16, nz=5).on(world)
    state = pattern(coarse, 0)

    def mean_salinity(model, vector):
        salt = gather(model, vector).reshape(model.ny, model.nz, 5)[..., 4].mean(axis=1)
        return np.average(salt, weights=model.basin.cos)

    moved = interpolate(state, coarse, fine)
    assert mean_salinity(fine, moved) == pytest.approx(mean_salinity(coarse, state), rel=1e-13)
