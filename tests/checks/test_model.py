from dataclasses import dataclass

import pytest
from support import settings_of
from tams_models.allen_cahn import AllenCahn

from benchmarks.harness.problems import settings_for
from tams_hpc.checks.installation import check_installation
from tams_hpc.equations.problem import EquationsProblem


def failures(checks):
    return [check.name for check in checks if not check.passed]


@pytest.mark.ranks(1, 2)
def test_the_installation_and_a_built_in_model_pass(world):
    checks = check_installation(world) + EquationsProblem.checks(settings_of("allen_cahn"), world)
    assert failures(checks) == []
    assert ("rank counts" in [check.name for check in checks]) == (world.size > 1)


@pytest.mark.ranks(2)
def test_a_model_that_takes_its_slab_for_the_whole_grid_is_caught(world):
    @dataclass
    class Walled(AllenCahn):
        def setup(self):
            super().setup()
            self._left[0] = 0.0

    assert failures(
        EquationsProblem.checks(settings_for(Walled(), horizon=1, step=0.1), world)
    ) == ["rank counts"]
