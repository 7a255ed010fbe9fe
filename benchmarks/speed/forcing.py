"""What a ramp, red noise and a running mean add to the ocean's compiled step. About a minute."""

from typing import Any

from tams_models.ocean2d import Ocean2D

from ..harness import OCEAN, print_row, print_table, verdict
from ..harness.timing import context_for, microseconds, sampling


def ramp(key: str, *values: float) -> dict[str, Any]:
    return {"forcing": {key: {"times": [0.0, 1000.0, 2000.0], "values": values}}}


RAMPS = {
    "β from 0.1 to 0.2 and back": ramp("beta", 0.1, 0.2, 0.1),
    "μ from 0.3 to 0.33 and back": ramp("mu", 0.3, 0.33, 0.3),
}
CASES = {"Nothing": {}} | RAMPS
CASES |= {"Red noise": {"noise_correlation_time": 1.0}, "A mean": {"average_over": 30.0}}


def main() -> None:
    plain = OCEAN | {"method": "monte_carlo", "trajectories": 20, "engine": "compiled"}
    works = [sampling(context_for(Ocean2D(beta=0.1), **plain, **keys)) for keys in CASES.values()]
    times = dict(zip(CASES, microseconds(*works, rounds=15), strict=True))
    print_table(("What is added", "Step, µs", "Over a plain step"))
    for name, time in times.items():
        print_row(name, f"{time:.1f}", f"{time / times['Nothing']:.3f}")
    is_cheap = all(times[name] <= 1.15 * times["Nothing"] for name in RAMPS)
    verdict(is_cheap, "a ramp slows the ocean's compiled step by at most 15%")
