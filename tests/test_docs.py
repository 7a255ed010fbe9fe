"""Every page of the manual is followed from top to bottom, in a folder of its own.

Python blocks run, in one namespace for each page, but for those that are a true signature. A `tams`
command runs if it is cheap with two realizations. Any other is parsed, and its job and `--set` keys
are checked. A block of TOML must be valid as part of the main job. A block of text is output.
"""

import ast
import re
import shutil
import sys
import tomllib
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
import tomli_w
from exact import Chain
from manual import (
    PAGES,
    commands,
    listed,
    on_one_line,
    prose,
    read,
    section,
    signature,
    snippets,
    spans,
    tables,
)
from support import JOBS, ROOT, finish, sets, start, tams
from tams_models.allen_cahn import AllenCahn

import tams_hpc
from tams_hpc.blackbox.models import Program
from tams_hpc.cli.arguments import JOB_COMMANDS, make_parser, parse
from tams_hpc.loading.jobfile import JobFile
from tams_hpc.sampling.methods import SAMPLERS

FOLDERS = ("benchmarks/", "docs/", "jobs/", "models/", "tams_hpc/", "tests/", ".ci/")
MADE_BY_THE_READER = r"jobs/box/box|jobs/veros/spinup.*"
LAUNCHERS = ("$", "do", "time", "env", "nice", "taskset", "mpirun", "mpiexec", "srun")
MOST_STEPS = 1e6
"""Of one plain pass of all trajectories, for a job to count as cheap."""
BENCHMARKS = {path.stem: path for path in ROOT.glob("benchmarks/*/[a-z]*.py")}
BENCHMARKS = {name: path for name, path in BENCHMARKS.items() if path.parent.name != "harness"}
GROUPS = {path.parent.name for path in BENCHMARKS.values()}


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def follow(text, names):
    """Do what a page shows, in the current folder."""
    for language, code in snippets(text):
        if language == "python" and not is_signature(code):
            exec(code, names)
        elif language == "toml":
            check_toml(code)
        elif language in ("sh", "span"):
            for words in commands(code):
                check_files(words)
                check_benchmark(words)
                if arguments := after_tams(words):
                    try_command(arguments, is_mention=language == "span")


def is_signature(code):
    found = re.match(r"tams\.(\w+)\(", code)
    return found and on_one_line(code) == signature(found[0][:-1], getattr(tams_hpc, found[1]))


def check_toml(code):
    job, shown = tomllib.loads((JOBS / "amoc.toml").read_text()), tomllib.loads(code)
    if "name" in shown.get("model", {}):
        del job["model"], job["sampling"]
    tables = {name: job.get(name, {}) | shown.get(name, {}) for name in job | shown}
    JobFile(JOBS / "shown.toml", tomli_w.dumps(tables)).expand()


def check_files(words):
    for word in (word for word in words if not re.fullmatch(MADE_BY_THE_READER, word)):
        path = re.sub(r"\$\{?\w+\}?|[A-Z]{2,}", "*", word.removeprefix("./").split(":")[0])
        if path.startswith(FOLDERS):
            assert list(ROOT.glob(path.rstrip("/,."))), f"there is no {word}"


def check_benchmark(words):
    for n, (before, word) in enumerate(pairwise(words)):
        if (before, word) == ("-m", "benchmarks"):
            check_benchmark_names(words[n + 2 :])
        elif before == "-m" and re.fullmatch(r"benchmarks\.[a-z_0-9.]+", word):
            check_imports(ROOT / (word.replace(".", "/") + ".py"), as_module=True)
        elif "python" in before and re.fullmatch(r"benchmarks/[a-z_0-9/]+\.py", word):
            check_imports(ROOT / word, as_module=False)


def check_benchmark_names(words):
    """They name groups and benchmarks, or one benchmark and then arguments that its file has."""
    names = [word for word in words if re.fullmatch(r"-*[a-z][\w-]*", word) and word != "--help"]
    for name in names:
        is_argument = names[0] in BENCHMARKS and name in BENCHMARKS[names[0]].read_text("utf-8")
        assert name in {*BENCHMARKS, *GROUPS} or is_argument, f"there is no benchmark {name}"


@cache
def check_imports(path, as_module):
    """A script finds its neighbours by their bare names, and a module through its package."""
    assert path.is_file(), f"there is no {path}"
    nodes = [each for each in ast.parse(path.read_text()).body if isinstance(each, ast.ImportFrom)]
    names = {"benchmarks" if node.level else node.module.split(".")[0] for node in nodes}
    names &= {"benchmarks", *(each.stem for each in path.parent.glob("*.py"))}
    script = "import benchmarks;" * as_module + "from importlib.util import find_spec;"
    script += f"assert all(map(find_spec, {names}))"
    done = finish(start([sys.executable, "-c", script], cwd=ROOT if as_module else path.parent))
    assert done.returncode == 0, f"started in this way, {path.name} cannot import {names}"


def after_tams(words):
    places = [n for n, word in enumerate(words) if word in ("tams", "./tams")]
    if places and (places[0] == 0 or words[0] in LAUNCHERS or re.match(r"[A-Z_]+=", words[0])):
        return words[places[0] + 1 :]
    return None


def try_command(words, is_mention):
    if words[0] in ("test", "--help"):
        return
    subcommands = make_parser()._subparsers._group_actions[0].choices
    assert words[0] in subcommands, f"there is no command {words[0]}"
    own = words[: words.index("--")] if "--" in words else words
    flags = {word.split("=")[0] for word in own if re.match(r"--?[a-z]", word)}
    assert flags <= subcommands[words[0]]._option_string_actions.keys(), words
    has_placeholder = any(re.search(r"\$|^\[?[A-Z]{3,}|^\.\.\.$", word) for word in own)
    if has_placeholder or (is_mention and not any(word.endswith(".toml") for word in own)):
        return
    arguments = parse(words)
    if is_cheap(arguments) and not is_mention:
        cut = [*sets("sampling.realizations=2"), "-n", 1] * (arguments.command == "run")
        done = tams(*own, *cut, *words[len(own) :])
        assert done.returncode == 0, done.stderr


def is_cheap(arguments):
    """Raises if the job is not valid."""
    command = arguments.command
    if command in ("status", "report"):
        return (arguments.folder / "results.h5").exists()
    if command not in JOB_COMMANDS or arguments.job is None:
        return command != "doctor"
    job = JobFile.read(arguments.job, arguments.overrides)
    if arguments.job.parent.name == "qgs":  # its model cannot be loaded without qgs
        return False
    points = job.expand(command in ("run", "slurm"), command in ("states", "branch")).points
    steps = sum(each.last_step * each.sampling.trajectories for each in points)
    models = [each.model.family.describe() for each in points]
    is_small = not any(getattr(each, "distributed", isinstance(each, Program)) for each in models)
    is_bounded = not any(each.sampling.relative_error for each in points)
    return command == "slurm" or (is_small and is_bounded and steps <= MOST_STEPS)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(JOBS, tmp_path / "jobs")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.long(but=1)
@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_what_a_page_shows_works(page, checkout, monkeypatch):
    names = {}
    follow(page.read_text("utf-8"), names)
    if page.name == "results.md":
        assert (checkout / "figures/report/paths.pdf").is_file()
    if page.name == "tutorial.md":
        drift = names["drift"]
        exact = Chain(0.12, 1.5, 0.05, drift=drift, bottom=-0.1).probability(20.0, start=0.45)
        for result in names["result"], names["check"]:
            assert abs(result.mean - exact) < 3 * result.standard_error < 0.5 * exact
        assert np.abs(drift(np.array([0.45, 1.94]))).max() < 0.005
        assert tams_hpc.load("results/my_lake")[0].mean > 0
    if page.name == "python.md":
        check_what_a_job_returns(page.read_text("utf-8"), names)
    if page.name == "architecture.md":
        monkeypatch.setitem(SAMPLERS, "one_batch", names["OneBatch"])
        model = AllenCahn(cells=4, noise_strength=2.0)
        keys = {"horizon": 1, "step": 0.1, "theta": 1, "trajectories": 20, "realizations": 2}
        ours, built_in = (
            tams_hpc.Job(model, method=method, **keys).run()[0]
            for method in ("one_batch", "monte_carlo")
        )
        assert ours.mean == pytest.approx(built_in.mean, rel=1e-12)
        assert ours.mean > 0


def check_what_a_job_returns(text, names):
    """The page's tables of members, against the objects that its own code has made."""
    answers = {name: names[name] for name in ("states", "path", "basis")}
    answers |= {"run": names["results"], "branch": names["diagram"]}
    answers["doctor"] = names["job"].doctor()
    for method, answer in answers.items():
        shown = {name.split("(")[0] for name in listed(section(text, f"`{method}`"), "Member")}
        assert shown == {name for name in dir(answer) if name[0] != "_"} - set(dir(list))
    assert answers["doctor"].passed
    assert repr(names["result"]) in text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("```sh\nmpirun -n 4 ./tams run jobs/amoc.toml \\\n --set model.bta=1\n```", "'beta'"),
        ("`./tams branch jobs/amoc.toml --set branch.points=9`", "'max_points'"),
        ("```\n$ tams run ocean.toml\n```", "cannot read the job file"),
        ("```sh\nfor b in 1 2; do tams run jobs/amoc.toml --beta $b; done\n```", "--beta"),
        ("```sh\ntams examples jobs/amoc.toml\n```", "cannot write"),
        ("`tams plot`", "no command plot"),
        ("`jobs/absent.toml`", "there is no"),
        ("`python -m benchmarks.absent`", "there is no"),
        ("`python -m benchmarks absent`", "no benchmark absent"),
        ("`python -m benchmarks speed absent`", "no benchmark absent"),
        ("`python -m benchmarks guidance absent`", "no benchmark absent"),
        ("```toml\n[event]\nhorizons = 1\n```", "'horizon'"),
        ("```python\ntams.load(path)\n```", "not defined"),
    ],
)
def test_a_wrong_page_is_caught(checkout, text, words):
    with pytest.raises((AssertionError, NameError, tams_hpc.InputError), match=words):
        follow(text, {})


def test_the_benchmarks_that_the_manual_names():
    """The page on performance gives bare names: in a table's last column, or in parentheses."""
    text = read("validation.md")
    named = re.findall(r"\(`(\w+)`\)", text)
    for _, (headings, *rows) in tables(text):
        if headings[-1] == "Benchmark":
            named += [name for row in rows for name in spans(row[-1])]
    assert set(named) <= BENCHMARKS.keys()
    named += re.findall(r"-m\s+benchmarks\s+(\w+)", "".join(p.read_text("utf-8") for p in PAGES))
    assert set(named) - GROUPS == BENCHMARKS.keys()
    assert set(spans(section(read("architecture.md"), "The benchmarks"))) >= GROUPS


def test_the_walk_shows_the_main_job():
    (shown,) = (code for language, code in snippets(read("walkthrough.md")) if language == "toml")
    jobs = JobFile(JOBS / "shown.toml", shown), JobFile.read(JOBS / "amoc.toml")
    first, second = (job.expand().points[0].as_tables() for job in jobs)
    assert first == second


def links(page):
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page.read_text("utf-8")))
    return [((page.parent / target).resolve() if target else page, at) for target, at in found]


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in links(page):
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(path.read_text("utf-8")), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_page_has_a_link_to_it():
    reached = {path for page in PAGES for path, _ in links(page) if path != page}
    assert [page.name for page in PAGES[1:] if page.resolve() not in reached] == []


def test_the_manual_stays_short():
    pages = list(ROOT.glob("docs/*.md"))
    assert len(pages) <= 18
    assert sum(len(page.read_text("utf-8").split()) for page in pages) <= 30_000


def test_the_pages_that_the_source_names_exist():
    sources = [*ROOT.glob("tams_hpc/**/*.py"), *ROOT.glob("models/**/*.py")]
    named = {name for each in sources for name in re.findall(r"docs/\w+\.md", each.read_text())}
    assert [name for name in named if not (ROOT / name).is_file()] == []
