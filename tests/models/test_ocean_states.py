"""Against an independent implementation of the same equations, which neglects A_V in the flow."""

import pytest

from tams_hpc.equilibria.search import find_states
from tams_hpc.linalg.linear import largest, residual
from tams_hpc.scores.coordinate import saddle_distance

# beta: Ψ_max of A, Ψ_min of B, Ψ_max of C (Sv), η
REFERENCE = {
    0.19: (10.714, -11.864, 7.996, 0.1925),
    0.22: (10.346, -11.942, 8.965, 0.1017),
}


def check(model, states, beta):
    a, b, c = (model.diagnostics(states[name]) for name in "ABC")
    *psi, eta = REFERENCE[beta]
    assert [a["psi_max"], b["psi_min"], c["psi_max"]] == pytest.approx(psi, abs=0.005)
    assert saddle_distance(model, states) == pytest.approx(eta, abs=3e-4)
    (salt,) = model.conserved()
    for state in states.values():
        assert largest(residual(model, state)) < 1e-10
        assert abs(salt.dot(state)) < 1e-9


@pytest.mark.ranks(1, long=[4])
def test_states_at_the_largest_beta(make_setup):
    setup = make_setup("amoc", "model.beta=0.22")
    # One rank fills the shared folder; four must find the states for themselves.
    states = (
        setup.states
        if setup.system.comm.size == 1
        else find_states(setup.settings.model.family, setup.system)
    )
    check(setup.system, states, 0.22)


@pytest.mark.long
@pytest.mark.ranks(2)
def test_states_at_the_smallest_beta(make_setup):
    setup = make_setup("amoc", "model.beta=0.19")
    check(setup.system, find_states(setup.settings.model.family, setup.system), 0.19)


@pytest.mark.ranks(3)
def test_stored_states_load_on_another_rank_count(make_setup):
    setup = make_setup("amoc", "model.beta=0.22")
    check(setup.system, setup.states, 0.22)
