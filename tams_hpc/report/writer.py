"""Making the report's files, and putting them in place."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from ..errors import TamsError
from ..results.statistics import Statistics
from ..storage.atomic import write_bytes
from ..storage.folder import Folder
from ..storage.ownership import in_the_way
from .data import RenderedFigure, ReportData, is_complete, sweep_of
from .filenames import (
    FIGURES,
    JOB,
    PAGE,
    TABLE,
    figure_file,
    has_foreign_page,
    ledger_of,
    part_names,
)
from .page import csv_text


@dataclass(frozen=True)
class Report:
    """The files that were written, and why any figure is not among them."""

    page: Path
    table: Path
    job: Path
    figures: list[Path]
    failures: list[str]


Drawn = Mapping[str, RenderedFigure | str | None]
"""By name: a figure, why it could not be drawn, or None if the run has no use for it."""


def write_report(
    folder: Folder,
    results: Sequence[Statistics] | None = None,
    out: Path | None = None,
    drawn: Drawn | None = None,
) -> Report:
    """Report on the run in `folder`, in `out` or there. `results` and figures may be at hand."""
    results, out = results or folder.results(paths=False), out or folder.path
    report = _write(ReportData(folder, results), out, drawn)
    # Another array task may have ended the run, and reported, while this one drew. An older state
    # must not be the last to be written. While work is left, whoever does it will report.
    if not is_complete(results) and is_complete(results := folder.results(paths=False)):
        report = _write(ReportData(folder, results), out, None)
    return report


def draw_figures(data: ReportData, names: Sequence[str] = FIGURES) -> Drawn:
    drawn: dict[str, RenderedFigure | str | None] = {}
    for name in names:
        try:
            from .charts import rendered  # here, so that a broken Matplotlib costs only figures

            drawn[name] = rendered(data, name)
        except Exception as error:  # the numbers matter more than any picture of them
            drawn[name] = f"cannot draw the figure '{name}': {type(error).__name__}: {error}"
    return drawn


def _write(data: ReportData, out: Path, at_hand: Drawn | None) -> Report:
    from .page import render_page  # here, so that reading a run does not wait for Jinja

    found = at_hand or draw_figures(data)
    figures = {name: each for name in FIGURES if isinstance(each := found[name], RenderedFigure)}
    failures = [each for name in FIGURES if isinstance(each := found[name], str)]
    job = job_text(data.results)
    contents = {
        figure_file(name, kind): image
        for name, figure in figures.items()
        for kind, image in figure.images.items()
    }
    drawn = [out / name for name in contents]
    texts = {TABLE: csv_text(data.results), JOB: job}
    contents |= {name: text.encode(errors="replace") for name, text in texts.items()}
    parts = {Path(name).name: content for name, content in contents.items()}
    page = render_page(data, figures, failures, job).encode(errors="replace")
    if data.folder is not None:
        data.folder.require_run()
    try:
        if has_foreign_page(out):
            raise in_the_way(out / PAGE)
        (ledger := ledger_of(out)).write(parts)
        write_bytes(out / PAGE, page)
        ledger.remove(set(part_names()) - parts.keys())
    except OSError as error:
        raise TamsError(f"cannot write the report in {out}: {error.strerror}") from None
    return Report(out / PAGE, out / TABLE, out / JOB, drawn, failures)


_ORDER = (
    "model",
    "forcing",
    "sweep",
    "event",
    "stepping",
    "sampling",
    "basis",
    "solver",
    "parallel",
)
_UNUSED = ("branch", "slurm")
_WITHOUT_BASIS = ("auto", "compiled", "petsc")


def job_text(results: Sequence[Statistics]) -> str:
    """Every key, defaults included, but for those whose value follows from a swept one."""
    sweep = sweep_of(results)
    tables: dict[str, dict[str, Any]] = {section: {} for section in _ORDER} | {"sweep": sweep}
    first, *others = (_flat(each.settings) for each in results)
    for section, table in first.items():
        for key in sorted(table, key=lambda key: (key != "name", key)):
            value = table[key]
            is_shared = all(each[section].get(key) == value for each in others)
            is_wanted = section not in _UNUSED and f"{section}.{key}" not in sweep
            if is_shared and is_wanted and _can_be_given(value):
                tables.setdefault(section, {})[key] = value
    if all(each.settings["stepping"]["engine"] in _WITHOUT_BASIS for each in results):
        del tables["basis"]
    return tomli_w.dumps({section: table for section, table in tables.items() if table})


def _flat(settings: Mapping[str, Mapping[str, Any]]) -> dict[str, Mapping[str, Any]]:
    """A ramp's times and its values become keys of their own, since one alone may be swept."""
    ramps = settings.get("forcing", {}).items()
    parts = {f"{key}.{name}": value for key, ramp in ramps for name, value in ramp.items()}
    return {**settings, "forcing": parts}


def _can_be_given(value: Any) -> bool:
    """A value that no job file can hold was a default, and will be one again."""
    if isinstance(value, dict | list | tuple):
        return all(map(_can_be_given, value.values() if isinstance(value, dict) else value))
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, str | int)
