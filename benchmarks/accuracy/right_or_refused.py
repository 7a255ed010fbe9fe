"""Random small models with known answers, by the default method and by `auto`. About 30 minutes.

A job that is refused, or that gets no error bar, counts as refused. Its remedy is then followed.
"""

import argparse
import re
import warnings
from typing import Any, NamedTuple

import tams_hpc as tams

from ..harness import Keys, count, print_row, print_table, verdict
from ._random_models import Draw, drawn

METHODS: dict[str, Keys] = {"default": {}, "auto": {"method": "auto"}}


class Trial(NamedTuple):
    """The `result` of a job and the `exact` value, after the `remedy` of any refusal."""

    result: Any
    exact: float
    remedy: Keys | None

    @property
    def covers(self) -> bool:
        low, high = self.result.interval if self.has_interval else (1.0, 0.0)
        return bool(low <= self.exact <= high)

    @property
    def has_interval(self) -> bool:
        return self.result is not None and self.result.error_source is not None

    @property
    def factor(self) -> float:
        """By which the estimate is off."""
        ratio = self.result.mean / self.exact if self.has_interval else 0.0
        return max(ratio, 1 / ratio) if ratio else float("inf")


def trial(draw: Draw, **keys: Any) -> Trial:
    model, remedy = draw.model(), dict[str, Any]()
    try:
        result = tams.estimate(model, **draw.keys | keys)
        if result.error_source is not None:
            return Trial(result, draw.exact(), None)
        remedy = {"trajectories": 10 * result.settings["sampling"]["trajectories"]}
    except tams.InputError as error:
        if named := re.search(r"\[stepping\] (theta|step) = (\S+)$", str(error)):
            remedy = {named[1]: float(named[2])}
        elif named := re.search(r'use \[sampling\] (\w+) = "(\w+)"', str(error)):
            remedy = {named[1]: named[2]}
    try:
        result = tams.estimate(model, **draw.keys | keys | remedy) if remedy else None
    except tams.InputError:
        result = None
    changed = {key: remedy[key] for key in remedy.keys() & {"step", "theta"}}
    return Trial(result, draw.exact(**changed), remedy)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--draws", type=count, default=200)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first draw")


def main(arguments: argparse.Namespace) -> None:
    warnings.simplefilter("ignore")
    trials: dict[str, list[Trial]] = {name: [] for name in METHODS}
    print_table(("Seed", "Model", "Exact", *METHODS))
    for seed in range(arguments.first, arguments.first + arguments.draws):
        draw, cells = drawn(seed), []
        for name, keys in METHODS.items():
            trials[name].append(found := trial(draw, seed=seed + 1, **keys))
            cell = "" if found.remedy is None else f"refused, then with {found.remedy}: "
            if found.has_interval:
                ratio, error = found.result.mean / found.exact, found.result.relative_error
                cell += f"{ratio:.3f} ± {error:.1%} by {found.result.method}"
            cells.append(cell + " MISSED" * (not found.covers))
        print_row(seed, str(draw), f"{draw.exact():.3g}", *cells)
    print()
    print_table(("Method", "Refused", "Covered", "Worst factor", "Remedies cover", "Their worst"))
    met = True
    for name, found_all in trials.items():
        plain = [each for each in found_all if each.remedy is None]
        mended = [each for each in found_all if each.remedy is not None]
        covered, worst = sum(e.covers for e in plain), max(e.factor for e in plain)
        after = max((each.factor for each in mended), default=1.0)
        shares = f"{covered} of {len(plain)}", f"{sum(e.covers for e in mended)} of {len(mended)}"
        print_row(name, len(mended), shares[0], f"{worst:.2f}", shares[1], f"{after:.2f}")
        met &= covered >= 0.9 * len(plain) and max(worst, after) < 3
        met &= len(mended) <= 0.1 * len(found_all)
    verdict(met, "90% cover, none is off threefold, a tenth at most are refused, and remedies work")
