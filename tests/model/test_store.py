"""`Model.stored`, and the files that a model's keys name."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from lake import Lake
from mpi4py import MPI

import tams_hpc as tams

KEYS = {"horizon": 1.0, "step": 0.25, "level": 0.4}


def calibrated(comm, strength):
    print("calibrating")
    return {"source": np.full(3, strength)}


@dataclass
class Fed(Lake):
    cells: int = 4
    strength: float = 0.1
    extra: float = 0.0

    def setup(self):
        super().setup()
        self._source = self.stored(calibrated, self.strength)["source"][0] + self.extra

    def residual(self, state, out):
        super().residual(state, out)
        out.shift(self._source)


@pytest.mark.ranks(1, 2)
def test_it_is_computed_once_for_its_arguments_and_kept_in_the_folder(world, tmp_path, capsys):
    folder = world.bcast(tmp_path)
    for keys, count in ({}, 1), ({"extra": 0.05}, 0), ({"strength": 0.2}, 1), ({}, 0):
        states = tams.Job(Fed, parameters=keys, **KEYS).states(folder)
        assert states["A"].max() == pytest.approx(keys.get("strength", 0.1) + keys.get("extra", 0))
        assert capsys.readouterr().out.count("calibrating") == count


def test_a_key_that_it_depends_on_can_be_neither_forced_nor_continued(capsys):
    forcing = {"strength": {"times": [0.0, 1.0], "values": [0.1, 0.2]}}
    with pytest.raises(tams.InputError, match="strength changes the model's stored set-up"):
        tams.estimate(Fed(), forcing=forcing, **KEYS)
    with pytest.raises(tams.InputError, match="cannot be followed in strength"):
        tams.Job(Fed, **KEYS).branch(parameter="strength")
    assert capsys.readouterr().out.count("calibrating") == 2


@pytest.mark.parametrize(
    ("function", "argument", "words"),
    [
        (
            calibrated,
            Path("a file, which may change"),
            "arguments of Model.stored must be made of numbers",
        ),
        (lambda comm, x: np.ones(3), 1, "must return a dictionary of arrays"),
        (lambda comm, x: {"a/b": 1.0}, 1, "plain names"),
    ],
)
def test_what_cannot_be_stored_is_refused(function, argument, words):
    with pytest.raises(tams.InputError, match=words):
        Lake().on(MPI.COMM_SELF).stored(function, argument)
