#!/bin/bash
# Written by `tams slurm`. Any task may be submitted again, at any time:
# `sbatch --array=3,7 THIS_FILE` does what tasks 3 and 7 have left undone.
#SBATCH --array=0-9
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --job-name=amoc_sweep
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --output=amoc_sweep-%a.log
#SBATCH --mem-per-cpu=2G

# SLURM signals only this shell before the time limit. Passed on, the signal makes the ranks save.
out_of_time=0
trap 'out_of_time=1; kill -USR1 "$run" 2>/dev/null' USR1

srun ./tams run jobs/amoc_sweep.toml \
    --share "$SLURM_ARRAY_TASK_ID/10" &
run=$!
wait "$run"
status=$?
while ((status > 128)) && kill -0 "$run" 2>/dev/null; do  # a trapped signal interrupts `wait`
    wait "$run"
    status=$?
done

# Status 75 means saved; above 128, the signal caught the ranks as they started.
if ((out_of_time && (status == 75 || status > 128))); then
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_${SLURM_ARRAY_TASK_ID}"
fi
exit "$status"
