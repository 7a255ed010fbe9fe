"""The report's files. Their names are relative to its folder."""

import os
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..storage.ownership import Ledger, require_within

GENERATOR = "tams_hpc report"
"""The mark at the top of the page."""

PAGE, PARTS = "report.html", "report"
TABLE = f"{PARTS}/estimates.csv"
JOB = f"{PARTS}/job.toml"
FIGURES = (
    "probability", "precision", "states", "instanton", "instanton_states", "paths", "times",
    "return_times", "calibration", "early_warning", "spread", "levels",
)  # fmt: skip
KINDS = ("png", "pdf")


def figure_file(name: str, kind: str) -> str:
    return f"{PARTS}/{name}.{kind}"


def part_names() -> list[str]:
    """The names of all files that a report may have within `PARTS`."""
    files = TABLE, JOB, *(figure_file(name, kind) for name in FIGURES for kind in KINDS)
    return [Path(each).name for each in files]


def own_page(folder: Path) -> bytes | None:
    """The page, if there is one and it is ours."""
    path = folder / PAGE
    page = path.read_bytes() if path.is_file() and not path.is_symlink() else b""
    return page if GENERATOR.encode() in page[:1000] else None


def has_foreign_page(folder: Path) -> bool:
    return os.path.lexists(folder / PAGE) and own_page(folder) is None


def ledger_of(folder: Path) -> Ledger:
    """The list of our files within `PARTS`. Up to format version 2, only the page named them."""
    require_within(folder, PARTS)
    ledger = Ledger(folder / PARTS)
    if not ledger.exists() and (page := own_page(folder)):
        ledger.adopt(name for name in part_names() if _belongs_to(page, folder, name))
    return ledger


def _belongs_to(page: bytes, folder: Path, name: str) -> bool:
    """Whether an old page links to this file. That of return times it only came with."""
    path = folder / PARTS / name
    if name.startswith("return_times.") and path.is_file():
        return abs(path.stat().st_mtime - (folder / PAGE).stat().st_mtime) < 10
    return f'"{PARTS}/{name}"'.encode() in page


def discard_report(folder: Path) -> None:
    with suppress(InputError):  # what lies behind a link is not ours
        ledger_of(folder).remove(part_names())
    if own_page(folder):
        (folder / PAGE).unlink(missing_ok=True)
