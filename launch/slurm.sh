#!/usr/bin/env bash
#SBATCH --job-name=fedcons
#SBATCH --ntasks-per-node=1
#SBATCH --signal=TERM@60
# One agent on each node of a Slurm job. Submit it from the checkout, after launch/run.sh:
#
#   sbatch --nodes=4 --cpus-per-task=8 launch/slurm.sh train recipe.yaml out=logs/study resume=true
#   sbatch --nodes=4 --no-kill launch/slurm.sh script.py
#
# A minute before the time limit the agents get SIGTERM. A recipe's agents then take a checkpoint,
# from which the same line goes on. They have until the limit to do so, and sbatch --signal=TERM@300
# gives them five minutes. With an older torch, such as 2.4, they always have only 30 seconds.
# With --no-kill, a script that has min_agents outlives a node.
# Without --cpus-per-task, an agent gets all that the job has on its node, as under --exclusive.
# FEDCONS_HOME names the checkout if it is elsewhere. launch/host.sh lists further settings.
set -eo pipefail
if (($# == 0)) || [[ -z $SLURM_JOB_NODELIST ]]; then
    echo "usage: sbatch [option ...] slurm.sh (COMMAND | SCRIPT.py) [argument ...]" >&2
    exit 2
fi
# torchrun would kill an agent 30 seconds after the signal. Leave that to Slurm, whose --signal
# comes at most 65535 seconds before the limit.
export TORCH_ELASTIC_SHUTDOWN_TIMEOUT=${TORCH_ELASTIC_SHUTDOWN_TIMEOUT:-86400}

first=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
if ! getent hosts "$first" >/dev/null; then
    # A node's name can be an alias that only Slurm knows.
    address=$(scontrol show node "$first" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p') || true
    first=${address:-$first}
fi
rendezvous=$first:$((20000 + SLURM_JOB_ID % 10000))
# sbatch's --export would otherwise hold for srun too, and could leave the agents without even PATH.
options=(--ntasks-per-node=1 --export=ALL)
if [[ -n $SLURM_CPUS_PER_TASK ]]; then
    options+=(--cpus-per-task="$SLURM_CPUS_PER_TASK")
else
    # A step that names no number has all the job's CPUs on each node, but may be bound to one.
    options+=(--cpu-bind=none)
fi
if [[ $1 == *.py ]]; then options+=(--no-kill --kill-on-bad-exit=0 --wait=0); fi
exec srun --ntasks="$SLURM_JOB_NUM_NODES" "${options[@]}" \
    bash -c 'exec "$0" "$1" "$SLURM_JOB_NUM_NODES" "$SLURM_NODEID" "${@:2}"' \
    "${FEDCONS_HOME:-$SLURM_SUBMIT_DIR}/launch/host.sh" "$rendezvous" "$@"
