"""tams new"""

import argparse
import json
import shlex

from ..errors import InputError

_MODEL = '''\
"""A bistable model to start from: dx = (x - x³ + forcing) dt + noise dW."""

import numpy as np

import tams_hpc as tams


def make_model(forcing: float = 0.0, noise: float = 0.4) -> tams.SDE:
    """The arguments of this function are the keys of the job's [model] section."""

    def drift(x: np.ndarray) -> np.ndarray:
        return x - x**3 + forcing

    # Paths begin at `start`, and have tipped when the reaction coordinate, which is about 0 there
    # and 1 at `end`, exceeds the job's level. The noise may also be a vector, a matrix or a
    # function of the state.
    return tams.SDE(drift=drift, noise=noise, start=[-1.0], end=[1.0])
'''

_JOB = """\
[model]
name = {name}
forcing = 0.0
noise = 0.4

[event]
horizon = 5.0
level = 0.95

[stepping]
step = 0.01
theta = 0.0      # 0 is Euler-Maruyama; use 0.5 or 1 for a stiff model

[sampling]
method = "tams"
trajectories = 200
realizations = 40
seed = 1
"""


def new(arguments: argparse.Namespace) -> int:
    name = arguments.name.name.removesuffix(".py").removesuffix(".toml")
    if not name.strip("."):
        raise InputError(f"{str(arguments.name)!r} is no name for a model; try `tams new my_model`")
    model, job = (arguments.name.with_name(name + ending) for ending in (".py", ".toml"))
    for path in model, job:
        if path.exists():
            raise InputError(f"{path} exists already; choose another name")
    try:
        model.parent.mkdir(parents=True, exist_ok=True)
        model.write_text(_MODEL, "utf-8")
        quoted = json.dumps(f"{model.name}:make_model", ensure_ascii=False)
        job.write_text(_JOB.format(name=quoted), "utf-8")
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    target = shlex.quote(str(job))
    print(f"wrote {model} and {job}")
    print(f"check them:  tams doctor {target}\nrun them:    tams run {target}")
    return 0
