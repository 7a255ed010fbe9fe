"""Peak stored bytes and cost of each storage strategy, on the ocean at β = 0.22."""

from tams_models.ocean2d import Ocean2D

import tams_hpc as tams

from ..harness import OCEAN, Keys, print_row, print_table, verdict

KEYS: Keys = OCEAN | {"trajectories": 100, "realizations": 3}


def main() -> None:
    strategies = "records", "intervals", "replay", "ancestors"
    results = {name: tams.estimate(Ocean2D(beta=0.22), **KEYS, storage=name) for name in strategies}
    records = results["records"]
    peaks = {name: max(each.peak_bytes for each in r.realizations) for name, r in results.items()}
    same = {name: list(r.estimates) == list(records.estimates) for name, r in results.items()}
    heading = "storage", "peak MB", "against records", "steps against records", "same estimates"
    print_table(heading)
    for name, result in results.items():
        ratios = f"1/{peaks['records'] / peaks[name]:.0f}", f"{result.steps / records.steps:.2f}"
        print_row(name, f"{peaks[name] / 1e6:.3g}", *ratios, "yes" if same[name] else "no")
    ordered = sorted(peaks, key=peaks.__getitem__, reverse=True) == list(strategies)
    is_exact = same["replay"] and same["ancestors"]
    verdict(is_exact and ordered, "replay is exact, and each stores less")
