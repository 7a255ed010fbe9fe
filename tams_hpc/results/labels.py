"""Names and values as a reader sees them."""

import json
import unicodedata
from typing import Any

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def symbol(key: str) -> str:
    """The Greek letter that a key such as "beta" or "model.beta" spells, or else its name."""
    name = key.removeprefix("model.")
    try:
        return unicodedata.lookup(f"GREEK SMALL LETTER {name}")
    except (KeyError, UnicodeError):
        return name


def setting_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_SUPERSCRIPTS)


def scientific(value: float, digits: int = 3, zeros: bool = True) -> str:
    """Like 0.0150 or 1.50×10⁻⁵; without `zeros`, like 0.015 or 1.5×10⁻⁵."""
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    power = ""
    if -4 < int(exponent) < 6:
        mantissa = f"{value:.{max(digits - 1 - int(exponent), 0)}f}"
    else:
        power = "×" + power_of_ten(int(exponent))
    if "." in mantissa and not (zeros and value):
        mantissa = mantissa.rstrip("0").rstrip(".")
    return mantissa.replace("-", "−") + power
