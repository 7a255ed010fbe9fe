"""The report's page and its table. The template escapes every value, so users' text stays text."""

import base64
import csv
import io
import math
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import jinja2

from ..results.advice import warnings_of
from ..results.statistics import Statistics
from .data import RenderedFigure, ReportData, distinct, is_complete, sweep_of, time_quantiles
from .filenames import GENERATOR, JOB, TABLE, figure_file
from .labels import method_in_words, scientific, setting_text, with_error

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
    """A row of values as text. Beside larger ones, a tiny one is a rounding error."""
    if not all(isinstance(each, int | float) for each in values):
        return list(map(str, values))
    floor = 1e-9 * max(map(abs, values))
    return [_number(0.0 if abs(each) < floor else each, 4, zeros=False) for each in values]


def _number(value: float, digits: int = 3, zeros: bool = True) -> str:
    if math.isfinite(value):
        return scientific(value, digits, zeros)
    return "∞" if value > 0 else "–"


def target_in_words(data: ReportData) -> str:
    """The event in words, as far as it is stored: format version 1 knows only the level."""
    levels = distinct(each.settings["event"]["level"] for each in data.results)
    level = _short(levels[0]) if len(levels) == 1 else "the level of each point"
    event = (data.portrayed or data.results[0]).status.get("event")
    whose = "the model's own" if event and "own" in event else "the"
    text = " ".join(distinct(_rule(data, each, whose, level) for each in data.results)[:3])
    if not event or data.portrayed is None:
        return text
    if "own" in event:
        return text + (f" The model describes it as: “{event['own']}”" if event["own"] else "")
    if any(each.settings["event"]["direction"] == "below" for each in data.results):
        return f"{text} That coordinate is about 0 at the state A and about 1 at the state B."
    start, end = (
        f"the state {name}" + (f" ({words})" if (words := data.state_labels.get(name)) else "")
        for name in "AB"
    )
    fields = f", measured in {' and '.join(event['fields'])}" if event["fields"] else ""
    return (
        f"{text} That coordinate rises from about 0 at {start} to about 1 at {end}, and depends on "
        f"a state's distances from the two{fields}. So B is a neighbourhood of the state B: on the "
        f"straight line from A, it begins {event['share']:.0%} of the way there"
        f"{data.where(data.portrayed)}."
    )


def _rule(data: ReportData, result: Statistics, whose: str, level: str) -> str:
    event, what = result.settings["event"], f"{whose} reaction coordinate"
    if window := event["average_over"]:
        what = f"the mean of {what} over the last {data.moment(window)}"
    passes = "falls below" if event["direction"] == "below" else "exceeds"
    if event["at_horizon"]:
        passes = passes.replace("falls", "lies")
        return f"A path has reached B if {what} {passes} {level} at the horizon."
    return f"A path has reached B as soon as {what} {passes} {level}."


def _short(value: float) -> str:
    return scientific(value, 6, zeros=False)


_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def row(result: Statistics) -> dict[str, Any]:
    """docs/results.md describes each column."""
    low, high = result.interval
    early, median, late = time_quantiles(result, (0.1, 0.5, 0.9))
    shortest, longest = result.mean_first_passage_interval
    return {
        "model": result.settings["model"]["name"],
        "method": result.method,
        "score": result.score,
        "reason": result.reason,
        "engine": result.engine,
        "horizon": result.settings["event"]["horizon"],
        "mean": result.mean,
        "standard_error": result.standard_error,
        "error_source": result.error_source,
        "interval_low": low,
        "interval_high": high,
        "relative_error": result.relative_error,
        "variance": result.variance,
        "sigma0": result.sigma0,
        "rate": result.rate,
        "rate_error": result.rate_error,
        "trajectories": result.settings["sampling"]["trajectories"],
        "realizations": len(result.realizations),
        "requested": result.requested,
        "extinct": result.extinct,
        "time_10": early,
        "time_50": median,
        "time_90": late,
        "mean_first_passage_time": result.mean_first_passage_time,
        "mean_first_passage_low": shortest,
        "mean_first_passage_high": longest,
        "effective_sample_size": result.effective_sample_size,
        "correction": result.correction,
        "correction_error": result.correction_error,
        "steps": result.steps,
        "pilot_steps": result.pilot_steps,
        "rescued_steps": sum(each.rescued_steps for each in result.realizations),
        "sampling_seconds": result.sampling_seconds,
        "peak_bytes": result.peak_bytes,
        "warnings": " | ".join(warnings_of(result)),
        "error": result.error,
    }


def csv_text(results: Sequence[Statistics]) -> str:
    keys = sweep_of(results)
    rows = [{key: result.swept[key] for key in keys} | row(result) for result in results]
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(map(_cell, cells) for cells in [rows[0], *(each.values() for each in rows)])
    return text.getvalue()


def _cell(value: Any) -> float | str:
    """A number, or text that no spreadsheet takes for a formula."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float):
        return float(value)  # not NumPy's, which prints its type
    if type(value) is int:
        return value
    text = setting_text(value)
    is_risky = text.lstrip().startswith(_FORMULA_STARTS) or not text[:1].isprintable()
    return f"'{text}" if is_risky else text
