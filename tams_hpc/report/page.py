"""The report's page. The template escapes every value, so that users' text stays text."""

import base64
import math
from importlib.resources import files
from typing import Any

import jinja2

from ..results.advice import warnings_of
from .data import RenderedFigure, ReportData, distinct, is_complete
from .event import target_in_words
from .filenames import GENERATOR, JOB, TABLE, figure_file
from .labels import method_in_words, scientific, setting_text, with_error
from .table import row

_MOST_DIAGNOSTICS = 12


def render_page(
    data: ReportData, figures: dict[str, RenderedFigure], failures: list[str], job: str
) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        number=_number,
        percent=lambda share: f"{share:.1%}" if math.isfinite(share) else "–",
        whole="{:,}".format,
        base64=lambda content: base64.b64encode(content).decode(),
    )
    environment.tests["finite"] = math.isfinite
    assert data.folder is not None
    results, header = data.results, data.folder.header()
    assert header is not None
    points = [
        row(result)
        | {
            "label": data.label(result),
            "swept": [setting_text(result.swept[key]) for key in data.varied],
            "warnings": warnings_of(result),
            "estimator": result.estimator,
            "lacks_error_bar": result.lacks_error_bar,
            "method_in_words": method_in_words(result.estimator, result.score),
        }
        for result in results
    ]
    template = files(__package__).joinpath("page.html").read_text("utf-8")
    return environment.from_string(template).render(
        generator=GENERATOR,
        name=data.folder.path.resolve().name,
        models=distinct(point["model"] for point in points),
        horizons=distinct(point["horizon"] for point in points),
        methods=distinct(point["method_in_words"] for point in points),
        unit=data.time_unit,
        varied=[data.name(key) for key in data.varied],
        points=points,
        is_complete=is_complete(results),
        keeps_paths=any(each.settings["sampling"]["keep_paths"] for each in results),
        target=target_in_words(data),
        states=_state_table(data),
        made_in_python=any(each.code for each in header.fingerprints),
        figures=figures,
        failures=failures,
        job=job,
        sources=distinct(filter(None, header.model_sources)),
        petsc_options=distinct(each for result in results for each in result.petsc_options),
        versions=header.versions,
        with_error=with_error,
        figure_file=figure_file,
        table_file=TABLE,
        job_file=JOB,
    )


def _state_table(data: ReportData) -> list[list[str]]:
    """The diagnostics and the reaction coordinate of A, B and C, below a row of headings."""
    status = data.portrayed.status if data.portrayed else {}
    if not (states := status.get("states")):
        return []
    rows = [["", *states]]
    for name in data.in_order(states["A"])[:_MOST_DIAGNOSTICS]:
        rows.append([data.labels.get(name, name), *_row([x.get(name) for x in states.values()])])
    if values := (status.get("event") or {}).get("coordinate"):
        rows.append(["reaction coordinate", *_row([values[name] for name in states])])
    return rows


def _row(values: list[Any]) -> list[str]:
    """Beside larger values of the same quantity, a tiny one is a rounding error."""
    if not all(isinstance(each, int | float) for each in values):
        return list(map(str, values))
    floor = 1e-9 * max(map(abs, values))
    return [_number(0.0 if abs(each) < floor else each, 4, zeros=False) for each in values]


def _number(value: float, digits: int = 3, zeros: bool = True) -> str:
    if math.isfinite(value):
        return scientific(value, digits, zeros)
    return "∞" if value > 0 else "–"
