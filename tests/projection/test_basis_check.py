"""The noise with which a basis is checked."""

from types import SimpleNamespace

import pytest

from tams_hpc.projection import basis_check


@pytest.mark.parametrize(
    ("tipping", "chosen"),
    [
        ([0, 1, 2, 5, 8, 8, 8, 8, 8], 2),
        ([0, 1, 1, 0, 0, 0, 0, 0, 0], 2),  # a loud noise throws paths far from B
        ([1, 0, 0, 0, 0, 0, 0, 0, 0], 0),
        ([0, 0, 0, 0, 0, 0, 0, 0, 0], 8),
    ],
)
def test_it_is_one_at_which_paths_tip_if_there_is_any(monkeypatch, tipping, chosen):
    counts = {1.5**n: count for n, count in enumerate(tipping)}

    def run(runner, setup, number, options):
        return SimpleNamespace(reached=[number < counts[options.noise_scale]])

    monkeypatch.setattr(basis_check, "_run", run)
    setup = SimpleNamespace(settings=SimpleNamespace(last_step=10))
    scale, ends = basis_check._tipping_noise(None, setup, 8, None)
    assert scale == 1.5**chosen
    assert sum(end.reached[0] for end in ends) == tipping[chosen]
