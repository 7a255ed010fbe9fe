"""The largest job that is accepted. Past these, a slip of the keyboard is likelier than a need."""

from ..errors import InputError

MOST_STEPS = 10**9
MOST_FORCED_STEPS = 10**7
MOST_AVERAGED_STEPS = 10**6
MOST_TRAJECTORIES = 10**9
MOST_REALIZATIONS = 10**6
MOST_IN_A_SWEEP = 10**7
"""Realizations of all the points together."""
MOST_POINTS = 10**4
MOST_FILE_BYTES = 10**6
MOST_PATH_NORMALS = 2 * 10**8
"""The search for the most likely path holds several copies of its noise on every rank."""


def require_at_most(count: float, limit: int, key: str, what: str, remedy: str) -> None:
    """Refuse a count that "section.key" makes too high. `what` has `{}` in its place."""
    if not count <= limit:
        shown = f"{round(count):,}" if count < 1e15 else f"{float(min(count, 1e308)):.3g}"
        section, _, name = key.partition(".")
        fault = f"[{section}] {name} {what.format(shown)}"
        raise InputError(f"{fault}, and the limit is {limit:,}; {remedy}", key=key)


def require_room_for_path(steps: int, processes: int) -> None:
    require_at_most(
        steps * processes,
        MOST_PATH_NORMALS,
        "stepping.step",
        "gives the most likely path {} normals (steps × Wiener processes)",
        'take longer steps, or use [sampling] method = "tams" with score = "coordinate"',
    )
