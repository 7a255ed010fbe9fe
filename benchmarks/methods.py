"""Variance × cost of every estimator on the ocean at β = 0.205. About 8 minutes on a core.

The figure of merit is the relative variance of the mean times the steps taken: how many steps
would give a standard error of 100%. A hundred times as many give 10%.
"""

import sys
import tempfile
from pathlib import Path

from tams_hpc.cli.launch import limit_threads

limit_threads()

from mpi4py import MPI  # noqa: E402

from tams_hpc.job.jobfile import JobFile  # noqa: E402
from tams_hpc.job.progress import Progress  # noqa: E402
from tams_hpc.job.study import Launch, Study  # noqa: E402
from tams_hpc.results.folder import Folder  # noqa: E402
from tams_hpc.results.result import Result  # noqa: E402

JOB = Path(__file__).parents[1] / "jobs" / "amoc_paper_score.toml"
METHODS = {
    "importance sampling": ("method='importance'", "trajectories=60"),
    "TAMS, adjoint, thinning": ("score='adjoint'", "thinning=true", "trajectories=30"),
    "TAMS, coordinate": ("trajectories=30",),
    "GPA, adjoint": ("method='gpa'", "score='adjoint'", "trajectories=100"),
    "GPA, coordinate": ("method='gpa'", "trajectories=100"),
    "TAMS, adjoint": ("score='adjoint'", "trajectories=30"),
}


def run(folder: Path, keys: tuple[str, ...]) -> Result:
    overrides = ["model.beta=0.205", *(f"sampling.{key}" for key in ("realizations=30", *keys))]
    launch = Launch(Progress(silent=True), Folder(folder), overwrite=True)
    return Study(JobFile.read(JOB, overrides).job(), MPI.COMM_WORLD, launch).run()[0]


def main() -> int:
    print(f"{'':<26}{'p':>10}{'error':>8}{'steps':>12}{'variance × cost':>17}{'gain':>8}")
    costs: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, keys in METHODS.items():
            result = run(Path(folder), keys)
            if not costs:
                # Monte Carlo's variance is known, and nearly all its paths run to the horizon.
                costs["Monte Carlo"] = 1000 * (1 - result.mean) / result.mean
                print(f"{'Monte Carlo':<56}{costs['Monte Carlo']:>17.2g}{1:>8}")
            costs[name] = result.relative_error**2 * result.steps
            print(
                f"{name:<26}{result.mean:>10.3g}{result.relative_error:>8.0%}{result.steps:>12,}"
                f"{costs[name]:>17.2g}{costs['Monte Carlo'] / costs[name]:>8.1f}",
                flush=True,
            )
    guided = costs["importance sampling"], costs["TAMS, adjoint, thinning"]
    return max(guided) > min(costs["Monte Carlo"], costs["TAMS, coordinate"])


if __name__ == "__main__":
    sys.exit(main())
