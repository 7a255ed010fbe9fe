"""The runs, tables and figure of docs/validation.md. About 70 minutes of one core.

Each run is an ordinary `tams run` into a folder of its own, so this resumes if it is stopped.
It fails if a probability disagrees with the paper's or with an independent implementation's.
"""

import argparse
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import tams_hpc as tams

from ..harness import JOBS, add_out, count, print_table, run_command, verdict
from ._agreement import PAPER, TARGET, compare

# From Baars et al. (2020): the probability at β = 0.22, by the rank of the basis.
PAPER_BY_RANK = {
    252: 0.304, 297: 0.201, 351: 0.171, 405: 0.157, 466: 0.154, 519: 0.165, 559: 0.164, 608: 0.160,
}  # fmt: skip

BETAS, FINE_BETAS = [0.22, 0.21, 0.2], [0.166, 0.156, 0.146]
"""Each is as far from its grid's fold as its counterpart."""

_FEWER = f'sweep."model.beta"={BETAS}', "sampling.realizations=40"
_FINE = f'sweep."model.beta"={FINE_BETAS}', "model.ny=64", "model.nz=32"
RUNS = {
    "importance": ("paper_importance",),
    "protocol": ("paper", 'sweep."model.beta"=[0.21,0.215,0.22]', "sampling.realizations=30"),
    "adjoint": ("amoc", 'sweep."model.beta"=[0.2]', "sampling.realizations=200"),
    "rank": ("paper_rank",),
    "surface": ("paper_importance", *_FEWER, "model.salt_balance=surface"),
    "volume": ("paper_importance", *_FEWER, "model.salt_balance=volume"),
    "half_step": ("paper_importance", *_FEWER, "stepping.step=1"),
    "fine": ("paper_importance", *_FINE, "sampling.realizations=20"),
}

Sweep = dict[float, tams.Result]


def run(name: str, out: Path, flags: Sequence[str]) -> Sweep:
    job, *keys = RUNS[name]
    command = [*run_command(JOBS / f"{job}.toml", out / name, keys), *flags]
    if status := subprocess.run(command, stdout=sys.stderr).returncode:
        sys.exit(status)
    return {next(iter(each.swept.values())): each for each in tams.load(out / name)}


def shown(mean: float, relative_error: float) -> str:
    number = f"{mean:#.3g}" if mean >= 0.01 else f"{mean:.2e}".replace("e-0", "e-")
    return f"{number} ± {relative_error:.1%}"


def ours(result: tams.Result) -> str:
    return shown(result.mean, result.relative_error) if result.mean else "no hits"


def beside_paper(beta: float, result: tams.Result) -> list[str]:
    """The two estimates, and their difference in its standard errors."""
    mean, relative_error, _ = PAPER[beta]
    apart = (result.mean - mean) / np.hypot(result.standard_error, mean * relative_error)
    return [str(beta), shown(mean, relative_error), ours(result), f"{apart:+.1f}"]


def spreads(beta: float, result: tams.Result) -> tuple[float, float, float]:
    """The paper's σ0 follows from its own spreads with 100 trajectories, not with its 300."""
    return PAPER[beta][2], PAPER[beta][2] * 3**0.5, result.sigma0


def ratio(result: tams.Result, other: tams.Result) -> str:
    """Of two runs on the same noise, with the error of the paired realizations."""
    factor = result.mean / other.mean
    spread = np.std(result.estimates - factor * other.estimates, ddof=1)
    return f"{factor:.3f} ± {spread / other.mean / len(other.estimates) ** 0.5:.3f}"


def passes_check(rank: int) -> bool:
    """Whether a run would accept this rank, which the job of the ranks does not ask."""
    job = tams.Job.load(JOBS / "paper_rank.toml", {"basis.rank": rank, "basis.check_paths": 8})
    return bool(job.basis(vectors=1).check["passed"])


def tabulate(runs: dict[str, Sweep]) -> None:
    heading = ["β", "Paper", "tams_hpc", "Difference in standard errors"]
    rows = sorted(runs["importance"].items(), reverse=True)
    print_table(
        [*heading, "Effective sample size"],
        ([*beside_paper(*row), f"{row[1].effective_sample_size:,.0f}"] for row in rows),
    )
    print()
    print_table(
        [*heading, "Paper's σ0", "That times √3", "Our σ0"],
        (
            [*beside_paper(beta, each), *(f"{value:.2f}" for value in spreads(beta, each))]
            for beta, each in sorted(runs["protocol"].items(), reverse=True)
        ),
    )
    (guided,) = runs["adjoint"].values()
    print(f"\nTAMS with the adjoint score at β = 0.2: {ours(guided)}, σ0 = {guided.sigma0:.2f}\n")
    most = max(runs["rank"])
    print_table(
        ["Rank", "Probability", f"Over that of rank {most}", "The check passes"],
        (
            [rank, ours(each), ratio(each, runs["rank"][most]), passes_check(int(rank))]
            for rank, each in runs["rank"].items()
        ),
    )
    print()
    print_table(
        ["Set-up", *(f"β = {beta}" for beta in BETAS)],
        (
            [name, *(ours(runs[name][beta]) for beta in (FINE_BETAS if name == "fine" else BETAS))]
            for name in ("importance", "surface", "volume", "half_step", "fine")
        ),
    )


def draw(runs: dict[str, Sweep], path: Path) -> None:
    figure = Figure(figsize=(9.5, 3.7), layout="constrained")
    by_beta, by_rank = figure.subplots(1, 2)
    paper = {"color": "black", "marker": "s", "fillstyle": "none", "label": "Baars et al. (2020)"}
    means, errors, _ = np.transpose(list(PAPER.values()))
    by_beta.errorbar(list(PAPER), means, means * errors, linestyle="none", markersize=8, **paper)
    by_rank.plot(list(PAPER_BY_RANK), list(PAPER_BY_RANK.values()), linewidth=0.8, **paper)
    for axes, name, style, label in (
        (by_beta, "importance", "C0o-", "Importance sampling"),
        (by_beta, "protocol", "C1x", "TAMS, as in the paper"),
        (by_rank, "rank", "C0o-", "Projected engine"),
    ):
        points = sorted((key, each.mean, each.standard_error) for key, each in runs[name].items())
        axes.errorbar(*np.transpose(points), fmt=style, markersize=4, linewidth=1, label=label)
    by_rank.axhline(runs["importance"][0.22].mean, color="C0", linestyle=":", label="Full model")
    by_beta.set(yscale="log", xlabel="Freshwater anomaly β", ylabel="Probability in 2,000 years")
    by_rank.set(xlabel="Rank of the basis", ylabel="Probability at β = 0.22", ylim=(0, None))
    for axes in by_beta, by_rank:
        axes.legend(frameon=False, loc="best")
    figure.savefig(path, dpi=130)


def judge(runs: dict[str, Sweep]) -> None:
    """Show each comparison, and exit with the verdict. Return if these runs allow none."""
    if not (comparisons := compare(runs)):
        return
    rows = []
    for each in comparisons:
        fault = "DISAGREES" if each.is_precise else "TOO UNCERTAIN"
        figures = f"{each.ratio:.3f}", f"{each.apart:+.1f}"
        rows.append([each.run, each.beta, each.reference, *figures, "ok" if each.agrees else fault])
    print()
    print_table(["Run", "β", "Against", "Ratio", "Standard errors apart", "Outcome"], rows)
    verdict(all(each.agrees for each in comparisons), TARGET)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_out(parser, "validation")
    parser.add_argument("-n", type=count, help="ranks; all local cores by default")
    parser.add_argument("--only", choices=RUNS, nargs="+", help="make and judge only these runs")


def main(arguments: argparse.Namespace) -> None:
    flags = ["-n", str(arguments.n)] if arguments.n else []
    runs = {name: run(name, arguments.out, flags) for name in arguments.only or RUNS}
    if not arguments.only:
        tabulate(runs)
        draw(runs, arguments.out / "validation.png")
        print(f"\nThe runs and their figure are in {arguments.out}")
    judge(runs)
