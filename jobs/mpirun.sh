#!/bin/sh
# From the top of the repository: jobs/mpirun.sh 16 runs the sweep on sixteen ranks.
# It saves and stops within eight hours, with exit status 75; the same command resumes.
# Unlike Intel's mpirun, mpiexec passes SIGUSR1 on, which makes the run save and stop sooner.
exec mpiexec -n "${1:-4}" ./tams run jobs/amoc_sweep.toml --walltime 8:00:00
