"""The five-box overturning against the states of Soons et al. (2024)."""

import numpy as np
import pytest
from tams_models.five_box import five_box

import tams_hpc as tams


def test_the_published_states():
    """The paper gives 15.5 and -6.3 Sv. The further digits are of an independent implementation."""
    model = five_box()
    states, parts = model._states, model._parts
    assert model.coordinate(states["A"]) == pytest.approx(15.5445, abs=5e-5)
    assert model.coordinate(states["B"]) == pytest.approx(-6.3340, abs=5e-5)
    assert model.coordinate(states["C"]) == pytest.approx(-0.136, abs=5e-4)
    for name, state in states.items():
        assert abs(parts.drift(state)).max() < 1e-12
        rates = np.linalg.eigvals(parts.slopes(state, np.ones(4))).real
        assert (rates > 0).sum() == (name == "C")


def test_the_states_are_steady_to_rounding_at_any_hosing():
    for hosing in np.linspace(-0.5, 0.5, 11):
        model = five_box(hosing=hosing)
        for state in model._states.values():
            assert abs(model._parts.drift(state)).max() < 1e-12


def test_hosing_weakens_it_until_one_state_is_left():
    weak, gone = five_box(hosing=0.1), five_box(hosing=0.4)
    assert 0 < weak.coordinate(weak._states["A"]) < 15
    assert list(gone._states) == ["A"]
    assert gone.coordinate(gone._states["A"]) < -6.334
    with pytest.raises(tams.InputError, match="noise must be"):
        five_box(noise=-1.0)
