"""The report's page. The template escapes every value, so that users' text stays text."""

import base64
import math
from dataclasses import dataclass
from importlib.resources import files

import jinja2

from ..results.result import Result
from .data import ReportData, distinct, is_complete
from .filenames import GENERATOR, JOB, TABLE, figure_file
from .labels import scientific, setting_text, with_error
from .table import row

_METHODS = {"monte_carlo": "Monte Carlo", "importance": "importance sampling"}


@dataclass(frozen=True)
class RenderedFigure:
    """A figure's caption, its width in inches, and its file's content by ending."""

    caption: str
    width: float
    images: dict[str, bytes]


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
    results, header = data.results, data.folder.header()
    assert header is not None
    points = [
        row(result)
        | {
            "label": data.label(result),
            "swept": [setting_text(result.swept[key]) for key in data.varied],
            "warnings": result.warnings,
        }
        for result in results
    ]
    template = files(__package__).joinpath("page.html").read_text("utf-8")
    return environment.from_string(template).render(
        generator=GENERATOR,
        name=data.folder.path.resolve().name,
        models=distinct(point["model"] for point in points),
        horizons=distinct(point["horizon"] for point in points),
        methods=distinct(map(_method, results)),
        unit=data.time_unit,
        varied=[data.name(key) for key in data.varied],
        points=points,
        is_complete=is_complete(results),
        keeps_paths=any(each.settings["sampling"]["keep_paths"] for each in results),
        figures=figures,
        failures=failures,
        job=job,
        sources=distinct(filter(None, header.model_sources)),
        versions=header.versions,
        with_error=with_error,
        figure_file=figure_file,
        table_file=TABLE,
        job_file=JOB,
    )


def _method(result: Result) -> str:
    is_steered = result.method in ("tams", "gpa")
    is_adjoint = is_steered and result.settings["sampling"]["score"] == "adjoint"
    return (
        _METHODS.get(result.method, result.method.upper()) + " with the adjoint score" * is_adjoint
    )


def _number(value: float, digits: int = 3, zeros: bool = True) -> str:
    if math.isfinite(value):
        return scientific(value, digits, zeros)
    return "∞" if value > 0 else "–"
