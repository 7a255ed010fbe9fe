"""Results as text and as JSON."""

import math
import textwrap
from typing import Any

from ..results.advice import warnings_of
from ..results.statistics import Statistics
from .labels import method_in_words, swept_text

_FIELDS = (
    "parameters method score reason pilot_steps engine solver petsc_options "
    "mean standard_error error_source interval variance relative_error sigma0 rate rate_error "
    "estimates extinct steps sampling_seconds peak_bytes requested missing warnings error"
)


def as_data(result: Statistics) -> dict[str, Any]:
    names = _FIELDS.split()
    if result.estimator.is_rate:
        names += ["mean_first_passage_time", "mean_first_passage_interval"]
    if result.estimator.is_tilted:
        names.append("effective_sample_size")
    if result.estimator.follows_lines:
        names += ["correction", "correction_error"]
    return {n: warnings_of(result) if n == "warnings" else getattr(result, n) for n in names}


def as_text(result: Statistics) -> str:
    settings, finished = result.settings, len(result.realizations)
    swept = f", {swept_text(result.swept)}" if result.swept else ""
    question = "being in B at" if settings["event"]["at_horizon"] else "reaching B by"
    lines = [
        f"{settings['model']['name']}{swept}: {question} time {settings['event']['horizon']:g}"
    ]
    rows = [*_estimate(result), *_effort(result)] if finished else []
    if result.missing:
        rows.append(
            ("missing", f"{len(result.missing)} of {result.requested}: {ranges(result.missing)}")
        )
    if result.error:
        rows.append(("failed", result.error))
    rows += [("warning", warning) for warning in warnings_of(result)]
    for label, text in rows:
        lines.append(
            textwrap.fill(text, 100, initial_indent=f"  {label:<16}", subsequent_indent=" " * 18)
        )
    return "\n".join(lines)


def ranges(numbers: list[int]) -> str:
    """Sorted numbers as "0-3, 7"; a long list is cut short."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    words = [f"{first}-{last}" if first < last else str(first) for first, last in runs]
    return ", ".join(words[:12]) + (", ..." if len(words) > 12 else "")


def _estimate(result: Statistics) -> list[tuple[str, str]]:
    low, high = result.interval
    if result.missing:
        return [("so far", f"{result.mean:.4g}")] if math.isfinite(result.mean) else []
    if result.mean == 0:
        return [("probability", f"below {high:.2g} (95% upper bound)")]
    error = f" ± {result.standard_error:.2g} (standard error, {result.relative_error:.1%})"
    if result.error_source == "family tree":
        error = error.replace("standard error", "standard error from the family tree")
    rows = [
        ("probability", f"{result.mean:.4g}{error if result.error_source else ''}"),
        ("95% interval", f"{low:.4g} to {high:.4g}"),
    ]
    if math.isnan(result.mean):
        rows = []
    elif result.lacks_error_bar:
        bound = f"above {low:.2g} (95% lower bound); the sample's mean is {result.mean:.2g}"
        rows = [("probability", bound)]
    if math.isfinite(result.rate_error):
        rows.append(("rate", f"{result.rate:.4g} ± {result.rate_error:.2g} per unit of time"))
    if result.estimator.is_rate:
        shortest, longest = result.mean_first_passage_interval
        time = f"{result.mean_first_passage_time:.4g} on average"
        rows.append(("first passage", f"{time} (95%: {shortest:.4g} to {longest:.4g})"))
    if result.estimator.is_tilted:
        rows.append(("effective size", f"{result.effective_sample_size:.0f} hits"))
    if math.isfinite(result.correction):
        factor = f"{result.correction:.4g}"
        if math.isfinite(result.correction_error):
            factor += f" ± {result.correction_error:.2g}"
        rows.append(("correction", f"{factor} times the estimate in the basis; included above"))
    if math.isfinite(result.sigma0) and not result.estimator.follows_lines:
        rows.append(("spread", f"variance {result.variance:.3g}, σ0 = {result.sigma0:.2f}"))
    return rows


def _effort(result: Statistics) -> list[tuple[str, str]]:
    size = (
        f"{len(result.realizations)} of {result.settings['sampling']['trajectories']} trajectories"
    )
    full = int(result.tally("full_steps").sum())
    cost = (
        f"{result.steps:,} steps on the {result.engine} engine"
        f"{f' and {full:,} of the full model' if full else ''}, "
        f"in {result.sampling_seconds:.1f} s summed over the realizations"
    )
    rows = [
        ("realizations", f"{size} by {result.method}, {result.extinct} extinct"),
        ("cost", cost + (f"; {result.pilot_steps:,} more in pilots" if result.pilot_steps else "")),
    ]
    if result.reason and result.settings["sampling"]["method"] == "auto":  # else it is a warning
        rows.append(
            ("method", f"{method_in_words(result.estimator, result.score)}. {result.reason}")
        )
    if result.status.get("states_on_disk"):
        peak = f"a peak of {result.peak_bytes / 1e6:.3g} MB on the disk, for one realization"
        rows.append(("states", peak))
    return rows
