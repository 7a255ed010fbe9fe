"""The package's logger. Progress is logged at INFO, and doubts at WARNING."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

logger = logging.getLogger("tams_hpc")


_prefix: ContextVar[str | None] = ContextVar("prefix", default="")


def say(line: str) -> None:
    """Log a line of progress."""
    if (prefix := _prefix.get()) is not None:
        logger.info("%s%s", prefix, line)


@contextmanager
def saying(prefix: str | None) -> Iterator[None]:
    """Give the lines of progress in this block one more prefix. With None, drop them."""
    outer = _prefix.get()
    token = _prefix.set(None if outer is None or prefix is None else outer + prefix)
    try:
        yield
    finally:
        _prefix.reset(token)


class _ToTerminal(logging.Handler):
    """Writes to standard error, above any progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm  # here, since `tams --help` is to be quick

        kind = f"tams: {record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        tqdm.write(kind + record.getMessage(), file=sys.stderr)


@contextmanager
def showing_messages() -> Iterator[None]:
    """Send all messages in this block to standard error, and to no handler of the root logger."""
    if any(isinstance(each, _ToTerminal) for each in logger.handlers):
        yield
        return
    handler, level, propagates = _ToTerminal(), logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(min(logger.getEffectiveLevel() or logging.INFO, logging.INFO))
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagates
