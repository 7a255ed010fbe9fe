"""With no LU, the ocean has the states, bifurcations and covariance that it has with it."""

import numpy as np
import pytest
from mpi4py import MPI
from support import settings_of

from benchmarks.harness.problems import problem_of
from tams_hpc.equilibria.spectrum import Spectrum
from tams_hpc.farm.collective import on_root
from tams_hpc.linalg import ksp as preconditioners
from tams_hpc.linalg.layout import gather
from tams_hpc.problem.branch import trace_diagram
from tams_hpc.projection.pod import covariance_at


@pytest.fixture
def both(world, monkeypatch):
    """What a function makes of the direct set-up on one rank, and of the iterative one on all."""

    def compare(function, *keys):
        def fresh(comm, kind):
            settings = settings_of("amoc", f"solver.kind={kind}", *keys)
            return function(problem_of(settings, comm, None))

        direct = on_root(world, lambda: fresh(MPI.COMM_SELF, "direct"))
        monkeypatch.setattr(preconditioners.Direct, "defaults", None)
        return fresh(world, "iterative"), direct

    return compare


@pytest.mark.long
@pytest.mark.ranks(1, all=[4])
def test_states_and_eigenvalues(both):
    def found(setup):
        model, states = setup.system, setup.states.values()
        eigenvalues = [Spectrum(model, 4).survey(model, x)[:3] for x in states]
        return np.array([gather(model, x) for x in states]), np.array(eigenvalues)

    (states, eigenvalues), direct = both(found, "model.beta=0.22")
    assert abs(states - direct[0]).max() < 1e-7
    assert abs(eigenvalues - direct[1]).max() < 1e-8
    assert eigenvalues[:, 0] == pytest.approx([5.07e-4 + 1.591e-3j, -1.23e-3, 5.74e-3], abs=3e-6)


@pytest.mark.long(most=1)
@pytest.mark.ranks(1, all=[4])
@pytest.mark.parametrize(
    ("ends", "fold", "hopf"), [([0.21, 0.24], 0.2320, 0.2127), ([-0.35, -0.31], -0.3384, -0.3194)]
)
def test_folds_and_hopf_points(both, ends, fold, hopf):
    def found(setup):
        diagram = trace_diagram(setup)
        return diagram.values("fold") + diagram.values("hopf")

    keys = f"branch.range={ends}", "branch.max_step=1", "branch.eigenvalues=3"
    iterative, direct = both(found, f"model.beta={min(ends, key=abs)}", *keys)
    assert iterative == pytest.approx(direct, abs=1e-7)
    assert iterative == pytest.approx([fold, hopf], abs=1e-4)


@pytest.mark.long(but=1, most=1)
@pytest.mark.ranks(1, long=[3])
@pytest.mark.parametrize("kind", ["direct", "iterative"])
def test_no_external_package_is_needed(world, monkeypatch, kind):
    def found(comm, kind):
        keys = "model.ny=12", "model.nz=6", "model.beta=0.1", f"solver.kind={kind}"
        setup = problem_of(settings_of("amoc", *keys), comm)
        model, start = setup.system, setup.states["A"]
        variances = covariance_at(model, start, 1e-6, 1e6, 200).variances
        return [setup.eta, Spectrum(model).survey(model, start)[0], *variances[:3]]

    expected = on_root(world, lambda: found(MPI.COMM_SELF, "direct"))
    monkeypatch.setattr(preconditioners, "has_package", lambda name: False)
    assert found(world, kind) == pytest.approx(expected, rel=1e-5)


@pytest.mark.long
@pytest.mark.ranks(1, all=[4])
def test_covariance(both):
    def found(setup):
        covariance = covariance_at(setup.system, setup.states["A"], 1e-6, 1e6, 1500)
        assert covariance.residual <= 1e-6
        vectors = np.array([gather(setup.system, x) for x in covariance.vectors])
        return covariance.variances[:3], vectors[:, ::7].T * covariance.variances @ vectors[:, ::7]

    (leading, iterative), (_, direct) = both(found, "model.beta=0.205")
    assert abs(iterative - direct).max() < 1e-6 * abs(direct).max()
    assert leading == pytest.approx([1.639, 0.5540, 0.04392], rel=3e-3)
