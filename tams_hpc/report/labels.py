"""Names and values as a reader sees them."""

import json
import math
import unicodedata
from collections.abc import Mapping
from typing import Any

from ..results.realization import Estimator

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def symbol(name: str) -> str:
    """The Greek letter that a name such as "beta" spells, or else the name."""
    try:
        return unicodedata.lookup(f"GREEK SMALL LETTER {name}")
    except (KeyError, UnicodeError):
        return name


def method_in_words(estimator: Estimator, score: str) -> str:
    has_score = estimator.is_steered and score != "coordinate"
    return estimator.title + (f" with the {score} score" if has_score else "")


def swept_text(swept: Mapping[str, Any]) -> str:
    """The swept values, like "model.beta = 0.21". The text is empty if nothing is swept."""
    return ", ".join(f"{name} = {value}" for name, value in swept.items())


def with_unit(label: str, time_unit: str | None) -> str:
    return label if time_unit in (None, "time units") else f"{label} ({time_unit})"


def setting_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_SUPERSCRIPTS)


def scientific(value: float, digits: int = 3, zeros: bool = True) -> str:
    """A number like 0.0150 or 1.50×10⁻⁵; without `zeros`, like 0.015 or 1.5×10⁻⁵."""
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    power = ""
    if -3 - (digits == 1) < int(exponent) < 5:
        mantissa = f"{value:.{max(digits - 1 - int(exponent), 0)}f}"
    else:
        power = "×" + power_of_ten(int(exponent))
    if "." in mantissa and not (zeros and value):
        mantissa = mantissa.rstrip("0").rstrip(".")
    return mantissa.replace("-", "−") + power


def with_error(value: float, error: float) -> str:
    """A positive value to the second digit of its error, like (1.743 ± 0.064)×10⁻³."""
    if not 1e-9 * value < error < math.inf:
        return scientific(value)
    exponent = math.floor(math.log10(value)) if value < 0.01 else 0
    decimals = max(1 + exponent - math.floor(math.log10(error)), 0)
    both = " ± ".join(f"{each / 10.0**exponent:.{decimals}f}" for each in (value, error))
    return f"({both})×{power_of_ten(exponent)}" if exponent else both
