"""Set-up that only one launch works out, in terms that JSON has. All go on from the stored copy."""

import json
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import TamsError
from ..farm.collective import on_root
from ..farm.mpi import MPI
from . import files, step_log
from .header import to_json
from .tenancy import tenancy

Found = dict[str, Any]


def found_once(path: Path | None, team: MPI.Comm, compute: Callable[[Path | None], Found]) -> Found:
    """What `compute` gives, with a folder for its steps, unless `path` has that. Collective.

    Where locks do not work, several launches may compute it. Then the first to finish decides.
    """
    if path is None:
        return dict(json.loads(to_json(compute(None))))
    home = path.parent / f"unfinished-{path.stem}"

    def read() -> Found | None:
        with suppress(FileNotFoundError, files.DamagedFileError):
            return files.fetch(path, "set-up", lambda f: json.loads(f["values/found"][()]))
        return None

    def write(found: Found) -> Found | None:
        for replace in False, True:  # only a damaged file is replaced
            with files.create(path, "set-up", replace) as file:
                file["values/found"] = to_json(found)
            if (stored := read()) is not None:
                break
        return stored

    if (found := on_root(team, read)) is None:
        with ExitStack() as stack:
            scratch = on_root(team, lambda: stack.enter_context(tenancy(home, lambda: None)))
            try:
                found = on_root(team, read) or on_root(team, partial(write, compute(scratch)))
            except TamsError:  # a launch that has finished its run removes all such folders
                if (found := on_root(team, read)) is None:
                    raise
            on_root(team, partial(step_log.remove, scratch))
    assert found is not None
    return found
