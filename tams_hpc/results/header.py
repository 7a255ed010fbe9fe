"""What a stored run is a run of."""

import json
import platform
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any

import h5py
import numpy as np

_FREE_SECTIONS = ("parallel", "slurm", "branch")
_FREE_KEYS = ("sampling.realizations", "sampling.relative_error")


def is_free(name: str) -> bool:
    """Whether "section.key" may change between the launches of a run: no realization feels it."""
    return name.split(".")[0] in _FREE_SECTIONS or name in _FREE_KEYS


def to_json(value: Any) -> str:
    def plain(other: Any) -> Any:
        if isinstance(other, np.ndarray | np.generic):
            return other.tolist()
        return getattr(other, "__qualname__", None) or str(other)

    return json.dumps(value, sort_keys=True, default=plain)


@dataclass(frozen=True)
class Header:
    """Each attribute is stored as JSON.

    Attributes:
        settings: For each point, every key by section.
        swept: For each point, the values that the sweep gives it.
        model_sources: For each point, the SHA-256 digest of the model's file, if there is one.
        versions: Of the libraries with which the run began.
    """

    settings: list[dict[str, dict[str, Any]]]
    swept: list[dict[str, Any]]
    model_sources: list[str | None]
    versions: dict[str, str]

    def write(self, file: h5py.File) -> None:
        for name, value in asdict(self).items():
            file[name] = to_json(value)

    @classmethod
    def read(cls, file: h5py.File) -> "Header":
        return cls(**{name: json.loads(file[name][()]) for name in cls.__dataclass_fields__})

    def differences(self, stored: "Header") -> Iterator[str]:
        """How this run differs from `stored` in anything that changes a realization."""
        if len(self.settings) != len(stored.settings):
            yield f"the sweep has {len(self.settings)} points, not {len(stored.settings)}"
            return
        if self.model_sources != stored.model_sources:
            yield "the model's file has changed"
        for new, old in zip(json.loads(to_json(self.settings)), stored.settings, strict=True):
            for section, table in new.items():
                # A key that the stored run lacks came with a later release, whose default keeps
                # the old behaviour. A model's keys come with its name and file.
                for key in sorted(table.keys() & old.get(section, {}).keys()):
                    if table[key] != old[section][key] and not is_free(f"{section}.{key}"):
                        yield f"{section}.{key} is {table[key]!r}, not {old[section][key]!r}"


def library_versions() -> dict[str, str]:
    from mpi4py import MPI  # not at the top: reading results must not start MPI
    from petsc4py import PETSc

    packages = ("tams_hpc", "numpy", "scipy", "numba", "h5py")
    modules = ("mpi4py", "petsc4py", "slepc4py")
    return {
        "python": platform.python_version(),
        **{name: version(name) for name in packages},
        **{name: __import__(name).__version__ for name in modules},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": MPI.Get_library_version().split("\n")[0].split(",")[0].strip("\0 "),
    }
