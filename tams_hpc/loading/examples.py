"""The example jobs that come with the package."""

import os
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]

FOLDER = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent / "jobs"
"""A wheel has the checkout's `jobs/` inside the package."""


def job_path(text: str) -> Path:
    """The file that a job's path names. A bare name that is no file may be an example's."""
    example = FOLDER / f"{text}.toml"
    is_example = Path(text).name == text and not os.path.isfile(text) and os.path.isfile(example)
    return example if is_example and not os.path.lexists(f"{text}.toml") else Path(text)
