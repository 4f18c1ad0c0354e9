#!/usr/bin/env bash
# Starts Ray in a Slurm allocation and runs weakspot on it. Submit it from a folder on shared storage, with the
# environment that holds weakspot active. Submitting it again resumes.
#   sbatch slurm.sh campaign.toml --out runs/campaign
#SBATCH --job-name=weakspot
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --gpus-per-node=1
#SBATCH --time=24:00:00
# A node that fails must not end the allocation.
#SBATCH --no-kill
# Ten minutes before the limit, the driver is told to finish the target's run and stop.
#SBATCH --signal=B:TERM@600
set -euo pipefail

RAY_AUTH_TOKEN="$(python -c 'import secrets; print(secrets.token_hex(32))')"
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
# Ray's monitor would kill our small actors, a running target's too, and not the system that took the memory.
export RAY_memory_monitor_refresh_ms=0
head="$(hostname)"
port=$((20000 + SLURM_JOB_ID % 10000))
address="$head:$port"

# Two cores of the head are left to the driver and the surrogate.
ray start --head --port="$port" --include-dashboard=false --temp-dir="/tmp/ray-$SLURM_JOB_ID" \
    --num-cpus=$((SLURM_CPUS_PER_TASK - 2))
if ((SLURM_JOB_NUM_NODES > 1)); then
    workers=$((SLURM_JOB_NUM_NODES - 1))
    srun --nodes="$workers" --ntasks="$workers" --cpus-per-task="$SLURM_CPUS_PER_TASK" --exclude="$SLURMD_NODENAME" \
        --no-kill --kill-on-bad-exit=0 --wait=0 \
        ray start --address="$address" --num-cpus="$SLURM_CPUS_PER_TASK" --block &
fi

# Slurm ends Ray's processes with the job.
exec weakspot run "$@" --address "$address"
