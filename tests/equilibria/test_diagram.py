"""Diagrams of systems whose bifurcations are known exactly, and of the ocean."""

import json
import math
from dataclasses import replace

import h5py
import numpy as np
import pytest
from support import JOBS, sets, settings_of, tams

from benchmarks.harness.problems import problem_of
from tams_hpc import SDE, InputError
from tams_hpc.config.models import ModelChoice
from tams_hpc.config.sections import Branch
from tams_hpc.loading.models import model_named
from tams_hpc.problem.branch import continuation_options, trace_diagram
from tams_hpc.report.analyses import draw_diagram
from tams_hpc.system.family import Family

FOLD = 2 / 27**0.5


def diagram_of(drift, value, start, end=None, saddle=None, **keys):
    def factory(p):
        return SDE(lambda x: drift(x, p), 0.1, start, end, saddle=saddle)

    model = ModelChoice("test", Family(factory, {"p": value}))
    settings = replace(settings_of("double_well"), model=model, branch=Branch(**keys))
    return trace_diagram(problem_of(settings))


@pytest.mark.long(but=1)
@pytest.mark.parametrize("tilt", [0.0, 0.3849, -0.7])
def test_double_well_folds_from_inside_and_outside_the_bistable_range(make_setup, tilt):
    diagram = trace_diagram(make_setup("double_well", f"model.tilt={tilt}"))
    assert diagram.values("fold") == pytest.approx([-FOLD, FOLD], abs=1e-8)
    (samples,) = diagram.branches
    assert sorted([samples[0].value, samples[-1].value]) == [-1, 1]
    for sample in samples:
        x = sample.measure
        assert x**3 - x == pytest.approx(sample.value, abs=1e-7)
        assert sample.kind == "fold" or sample.unstable == (3 * x**2 < 1)
    lines = draw_diagram(diagram).axes[0].get_lines()
    assert [line.get_linestyle() for line in lines[:3]] == ["-", "--", "-"]
    assert np.abs(lines[1].get_ydata()).max() == pytest.approx(3**-0.5, abs=1e-5)


@pytest.mark.ranks(1, long=[3])
def test_distributed_model_past_its_fold(world):
    """Uniform Allen–Cahn states; the first cosine mode crosses where 3u² = 1 - its damping."""
    model = model_named({"name": "allen_cahn", "cells": 16, "bias": 0.6}, JOBS)
    settings = replace(settings_of("double_well"), model=model, branch=Branch(max_step=0.2))
    diagram = trace_diagram(problem_of(settings, world, None))
    u = math.sqrt((1 - 0.05 * (32 * math.sin(math.pi / 32)) ** 2) / 3)
    assert diagram.values("fold") == pytest.approx([-FOLD, FOLD], abs=1e-8)
    assert diagram.values("branch_point") == pytest.approx([u**3 - u, u - u**3], abs=1e-6)


@pytest.mark.parametrize("a", np.random.default_rng(4).uniform(0.5, 1.5, 3))
def test_brusselator_hopf_point_from_a_start_that_is_not_steady(a):
    def drift(x, b):
        return [a - (b + 1) * x[0] + x[0] ** 2 * x[1], b * x[0] - x[0] ** 2 * x[1]]

    diagram = diagram_of(drift, 1.0, [1.0, 1.0], range=(0.5, 4.0))
    (hopf,) = diagram.special("hopf")
    assert hopf.value == pytest.approx(1 + a**2, abs=1e-6)
    assert hopf.eigenvalues == pytest.approx([a * 1j, -a * 1j], abs=1e-5)
    assert not diagram.values("fold")


def test_pitchfork_is_one_branch_point_and_no_fold():
    diagram = diagram_of(lambda x, p: p * x - x**3, 1.0, [-1], [1], [0], range=(-1.0, 2.0))
    assert diagram.values("branch_point") == pytest.approx([0], abs=1e-6)
    assert (len(diagram.branches), diagram.values("fold"), diagram.stops) == (2, [], [])


@pytest.mark.long
def test_closed_branch_is_traced_once():
    diagram = diagram_of(lambda x, p: 1 - x**2 - p**2, 0.0, [1], [-1], range=(-2.0, 2.0))
    assert diagram.values("fold") == pytest.approx([-1, 1], abs=1e-8)
    assert not diagram.stops


@pytest.mark.parametrize("tilt", [0.0, 0.45])
def test_range_in_which_the_branches_do_not_meet(make_setup, tilt):
    keys = "branch.range=[0.5, 0.2]", f"model.tilt={tilt}"
    diagram = trace_diagram(make_setup("double_well", *keys))
    assert diagram.values("fold") == pytest.approx([FOLD])
    assert all(0.2 <= sample.value <= 0.5 for branch in diagram.branches for sample in branch)
    assert len(diagram.branches) == 2


def test_branches_cut_short_are_taken_up_from_the_ends_of_the_range(make_setup):
    diagram = trace_diagram(make_setup("double_well", "branch.max_points=3"))
    assert diagram.reaches(-1)
    assert diagram.reaches(1)
    assert {"max_points" in stop.reason for stop in diagram.stops} == {True}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["branch.parameter=bta"], "did you mean 'beta'"),
        (["branch.parameter=ny"], "cannot vary continuously"),
        (["branch.parameter=convective_adjustment"], "cannot vary continuously"),
        (["branch.range=[1]"], "two different numbers"),
        (["branch.parameter=depth", "branch.range=[-1, 5000]"], "depth must be positive"),
        (["branch.max_step=0"], "max_step must be"),
    ],
)
def test_bad_keys(overrides, message):
    with pytest.raises(InputError, match=rf"\[branch\] .*{message}"):
        continuation_options(settings_of("amoc", *overrides))


def test_stalled_continuation_keeps_and_plots_what_it_has(tmp_path):
    (tmp_path / "cliff.py").write_text(
        "import math, tams_hpc\n"
        "def make_model(p=0):\n"
        "    return tams_hpc.SDE(lambda x: [p - x[0] + 0 * math.sqrt(0.5 - x[0])], 0.1, [0.0])\n"
    )
    job = tmp_path / "job.toml"
    job.write_text('[model]\nname = "cliff.py"\n[event]\nhorizon = 1\n[stepping]\nstep = 0.1\n')
    done = tams("branch", job, "--json", "--out", tmp_path, *sets("branch.range=[-1, 1]"))
    assert done.returncode == 0, done.stderr
    (stop,) = json.loads(done.stdout)["stops"]
    assert stop["value"] == pytest.approx(0.5, abs=1e-4)
    assert "stopped at p = 0.49" in done.stderr
    assert "math domain error" in done.stderr
    assert (tmp_path / "branch-p.png").read_bytes().startswith(b"\x89PNG")
    with h5py.File(tmp_path / "branch-p.h5") as file:
        values = file["branches/0/parameter"][()]
        assert (values[0], values[-1]) == (-1, stop["value"])
        assert file["branches/0/diagnostics/x0"][()] == pytest.approx(values, abs=1e-7)


@pytest.mark.long
@pytest.mark.ranks(1, all=[4])
def test_ocean_fold_and_hopf_point(make_setup):
    """Against an independent implementation; `test_ocean_grids.py` has the southern fold."""
    keys = "branch.range=[0.21, 0.24]", "branch.max_step=1", "branch.eigenvalues=3"
    diagram = trace_diagram(make_setup("amoc", "model.beta=0.22", *keys))
    assert diagram.values("fold") == pytest.approx([0.2320], abs=1e-4)
    assert diagram.values("hopf") == pytest.approx([0.2127], abs=1e-4)
    assert (len(diagram.branches), diagram.stops, diagram.warnings) == (2, [], [])


def test_a_factory_may_keep_its_parameter_in_a_global():
    shared = {}

    def factory(p):
        shared["p"] = p
        return SDE(lambda x: x - x**3 + shared["p"], 0.1, -1.0)

    model = ModelChoice("test", Family(factory, {"p": 0.0}))
    settings = replace(settings_of("double_well"), model=model)
    diagram = trace_diagram(problem_of(settings))
    assert diagram.values("fold") == pytest.approx([-FOLD, FOLD], abs=1e-8)
