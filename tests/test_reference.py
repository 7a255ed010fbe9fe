"""The manual's lists against the code, both ways: nothing is left out, and nothing made up."""

import inspect
import re
import tomllib
from dataclasses import MISSING, fields

import h5py
import pytest
from manual import PAGES, listed, on_one_line, read, section, signature, snippets, spans, tables
from support import ROOT
from tams_models.allen_cahn import AllenCahn
from tams_models.double_well import double_well
from tams_models.five_box import five_box
from tams_models.ocean2d import Ocean2D
from tams_models.ocean3d import Ocean3D
from tams_models.ocean_global import OceanGlobal
from test_layout import LAYERS

import tams_hpc
from tams_hpc.blackbox.models import PROGRAM_KEYS
from tams_hpc.cli.arguments import make_parser
from tams_hpc.config.keys import defaults
from tams_hpc.config.settings import SECTIONS
from tams_hpc.report.filenames import part_names
from tams_hpc.report.page import row
from tams_hpc.report.summary import as_data
from tams_hpc.results.realization import Realization
from tams_hpc.sampling.sampler import Sampler
from tams_hpc.storage.folder import Folder

STORED = ROOT / "tests/fixtures/format-1/finished"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
NEVER_CONSTRUCTED = ("Covariance", "Model", "Result", "Simulator", "StateSearch")
INTERNAL = {
    "declared",
    "estimator",
    "status",
    "pooled_hits",
    "carriers",
    "is_skewed",
    "lacks_error_bar",
}
INTERNAL |= {"lacks_rate", "leaves_out_early_hits", "sample_error", "transition_time"}


def documented_defaults(name):
    """From the table of keys that has the section's name in or above it, on whichever page."""
    (rows,) = (
        rows
        for page in PAGES
        for heading, rows in tables(page.read_text("utf-8"))
        if rows[0][0].startswith("Key")
        and rows[0][1] == "Default"
        and f"[{name}]" in heading + rows[0][0]
    )
    return {key: value_of(row[1]) for row in rows[1:] for key in spans(row[0])}


def value_of(cell):
    """A default that is given in words, such as "from a pilot", is None in the code."""
    try:
        return tomllib.loads(f"value = {cell.strip('`').replace('−', '-')}")["value"]
    except tomllib.TOMLDecodeError:
        return MISSING if cell == "needed" else None


def members(kind):
    ours = [each for each in kind.__mro__ if each.__module__.startswith("tams_hpc")]
    names = {name for each in ours for name in (*vars(each), *inspect.get_annotations(each))}
    return {name for name in names if not name.startswith("_")}


@pytest.mark.parametrize(("name", "kind"), [*SECTIONS.items(), ("model", Ocean2D)])
def test_every_key_and_its_default(name, kind):
    actual = {key.name: key.default for key in fields(kind)}
    actual |= {key: list(value) or None for key, value in actual.items() if type(value) is tuple}
    assert documented_defaults(name) == actual


def test_the_keys_in_which_the_oceans_differ():
    text = section(read("ocean.md"), "Keys in three dimensions")
    ((_, rows),) = tables(text)
    plane, actual = defaults(Ocean2D), defaults(Ocean3D)
    shown = {spans(row[0])[0]: value_of(row[1]) for row in rows[1:]}
    assert plane | shown == plane | actual
    assert set(plane) - set(actual) <= set(spans(text))


def test_the_keys_of_the_global_ocean():
    text = read("global-ocean.md")
    ((_, rows),) = tables(section(text, "Keys"))
    shown = {spans(row[0])[0]: value_of(row[1]) for row in rows[1:]}
    assert shown | dict.fromkeys(listed(text, "File")) == defaults(OceanGlobal)
    assert listed(text, "Diagnostic") == list(OceanGlobal.diagnostic_labels)


def test_the_keys_of_the_small_models():
    ((_, rows),) = tables(section(read("models.md"), "Built-in models"))
    shown = {
        spans(row[0])[0]: {k: float(v) for k, v in re.findall(r"`(\w+)` ([\d.e-]+)", row[-1])}
        for row in rows[1:]
    }
    assert shown == {
        "double_well": defaults(double_well),
        "five_box": defaults(five_box),
        "allen_cahn": defaults(AllenCahn),
    }
    assert {*shown, "ocean2d", "ocean3d", "ocean_global"} == PROJECT["entry-points"][
        "tams_hpc.models"
    ].keys()


def test_every_command_and_flag():
    text, parsers = read("jobs.md"), make_parser()._subparsers._group_actions[0].choices
    assert {name.split()[1] for name in listed(text, "Command")} == parsers.keys()
    flags = {flag for parser in parsers.values() for flag in parser._option_string_actions}
    assert {name.split()[0] for name in listed(text, "Flag")} == flags - {"-h", "--help"} | {"--"}


def test_every_public_name_has_a_heading():
    headings = re.findall(r"^### (.*)", read("python.md"), re.MULTILINE)
    assert sorted(headings) == sorted(dir(tams_hpc))


@pytest.mark.parametrize("name", tams_hpc.__all__)
def test_signatures_and_methods(name):
    text, target = section(read("python.md"), name), getattr(tams_hpc, name)
    is_error = isinstance(target, type) and issubclass(target, Exception)
    if not (is_error or name in NEVER_CONSTRUCTED or getattr(target, "_is_protocol", False)):
        first = next(code for language, code in snippets(text) if language == "python")
        assert on_one_line(first) == signature(f"tams.{name}", target)
    if name in ("Grid", "StateSearch", "Job"):
        methods = {signature(each, getattr(target, each)) for each in members(target)}
        assert set(listed(text, "Method")) == methods
    if arguments := listed(text, "Argument"):
        assert arguments == list(inspect.signature(target).parameters)


def test_what_a_model_provides():
    shown = {name.split("(")[0] for name in listed(read("models.md"), "Member")}
    assert shown == members(tams_hpc.Model) - {"comm", "dm", "distributed", "on", "problem_type"}


def test_what_a_black_box_provides():
    shown = listed(read("black-boxes.md"), "Part of a `Simulator`")
    assert {name.split("(")[0] for name in shown} == members(tams_hpc.Simulator) - {"problem_type"}
    assert tuple(listed(read("black-boxes.md"), "In `[model]`")) == PROGRAM_KEYS


def test_the_arguments_of_an_sde_and_of_a_run():
    shown = listed(read("models.md"), "Argument")
    assert shown == list(inspect.signature(tams_hpc.SDE).parameters)
    shown = listed(read("python.md"), "Keyword of `run`")
    assert ["self", *shown] == list(inspect.signature(tams_hpc.Job.run).parameters)


def test_the_packages_and_the_traits_of_a_sampler():
    text = read("architecture.md")
    ((_, rows),) = tables(section(text, "The packages"))
    layers = [
        {name for name in layer.split() if (ROOT / "tams_hpc" / name).is_dir()} for layer in LAYERS
    ]
    assert [set(spans(row[0])) for row in rows[1:]] == list(filter(None, layers))
    assert set(inspect.get_annotations(Sampler)) <= set(listed(text, "Trait")) <= members(Sampler)


def test_the_attributes_of_a_result_and_its_json():
    shown = [name.split("(")[0] for name in listed(read("results.md"), "Attribute")]
    assert set(shown) == members(tams_hpc.Result) - INTERNAL
    printed = set(shown[: shown.index("error") + 1]) - {"settings", "swept", "notes"}
    assert printed == as_data(tams_hpc.load(STORED)[0]).keys()


def test_the_files_and_columns_of_a_report():
    text = read("results.md")
    assert sorted(listed(text, "Column")) == sorted(row(tams_hpc.load(STORED)[0]))
    written = {re.sub(r"\.p(ng|df)$", "", name) for name in part_names()}
    assert set(listed(text, "File")) - {"report.html"} == written


def test_the_layout_of_the_results_file(tmp_path):
    old, new = Folder(STORED), Folder(tmp_path)
    new.claim(old.header())
    new.save(0, old.results()[0].realizations[0])
    new.merge()
    text = section(read("results.md"), r"results\.h5")
    paths = {re.sub(r"^/(points/P/)?|/[PR]$", "", name) for name in listed(text, "Path")}
    with h5py.File(new.merged) as file:
        assert paths == {*file, *file["points/0"]}
        assert set(file["points/0"].attrs) <= set(spans(text))
    shown = {name.split("/")[0] for name in listed(text, "Name")}
    assert shown == {field.name for field in fields(Realization)}


def test_the_package_is_described_alike_everywhere():
    assert set(listed(read("install.md"), "Extra")) == PROJECT["optional-dependencies"].keys()
    assert f"\nversion: {PROJECT['version']}\n" in (ROOT / "CITATION.cff").read_text()
    conda = re.findall(r"- (\S+)", (ROOT / "environment.yml").read_text().replace("-base", ""))
    assert {*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["petsc"]} <= set(conda)
