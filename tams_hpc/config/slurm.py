"""The [slurm] section."""

import re
from dataclasses import dataclass
from pathlib import PurePath

from .keys import Section, require


@dataclass(frozen=True)
class Slurm(Section):
    tasks: int = 10
    ranks: int = 4
    time: str = "01:00:00"
    signal_seconds: int = 120
    partition: str | None = None
    account: str | None = None
    memory_per_cpu: str | None = None
    launcher: tuple[str, ...] = ("srun",)
    modules: tuple[str, ...] = ()
    options: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self._positive("tasks", "ranks", "signal_seconds")
        is_time = re.fullmatch(r"(\d+-)?\d+(:\d+){0,2}", self.time)
        self._require("time", is_time, 'a time like "02:00:00" or "1-12:00:00"')
        early = f"less than the time limit of {self.seconds} seconds"
        self._require("signal_seconds", self.signal_seconds < self.seconds, early)
        self._require("launcher", self.launcher, 'a command like ["srun"]')
        for option in self.options:
            is_option = re.fullmatch(r"--[a-z][a-z-]*(=.*)?", option) is not None
            require(is_option, "slurm", "options", 'a list like ["--qos=long"]', option)
        for key in "partition", "account", "memory_per_cpu":
            self._require(key, (getattr(self, key) or "").isprintable(), "one line of text")

    def option(self, name: str) -> str | None:
        """The value that `options` gives to sbatch's `--name`: empty for a flag, None if absent."""
        values = dict(option.partition("=")[::2] for option in self.options)
        return values.get(f"--{name}")

    @property
    def needs_plugin(self) -> bool:
        """Whether the launcher is an srun that has not been told which MPI plugin to use."""
        program, *words = self.launcher
        return PurePath(program).name == "srun" and not any(w.startswith("--mpi") for w in words)

    @property
    def seconds(self) -> int:
        """The time limit. SLURM reads m, m:s, h:m:s, d-h, d-h:m and d-h:m:s."""
        days, dash, rest = self.time.rpartition("-")
        parts = [int(part) for part in rest.split(":")]
        units = (3600, 60, 1) if dash or len(parts) == 3 else (60, 1)
        return 86400 * int(days or 0) + sum(p * unit for p, unit in zip(parts, units, strict=False))
