"""What a realization costs the farm, measured and counted in a real run on two ranks.

`handout.py` starts this under mpirun, and simulates larger launches from what it writes.
"""

import json
import os
import pickle
import shutil
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from tams_hpc.farm import counter, groups
from tams_hpc.loading.jobfile import JobFile
from tams_hpc.messages import showing_messages
from tams_hpc.storage.folder import Folder
from tams_hpc.study.realize import Prepared
from tams_hpc.study.study import Launch, Study

from .handout import Costs

_FILE_EVENTS = {"open", "os.link", "os.listdir", "os.mkdir", "os.remove", "os.rename", "os.scandir"}


def measure(job_path: Path, overrides: list[str], out: Path) -> None:
    """Write `out`/costs.json. Collective over two ranks."""
    world, folder = MPI.COMM_WORLD, Folder(out.resolve() / "run")
    keys = [*overrides, "parallel.ranks_per_realization=1"]
    sweep = JobFile.read(job_path, keys).expand(sweep=False)
    if world.rank == 0:
        folder.discard_run()
    runs, additions = _watch(Prepared, "realize"), _watch(counter, "_add")
    messages, polls = _watch(groups.Farm, "_send"), _watch(groups.Farm, "poll")
    requests = _watch_files(folder.path)
    with showing_messages():
        Study(sweep, world, Launch(folder)).run()

    setup = [path for path in requests if path.parent.name == "setup"]
    opened = sum(requests[path] for path in requests if path.name.startswith("realization"))
    gaps = np.diff([start for start, _ in polls if start < runs[-1][1]])
    mine = {
        "seconds": [end - start for start, end in runs],
        # Each rank ends with one addition that finds no task, and one message that says so.
        "additions": (len(additions) - 1) / len(runs),
        "messages": (len(messages) - 1) / len(runs),
        "file_requests": sum(n for path, n in requests.items() if path not in setup) / len(runs),
        "opened_of_others": opened - len(runs),
        "poll_gap": float(gaps @ gaps / gaps.sum()),
        "setup_bytes_opened": sum(path.stat().st_size for path in setup if path.exists()),
    }
    first, second = world.allgather(mine)
    if world.rank == 0:
        del second["opened_of_others"]
        costs = Costs(
            **second | _merging(folder) | {"seconds": first["seconds"] + second["seconds"]},
            reopened=first["opened_of_others"] / len(second["seconds"]),
            setup_bytes=first["setup_bytes_opened"],
        )
        (out / "costs.json").write_text(json.dumps(asdict(costs), indent=1))


def _watch(owner: Any, name: str) -> list[tuple[float, float]]:
    """A list that gains the CPU clock at the start and the end of each call to a function."""
    function, calls = getattr(owner, name), []

    def watched(*arguments: Any, **options: Any) -> Any:
        start = time.process_time()
        result = function(*arguments, **options)
        calls.append((start, time.process_time()))
        return result

    setattr(owner, name, watched)
    return calls


def _watch_files(folder: Path) -> dict[Path, int]:
    """Counts the requests for each path in `folder`, by Python's audit events."""
    counts: dict[Path, int] = defaultdict(int)

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _FILE_EVENTS and isinstance(arguments[0], str | os.PathLike):
            path = Path(arguments[0])
            if path.is_relative_to(folder):
                counts[path] += 1

    sys.addaudithook(hook)
    return counts


def _merging(source: Folder) -> dict[str, float]:
    """The first rank's times, on enough copies of one realization to hide the fixed costs."""
    last = max(finished := source.finished(0))  # only the first few carry a sample path
    model, image, header = finished[last], source.image(0, last), source.header()
    assert header is not None
    header.settings[0]["sampling"]["realizations"] = many = 2000
    reports = [pickle.dumps((0, replace(model, index=index), image)) for index in range(many)]
    scratch, few = Path(tempfile.mkdtemp(dir=source.path.parent)), 200
    noted, saved = Folder(scratch / "noted"), Folder(scratch / "saved")
    for folder in noted, saved:
        folder.claim(header)
    for index in range(few):
        saved.save(0, replace(model, index=index))

    def take_in() -> None:
        for each in reports:
            noted.note(*pickle.loads(each))

    times = {
        "take_in": _time(take_in) / many,
        "merge": _time(noted.merge) / many,
        "merge_from_file": _time(saved.merge) / few,
    }
    shutil.rmtree(scratch)
    return times


def _time(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


if __name__ == "__main__":
    measure(Path(sys.argv[1]), sys.argv[3:], Path(sys.argv[2]))
