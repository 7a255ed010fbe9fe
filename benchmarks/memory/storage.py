"""Peak stored bytes and cost of each storage strategy, on the ocean at beta = 0.22."""

from tams_models.ocean2d import Ocean2D

import tams_hpc as tams

from ..harness import print_table, verdict

KEYS = {"horizon": 2000.0, "step": 2.0, "trajectories": 100, "realizations": 3}


def main() -> None:
    strategies = "records", "intervals", "replay", "ancestors"
    results = {name: tams.estimate(Ocean2D(beta=0.22), **KEYS, storage=name) for name in strategies}
    records = results["records"]
    peaks = {name: max(each.peak_bytes for each in r.realizations) for name, r in results.items()}
    same = {name: list(r.estimates) == list(records.estimates) for name, r in results.items()}
    print_table(
        ("storage", "peak MB", "against records", "steps against records", "same estimates"),
        (
            (
                name,
                f"{peaks[name] / 1e6:.3g}",
                f"1/{peaks['records'] / peaks[name]:.0f}",
                f"{result.steps / records.steps:.2f}",
                "yes" if same[name] else "no",
            )
            for name, result in results.items()
        ),
    )
    ordered = sorted(peaks, key=peaks.__getitem__, reverse=True) == list(strategies)
    verdict(
        same["replay"] and same["ancestors"] and ordered, "replay is exact, and each stores less"
    )


if __name__ == "__main__":
    main()
