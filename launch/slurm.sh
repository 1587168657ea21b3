#!/usr/bin/env bash
#SBATCH --job-name=fedcons
#SBATCH --ntasks-per-node=1
#SBATCH --signal=TERM@60
# One agent on each node of a Slurm job. Submit it from the checkout, after launch/run.sh:
#
#   sbatch --nodes=4 --cpus-per-task=8 launch/slurm.sh train recipe.yaml out=logs/study resume=true
#   sbatch --nodes=4 --no-kill launch/slurm.sh script.py
#
# A minute before the time limit a recipe's agents take a checkpoint, and the same line then
# goes on. With --no-kill, a script that has min_agents outlives a node.
# FEDCONS_HOME names the checkout if it is elsewhere. launch/host.sh lists further settings.
set -euo pipefail
first=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
export RENDEZVOUS=$first:$((20000 + SLURM_JOB_ID % 10000))
options=(--ntasks-per-node=1)
if [[ ${1:-} == *.py ]]; then options+=(--no-kill --kill-on-bad-exit=0 --wait=0); fi
exec srun --ntasks="$SLURM_JOB_NUM_NODES" "${options[@]}" \
    --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    bash -c 'exec "$0" "$RENDEZVOUS" "$SLURM_JOB_NUM_NODES" "$SLURM_NODEID" "$@"' \
    "${FEDCONS_HOME:-$SLURM_SUBMIT_DIR}/launch/host.sh" "$@"
