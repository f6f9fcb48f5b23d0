#!/usr/bin/env bash
# Shares out a sweep among the tasks of a job array.
#
#   sbatch [--array=0-63] [--cpus-per-task=4] sweep.sbatch FILE.toml DIR [OPTION OF pgrid sweep]...
#
# Every machine must see FILE.toml and DIR, and have pgrid on the PATH. The tasks put their runs together in DIR,
# and the last to finish writes the tables. Submit it again, with any array, to do only the runs that are missing.
#
#SBATCH --job-name=pgrid-sweep
#SBATCH --array=0-15
#SBATCH --output=pgrid-sweep-%A_%a.log
#SBATCH --open-mode=append
set -euo pipefail

refuse() {
    echo "error: $1" >&2
    exit 2
}

[ -n "${SLURM_ARRAY_JOB_ID:-}" ] || refuse "this is a job array; submit it with sbatch"
[ $# -ge 2 ] || refuse "expected an experiment and a directory, as in: sbatch sweep.sbatch big.toml big"

# A task's share is its place in the array. Slurm tells it only the ends and the count, hence the even spacing.
offset=$((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN))
span=$((SLURM_ARRAY_TASK_MAX - SLURM_ARRAY_TASK_MIN))
gaps=$((SLURM_ARRAY_TASK_COUNT - 1))
step=$((gaps > 0 ? span / gaps : 1))
if ((step * gaps != span || offset % step != 0)); then
    refuse "the numbers in --array must be evenly spaced, as in --array=0-$gaps"
fi

# Where Slurm does not confine a task, the sweep would take every core of the machine.
export RAYON_NUM_THREADS=$SLURM_CPUS_ON_NODE

exec pgrid sweep "$1" --out "$2" --shard "$((offset / step))/$SLURM_ARRAY_TASK_COUNT" "${@:3}"
