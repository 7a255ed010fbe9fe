"""What all of TAMS adds to bare stepping on the ocean, on one core. About two minutes.

The bare steps are those of the same segments, from the same states and on the same noise, because
a step on the way to B takes more iterations than one near A.
"""

from typing import Any
from unittest.mock import patch

from tams_models.ocean2d import Ocean2D

from tams_hpc.study.realize import Prepared

from ..harness import GUIDED, OCEAN, print_row, print_table, verdict
from ..harness.timing import Work, context_for, microseconds, sampling, walk

CASES = {
    "The paper's score, β = 0.22, 100 trajectories": (0.22, {"trajectories": 100}),
    "The adjoint score, β = 0.2, 50 trajectories": (0.2, GUIDED | {"trajectories": 50}),
}


def retracing(context: Prepared) -> Work:
    """The steps of the first realization, with no score, no test for B and nothing kept."""
    runner, run = context.engine.runner, context.engine.runner.run
    segments: list[tuple[Any, int, int, int]] = []

    def logged(stream: Any, states: Any, starts: Any, numbers: Any, *others: Any) -> Any:
        parts = list(run(stream, states, starts, numbers, *others))
        ends = [end for part in parts for end in part.end_steps]
        segments.extend(zip(states, numbers, starts.steps, ends, strict=True))
        return iter(parts)

    with patch.object(runner, "run", logged):
        sampling(context)(0)
    stream = context.problem.noise(0)
    return lambda _: sum(walk(context, stream, *segment) for segment in segments)


def repeating(work: Work) -> Work:
    """The first piece of work, in every round."""
    return lambda _: work(0)


def main() -> None:
    times = {}
    for name, (beta, keys) in CASES.items():
        context = context_for(Ocean2D(beta=beta), **OCEAN, **keys)
        times[name] = microseconds(retracing(context), repeating(sampling(context)), rounds=15)
    print_table(("Case", "Bare step, µs", "Step in TAMS, µs", "Overhead"))
    for name, (bare, whole) in times.items():
        print_row(name, f"{bare:.1f}", f"{whole:.1f}", f"{whole / bare - 1:.1%}")
    overhead = max(whole / bare - 1 for bare, whole in times.values())
    verdict(overhead <= 0.1, "TAMS adds at most 10% to the ocean's steps")
