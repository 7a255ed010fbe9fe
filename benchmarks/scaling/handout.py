"""A SIMULATION of the farm on 4 to 4,096 ranks. About a minute and a half, on two cores.

Realization times, messages and file requests come from a real run on two ranks. The network and the
file system are assumed; flags change them. The time runs from the passing on of the set-up until
`results.h5` is written. Start-up, the set-up itself and the report are left out.
"""

import argparse
import heapq
import json
import math
import subprocess
import sys
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tams_hpc.cli.launch import mpirun

from ..harness import add_job, add_out, print_table, verdict, write_csv

RANKS = 4, 16, 64, 256, 1024, 2048, 4096


@dataclass(frozen=True)
class Costs:
    """Times are CPU seconds. All but the last three are for one realization.

    Attributes:
        seconds: The time of each realization, with the writing of its file.
        additions: To the counter.
        messages: To the first rank.
        file_requests: Files opened, renamed or removed by the rank that runs it.
        reopened: How often the first rank opens the file of another rank's realization.
        take_in: The first rank's time for a message.
        merge: Its time at the end of the run.
        merge_from_file: The same, if it has to open the file.
        poll_gap: The mean time between the MPI calls of a busy rank, weighted by that time.
        setup_bytes: The size of the set-up.
        setup_bytes_opened: How much of it is in files that the second rank opens.
    """

    seconds: list[float]
    additions: float
    messages: float
    file_requests: float
    reopened: float
    take_in: float
    merge: float
    merge_from_file: float
    poll_gap: float
    setup_bytes: int
    setup_bytes_opened: int


@dataclass(frozen=True)
class Cluster:
    """What is assumed. Times are in seconds."""

    ranks_per_node: int = 128
    latency: float = 5e-6  # of a round trip between nodes
    addition: float = 1e-6  # for which an atomic addition blocks the counter
    file_latency: float = 1e-3  # of a request to the file system
    file_service: float = 1e-4  # for which a request blocks its one metadata server
    bandwidth: float = 1e9  # bytes a second, of a link and of one file


@dataclass(frozen=True)
class Case:
    """A way to farm. Each group is one rank.

    Attributes:
        by_node: Whether each node has a counter of its own, for its share of the tasks.
        answered: Whether an addition has to wait until the busy first rank calls MPI.
        longer: A factor on the time of each realization.
    """

    costs: Costs
    by_node: bool = False
    answered: bool = False
    longer: float = 1.0


class Server:
    """Serves requests one at a time, in the order of the calls."""

    free = 0.0

    def serve(self, arrival: float, seconds: float) -> float:
        self.free = max(self.free, arrival) + seconds
        return self.free


def efficiency(case: Case, cluster: Cluster, ranks: int, each: int, seed: int) -> float:
    """The share of all ranks' time that goes into `each` realizations for every rank."""
    costs, random = case.costs, np.random.default_rng(seed)
    work = (case.longer * random.choice(costs.seconds, ranks * each)).tolist()
    width = cluster.ranks_per_node if case.by_node else ranks
    counters = [Server() for _ in range(0, ranks, width)]
    left = [each * min(width, ranks - first) for first in range(0, ranks, width)]
    metadata, first_rank, total = Server(), Server(), sum(work)

    # The set-up goes down a binary tree, except for what every rank reads from the same files.
    sent = (costs.setup_bytes - costs.setup_bytes_opened) * math.log2(ranks)
    now = (sent + costs.setup_bytes_opened * ranks) / cluster.bandwidth
    events = [(now, rank, "ask") for rank in range(ranks)]
    lost = 0.0  # by the first rank's own realization, to the reports
    while events:
        now, rank, event = heapq.heappop(events)
        if event == "ask":
            if case.answered and rank > 0 and left[0]:
                now += -now % costs.poll_gap
            now = counters[rank // width].serve(now, costs.additions * cluster.addition)
            if left[rank // width]:
                left[rank // width] -= 1
                lost *= rank > 0
                now += costs.additions * cluster.latency + work.pop()
                heapq.heappush(events, (now, rank, "save"))
        elif event == "save" and rank == 0 and lost:
            heapq.heappush(events, (now + lost, rank, "save"))
            lost = 0.0
        elif event == "save":
            now = metadata.serve(now, costs.file_requests * cluster.file_service)
            now += costs.file_requests * cluster.file_latency
            first_rank.serve(now, costs.messages * costs.take_in)
            lost += costs.messages * costs.take_in
            heapq.heappush(events, (now, rank, "ask"))
    from_file = costs.reopened * (costs.merge_from_file + cluster.file_latency)
    end = max(now, first_rank.free) + ranks * each * (costs.merge + from_file)
    return total / (ranks * end)


def cases(costs: Costs) -> dict[str, Case]:
    """The farm as it was counted, then what each of its measures saves."""
    return {
        "As it is": Case(costs),
        "A counter on each node": Case(costs, by_node=True),
        "Realizations ten times as long": Case(costs, longer=10.0),
        "If the busy first rank handed out tasks": Case(costs, answered=True),
        "If every rank read the set-up": Case(replace(costs, setup_bytes_opened=costs.setup_bytes)),
        "If all files were merged at the end": Case(replace(costs, reopened=1.0, take_in=0.0)),
    }


def plot(table: dict[str, list[float]], seconds: float, each: int, path: Path) -> None:
    figure = Figure(figsize=(6.6, 3.9), layout="constrained")
    axes = figure.subplots()
    for (name, shares), marker in zip(table.items(), "os^vDx", strict=True):
        style = "--" if name.startswith("If") else "-"
        size = 9 if name == "As it is" else 4  # it lies under the next
        axes.plot(RANKS, 100 * np.array(shares), style, marker=marker, markersize=size, label=name)
    axes.set_xscale("log", base=2)
    axes.set_xticks(RANKS, [f"{ranks:,}" for ranks in RANKS])
    axes.set(xlabel="Ranks", ylabel="Time spent on realizations (%)", ylim=(0, 100))
    axes.set_title(f"Simulation: {each} realizations of {seconds:.1f} s for each rank")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left")
    figure.savefig(path, dpi=130)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_out(parser, "handout")
    add_job(parser)
    parser.add_argument("--measured", type=int, default=24, help="realizations of the real run")
    parser.add_argument("--each", type=int, default=16, help="simulated realizations for a rank")
    parser.add_argument("--reuse", action="store_true", help="take the costs measured last time")
    for field in fields(Cluster):
        flag = "--" + field.name.replace("_", "-")
        parser.add_argument(flag, type=field.type, default=field.default, help="%(default)g")


def main(arguments: argparse.Namespace) -> None:
    out, each = arguments.out, arguments.each
    cluster = Cluster(**{field.name: getattr(arguments, field.name) for field in fields(Cluster)})
    if not (arguments.reuse and (out / "costs.json").exists()):
        prefix, environment = mpirun(2)
        program = [sys.executable, "-m", "mpi4py", "-m", f"{__package__}._handout_costs"]
        keys = [*arguments.set, f"sampling.realizations={arguments.measured}"]
        subprocess.run([*prefix, *program, arguments.job, out, *keys], env=environment, check=True)
    costs = Costs(**json.loads((out / "costs.json").read_text()))
    seconds = np.array(costs.seconds)
    print(f"Measured: realizations of {seconds.mean():.2f} ± {seconds.std(ddof=1):.2f} s")
    for heading, values in ("Measured", asdict(costs)), ("Assumed", asdict(cluster)):
        print(f"{heading}:", ", ".join(f"{k} {v:.3g}" for k, v in values.items() if k != "seconds"))

    table = {
        name: [
            # Few ranks draw few times, so they get more trials.
            float(np.mean([efficiency(case, cluster, n, each, s) for s in range(1 + 512 // n)]))
            for n in RANKS
        ]
        for name, case in cases(costs).items()
    }
    print("\nSIMULATED share of the ranks' time that goes into realizations:\n")
    print_table(
        ["Ranks", *(f"{ranks:,}" for ranks in RANKS)],
        ([name, *(f"{share:.0%}" for share in shares)] for name, shares in table.items()),
    )
    columns = ["ranks", *(f"simulated efficiency: {name}" for name in table)]
    write_csv(out / "handout.csv", columns, zip(RANKS, *table.values(), strict=True))
    plot(table, seconds.mean(), each, out / "handout.png")
    verdict(
        costs.setup_bytes_opened == 0 and costs.reopened == 0,
        "counted: only the first rank opens the set-up, and it opens no other rank's realization",
    )
