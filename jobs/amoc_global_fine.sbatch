#!/bin/bash
# Written by `tams slurm`. Any task may be submitted again, at any time:
# `sbatch --array=3,7 THIS_FILE` does what tasks 3 and 7 have left undone.
#SBATCH --array=0-4
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --job-name=amoc_global_fine
#SBATCH --ntasks=4
#SBATCH --nodes=1
#SBATCH --time=02:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --output=amoc_global_fine-%a.log
#SBATCH --mem-per-cpu=4G

# The ranks find each other through a plugin of SLURM that suits the MPI library.
# Unless one of these is the default, the first that works is taken.
srun_plugins="pmix"
chosen=${SLURM_MPI_TYPE:-$(scontrol show config 2>/dev/null | sed -n 's/^MpiDefault *= *//p')}
if [[ -n $srun_plugins && " $srun_plugins " != *" ${chosen%_v*} "* ]]; then
    for plugin in $srun_plugins; do
        # A plugin may be listed although its library is missing, so it is tried too.
        if [[ $(srun --mpi=list 2>&1) == *"$plugin"* ]] && srun --mpi="$plugin" true; then
            export SLURM_MPI_TYPE=$plugin
            break
        fi
    done
fi

folder=results/amoc_global_fine begun=$(date +%s)

# Signals the first programs from process $1 down that heed SIGUSR1, signal 10.
# A launcher may be a script, as Intel's mpirun is, which would die of it and pass nothing on.
pass_on() {
    local mask child failed=1
    if [[ $(readlink "/proc/$1/exe") != *sh ]]; then
        for mask in $(sed -nE 's/^Sig(Cgt|Blk):\s*//p' "/proc/$1/status"); do
            ((0x$mask & 1 << 9)) && kill -USR1 "$1" && return 0
        done
    fi
    for child in $(grep -lsE "^PPid:\s+$1$" /proc/[0-9]*/status); do
        pass_on "${child//[^0-9]/}" && failed=0
    done
    return "$failed"
}

# SLURM signals only this shell before the time limit. Passed on, the signal makes the ranks save.
out_of_time=0 interrupted=0
trap 'out_of_time=1 interrupted=1; { pass_on "$run" || kill -USR1 "$run"; } 2>/dev/null' USR1

srun ./tams run jobs/amoc_global_fine.toml \
    --share "$SLURM_ARRAY_TASK_ID/5" &
run=$!
while
    wait "$run"
    status=$?
    ((interrupted))  # a trapped signal cuts `wait` short
do
    interrupted=0
done

# A part of the set-up that outlasts the time limit would be begun again for ever.
if ((${SLURM_RESTART_COUNT:-0} >= 2)) &&
    [[ -z $(find "$folder" -regex '.*[.]h5\|.*/unfinished-.*[.]log' -newermt "@$begun") ]]; then
    ((out_of_time)) && echo "tams: nothing was stored in this time; raise [slurm] time" >&2
    exit "$status"
fi

# Status 75 means saved; above 128, the signal caught the ranks as they started.
if ((out_of_time && (status == 75 || status > 128))); then
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_${SLURM_ARRAY_TASK_ID}"
fi
exit "$status"
