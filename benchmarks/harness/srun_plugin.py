"""Prints the value of srun's --mpi that suits this Python's MPI, or nothing if that is unknown."""

import os

from tams_hpc.farm.launcher import likely_protocols

if __name__ == "__main__":
    # The shell of salloc sets "none", and a batch script inherits that.
    chosen = os.environ.get("SLURM_MPI_TYPE", "none")
    print(next(iter(likely_protocols()), "") if chosen == "none" else chosen)
