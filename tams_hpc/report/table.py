"""The report's table, a row for each parameter point."""

import csv
import io
import math
from collections.abc import Sequence
from typing import Any

from ..results.advice import warnings_of
from ..results.statistics import Statistics
from .data import sweep_of, time_quantiles
from .labels import setting_text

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
