"""The linear stability of a parameter point's states."""

from .setup import Setup


def check_start(setup: Setup) -> None:
    """Not implemented yet: add a note to `setup.notes` if the start is unstable."""
