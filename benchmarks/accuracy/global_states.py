"""The global ocean's reference state and, at 4°, its hysteresis. Needs `ferret-datasets`.

The hosing rises until the overturning collapses, and falls until it recovers. The states at both
ends of the range in which there are two are tested for stability. About 13 minutes on one core.
With --degrees 2 it only makes the reference state, and times that.
"""

import argparse
import time

import numpy as np

from ..harness import add_out, kibibytes, print_table, verdict, write_csv

ON_ALL_CORES = True
STRIDE, AMOC, LEAST_RANGE = 0.0125, (15, 22), 0.08
MOST_MINUTES, MOST_GIGABYTES = 10, 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_out(parser, "global_states")
    parser.add_argument("--degrees", type=float, default=4.0)


def main(arguments: argparse.Namespace) -> None:
    from tams_models.ocean_global import OceanGlobal
    from tams_models.ocean_global.states import Route

    from tams_hpc.equilibria.search import Search
    from tams_hpc.equilibria.spectrum import Spectrum
    from tams_hpc.linalg.layout import gather

    from ..harness.problems import problem_of, settings_for
    from ..harness.ranks import timed_ranks

    with timed_ranks(arguments.out) as comm:
        settings = settings_for(OceanGlobal(arguments.degrees), horizon=100.0, step=10.0)
        begun, family = time.perf_counter(), settings.model.family
        ocean = problem_of(settings, comm, None).own.original
        minutes = (time.perf_counter() - begun) / 60
        gigabytes, world = comm.allreduce(1024e-9 * kibibytes("VmHWM")), ocean.world
        state, volumes = ocean.reference(), world.wet * world.areas[..., np.newaxis] * world.mesh.dz
        cells, found = gather(ocean, state).reshape(*volumes.shape, -1), ocean.diagnostics(state)
        for field, observed in (4, world.temperature), (5, world.salinity):
            squares = (cells[..., field] - observed) ** 2
            found[f"{'TS'[field - 4]} error"] = np.average(squares, weights=volumes) ** 0.5
            found[f"{'TS'[field - 4]} error by cell"] = squares[world.wet].mean() ** 0.5
        if comm.rank == 0:
            print(f"{cells.size:,} unknowns, {6 * world.wet.sum():,} of them wet")
            print_table(list(found), [[f"{value:.3g}" for value in found.values()]])
        met = minutes < MOST_MINUTES and gigabytes < MOST_GIGABYTES
        target = f"the reference state in {MOST_MINUTES} minutes ({minutes:.1f}) and "
        target += f"{MOST_GIGABYTES} GB ({gigabytes:.1f})"
        if arguments.degrees == 4:
            route, branches = Route(ocean, Search(family, comm), state), {"A": {}, "B": {}}
            while not route.is_collapsed(state := route.steady(state, STRIDE * len(branches["A"]))):
                branches["A"][len(branches["A"])] = state
            number = len(branches["A"]) - 1
            state = route.states(STRIDE * number, True)["B"]
            while number >= 0 and route.is_collapsed(state := route.steady(state, STRIDE * number)):
                branches["B"][number], number = state, number - 1
            rows = [
                (name, round(STRIDE * number, 6), *ocean.diagnostics(state).values())
                for name, states in branches.items()
                for number, state in states.items()
            ]
            if comm.rank == 0:
                heading = ["state", "beta", *ocean.diagnostic_labels]
                write_csv(arguments.out / "hysteresis.csv", heading, rows)
                print_table(heading, ([*row[:2], *(f"{x:.3g}" for x in row[2:])] for row in rows))
            ends, rates = (min(branches["B"]), max(branches["B"])), []
            for number in ends:
                model = family.on(comm, beta=STRIDE * number)
                for name, states in branches.items():
                    rates.append(Spectrum(model, 4).survey(model, states[number])[0].real)
                    if comm.rank == 0:
                        print(f"{name} at {STRIDE * number:.4g} Sv grows at {rates[-1]:.2g} a year")
            width = STRIDE * (ends[1] - ends[0])
            met &= AMOC[0] <= found["amoc"] <= AMOC[1] and width >= LEAST_RANGE and max(rates) < 0
            target += f"; an overturning of {AMOC[0]} to {AMOC[1]} Sv; two stable states over "
            target += f"{LEAST_RANGE} Sv ({width:.3g})"
    if comm.rank == 0:
        verdict(met, target)
