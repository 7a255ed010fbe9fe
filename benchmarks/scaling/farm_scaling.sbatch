#!/bin/bash
# Weak scaling of the farm. Submit it from the project's folder, after `./tams --help` has set up:
#
#     sbatch --ntasks=256 benchmarks/scaling/farm_scaling.sbatch [options of farm_scaling]
#
# Options of sbatch on that line override these. SLURM_MPI_TYPE overrides the choice of srun's --mpi.
#SBATCH --job-name=farm_scaling
#SBATCH --ntasks=2
#SBATCH --hint=nomultithread
#SBATCH --time=00:45:00
#SBATCH --output=farm_scaling-%j.log

plugin=$(.venv/bin/python -m benchmarks.harness.srun_plugin)
srun ${plugin:+"--mpi=$plugin"} .venv/bin/python -m benchmarks farm_scaling "$@"
