#!/bin/bash
# Strong scaling of one realization.
# Submit it from the project's folder, after `./tams --help` has set up:
#
#     sbatch --ntasks=16 --mem=32G benchmarks/scaling/strong_scaling.sbatch --ny 1024
#
# Options of sbatch on that line override these. SLURM_MPI_TYPE overrides the choice of srun's --mpi.
#SBATCH --job-name=strong_scaling
#SBATCH --ntasks=2
#SBATCH --hint=nomultithread
#SBATCH --mem=4G
#SBATCH --time=00:30:00
#SBATCH --output=strong_scaling-%j.log

plugin=$(.venv/bin/python -m benchmarks.harness.srun_plugin)
srun ${plugin:+"--mpi=$plugin"} .venv/bin/python -m benchmarks strong_scaling "$@"
