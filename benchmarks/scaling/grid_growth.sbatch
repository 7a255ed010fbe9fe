#!/bin/bash
# The cost of a step as the grid grows.
# Submit it from the project's folder, after `./tams --help` has set up:
#
#     sbatch --ntasks=16 --mem=32G benchmarks/scaling/grid_growth.sbatch --ny 128 512 2048 --only default
#
# Options of sbatch on that line override these. SLURM_MPI_TYPE overrides the choice of srun's --mpi.
#SBATCH --job-name=grid_growth
#SBATCH --ntasks=1
#SBATCH --hint=nomultithread
#SBATCH --mem=4G
#SBATCH --time=00:30:00
#SBATCH --output=grid_growth-%j.log

plugin=$(.venv/bin/python -m benchmarks.harness.srun_plugin)
srun ${plugin:+"--mpi=$plugin"} .venv/bin/python -m benchmarks grid_growth "$@"
