"""Building xarray datasets whose names and units come from a model's labels."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import TamsError
from ..model.base import Picture, split_label

Variable = tuple[tuple[str, ...], np.ndarray, dict[str, str]]


class DatasetBuilder:
    """Names are made plain and distinct, so that every kind of NetCDF file can hold them."""

    def __init__(self, **attributes: Any) -> None:
        self._attributes = {name: each for name, each in attributes.items() if each is not None}
        self._axes: dict[str, Variable] = {}
        self._variables: dict[str, Variable] = {}

    def axis(self, name: str, values: Any, label: str | None = None) -> str:
        """Add a dimension with its coordinates, and return the name that it gets."""
        name = self._free(name)
        self._axes[name] = (name,), np.asarray(values), _described(label)
        return name

    def add(self, name: str, axes: Sequence[str], values: Any, label: str | None = None) -> None:
        """`label` is a description, with the unit in parentheses."""
        self._variables[self._free(name)] = tuple(axes), np.asarray(values), _described(label)

    def add_diagnostics(
        self, axes: Sequence[str], series: Mapping[str, Any], labels: Mapping[str, str]
    ) -> None:
        for name, values in series.items():
            self.add(split_label(name)[0], axes, values, labels.get(name, name))

    def add_pictures(
        self, along: str, pictures: Sequence[Mapping[str, Picture]], single_values: bool = False
    ) -> None:
        """A variable for each title. Pictures with no axes are mostly among the diagnostics."""
        first = pictures[0] if pictures else {}
        keys = {
            title: [(label, tuple(places)) for label, places in picture.axes.items()]
            for title, picture in first.items()
            if picture.axes or single_values
        }
        # On a staggered grid two axes share a label. The more common one gets the plain name.
        uses = Counter(key for each in keys.values() for key in each).most_common()
        names = {key: self.axis(split_label(key[0])[0], key[1], key[0]) for key, _ in uses}
        for title, own in keys.items():
            values = [each[title].values for each in pictures]
            self.add(split_label(title)[0], [along, *(names[key] for key in own)], values, title)

    def build(self) -> Any:
        try:
            import xarray
        except ImportError:
            raise TamsError("to_xarray() needs xarray; get it with `pip install xarray`") from None
        return xarray.Dataset(self._variables, self._axes, self._attributes)

    def _free(self, wanted: str) -> str:
        stem, taken = _identifier(wanted), self._axes.keys() | self._variables.keys()
        taken |= {axis for axes, _, _ in self._variables.values() for axis in axes}
        names = (stem, *(f"{stem}_{n}" for n in range(2, len(taken) + 3)))
        return next(name for name in names if name not in taken)


def _identifier(text: str) -> str:
    """ "Ψ" gives "psi", and "T − T₀" gives "T_T0"."""

    def spelled(letter: str) -> str:
        name = unicodedata.name(letter, "")
        return name.split()[-1].lower() if name.startswith("GREEK") else letter

    letters = "".join(map(spelled, unicodedata.normalize("NFKD", text)))
    name = re.sub(r"[^A-Za-z0-9_]+", "_", letters).strip("_")
    return name if name[:1].isalpha() else f"value_{name}".rstrip("_")


def _described(label: str | None) -> dict[str, str]:
    if label is None:
        return {}
    name, unit = split_label(label)
    has_unit = unit not in (None, "time units")
    unit = re.sub(r"\bSv\b", "sverdrup", unit or "")  # to UDUNITS, Sv is the sievert
    return {"long_name": name, "units": unit} if has_unit else {"long_name": name}
