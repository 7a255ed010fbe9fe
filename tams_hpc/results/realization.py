"""The record of one finished realization, and its place in an HDF5 file."""

from dataclasses import MISSING, dataclass, fields

import h5py
import numpy as np


@dataclass(frozen=True)
class TransitionPath:
    """One path from the start to B.

    Attributes:
        weight: Its share of its realization's estimate.
        time: The times at which it is given; the last is its transition time.
        diagnostics: The model's diagnostics at those times.
        states: The whole state at those times, one to a row, if that was asked for.
    """

    weight: float
    time: np.ndarray
    diagnostics: dict[str, np.ndarray]
    states: np.ndarray | None = None


@dataclass(frozen=True)
class Realization:
    """One independent run of an estimator. docs/results.md describes each field."""

    index: int
    engine: str
    estimate: float
    extinct: bool
    capped: bool
    plain_trials: int
    cycle_time: float
    steps: int
    rescued_steps: int
    seconds: float
    peak_bytes: int
    levels: np.ndarray
    weights: np.ndarray
    hit_times: np.ndarray
    hit_weights: np.ndarray
    paths: tuple[TransitionPath, ...] = ()
    lost_paths: bool = False

    def write(self, group: h5py.Group) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is np.ndarray:
                group.create_dataset(field.name, data=value, fletcher32=len(value) > 0)
            elif field.name != "paths":
                group.attrs[field.name] = value
        for number, path in enumerate(self.paths):
            stored = group.create_group(f"paths/{number}")
            stored.attrs["weight"], stored["time"] = path.weight, path.time
            diagnostics = stored.create_group("diagnostics")
            for name, values in path.diagnostics.items():
                diagnostics[name] = values
            if path.states is not None:
                stored["states"] = path.states

    @classmethod
    def read(cls, group: h5py.Group, paths: bool = True) -> "Realization":
        values = {
            field.name: group[field.name][()]
            if field.type is np.ndarray
            else field.type(group.attrs[field.name])  # type: ignore[operator]
            for field in fields(cls)
            if field.name != "paths" and (field.default is MISSING or field.name in group.attrs)
        }
        stored = group.get("paths", {}) if paths else {}
        return cls(**values, paths=tuple(_read_path(stored[str(n)]) for n in range(len(stored))))


def _read_path(group: h5py.Group) -> TransitionPath:
    return TransitionPath(
        weight=float(group.attrs["weight"]),
        time=group["time"][()],
        diagnostics={name: values[()] for name, values in group["diagnostics"].items()},
        states=group["states"][()] if "states" in group else None,
    )
