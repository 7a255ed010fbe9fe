"""Showing how far a study has come: a bar on a terminal, plain lines in a log."""

import os
import sys
import time
from datetime import timedelta

from tqdm import tqdm

from ..messages import say

_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    """Logs how far the sampling has come. On a terminal, a `bar` takes the place of most lines."""

    def __init__(self, bar: bool = False) -> None:
        # Under mpirun, standard error is a pipe even if the launch has a terminal.
        is_terminal = sys.stderr.isatty() or os.getenv("TAMS_LAUNCHED_FROM") == "terminal"
        self._has_bar = bar and is_terminal
        self._bar: tqdm | None = None
        self._total = self._done = self._earlier = self._steps = 0
        self._begun = self._shown = time.monotonic()
        self._detail = ""

    def start(self, total: int, done: int) -> None:
        self._total, self._done, self._earlier, self._detail = total, done, done, ""
        self._begun = self._shown = time.monotonic()
        earlier = f"; {done} had finished" if done else ""
        say(f"sampling {total - done} realization{'s' if total - done > 1 else ''}{earlier}")
        if self._has_bar:
            layout = "{percentage:3.0f}% {bar:16} {n}/{total} [{elapsed}<{remaining}]{postfix}"
            self._bar = tqdm(
                total=total, initial=done, bar_format=layout, smoothing=0, miniters=0, leave=False
            )

    def pulse(self, steps: int) -> None:
        """Note that work goes on, and that this rank's group has taken `steps` more steps."""
        self._steps += steps
        now = time.monotonic()
        detail = self._detail or f"{self._steps:,} steps"
        if self._bar is not None:
            self._bar.set_postfix_str(detail, refresh=False)
            self._bar.update(self._done - self._bar.n)
        elif now - self._shown > _SECONDS_BETWEEN_LINES + (now - self._begun) / 20:
            self._shown, elapsed, new = now, now - self._begun, self._done - self._earlier
            left = (
                f", about {_clock(elapsed / new * (self._total - self._done))} left" if new else ""
            )
            say(f"{self._done}/{self._total} realizations after {_clock(elapsed)}{left}; {detail}")

    def advance(self, detail: str) -> None:
        """Note that a realization has finished."""
        self._done, self._detail = self._done + 1, detail
        self.pulse(0)

    def finish(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
