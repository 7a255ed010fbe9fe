"""Measurements that each have processes of their own. Importing this does not start MPI."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from tams_hpc.cli.launch import mpirun


def launched(module: str, ranks: int, *arguments: Any) -> dict[str, float]:
    """What `module` measures for these arguments. As the command does, it starts a session."""
    prefix, environment = mpirun(ranks) if ranks > 1 else ([], None)
    command = [*prefix, sys.executable, "-m", "mpi4py", "-m", module, json.dumps(arguments)]
    keys = {"env": environment, "start_new_session": True, "check": True}
    return dict(json.loads(subprocess.run(command, stdout=subprocess.PIPE, **keys).stdout))


def answer(measure: Callable[..., dict[str, float]]) -> None:
    """The main program of such a module."""
    from mpi4py import MPI

    measured = measure(*json.loads(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(measured))


def product_seconds(model: Any, state: Any) -> float:
    """The median time of a product with the assembled Jacobian at `state`."""
    jacobian, image, seconds = model.jacobian(state), state.copy(), []
    for _ in range(50):
        begun = time.perf_counter()
        jacobian.mult(state, image)
        seconds.append(time.perf_counter() - begun)
    return float(np.median(seconds))
