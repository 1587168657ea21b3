#!/usr/bin/env bash
# Run this host's part of a run on several hosts. Start it on each of them.
#
#   launch/host.sh RENDEZVOUS[:PORT] HOSTS INDEX train recipe.yaml [key=value ...]
#   launch/host.sh RENDEZVOUS[:PORT] HOSTS INDEX script.py [argument ...]
#
# RENDEZVOUS is the address of the host whose INDEX is 0. A command's exit status is fedcons's own,
# which torchrun alone would turn into 1. A script runs as the agent INDEX, and is restarted on this
# host alone, as min_agents needs. Settings, with their defaults:
#   AGENTS_PER_HOST=1  MAX_RESTARTS=(0, or 3 for a script)
#   PYTHON=(this checkout's .venv, or else python3)
set -uo pipefail
if (($# < 4)); then
    echo "usage: host.sh RENDEZVOUS[:PORT] HOSTS INDEX (COMMAND | SCRIPT.py) [argument ...]" >&2
    exit 2
fi
address=${1%:*} port=29500 hosts=$2 index=$3
[[ $1 == *:* ]] && port=${1##*:}
shift 3
python=$(dirname "${BASH_SOURCE[0]:-.}")/../.venv/bin/python
[[ -x $python ]] || python=python3

if [[ $1 == *.py ]]; then
    if ((${AGENTS_PER_HOST:-1} != 1)); then
        echo "host.sh: a script needs one host.sh for each agent, and not AGENTS_PER_HOST" >&2
        exit 2
    fi
    # This torchrun knows of no other, so it can start and restart whichever hosts are down.
    exec "${PYTHON:-$python}" -m torch.distributed.run --standalone --local-addr 127.0.0.1 \
        --max-restarts "${MAX_RESTARTS:-3}" --no-python env "RANK=$index" "WORLD_SIZE=$hosts" \
        "MASTER_ADDR=$address" "MASTER_PORT=$port" TORCHELASTIC_USE_AGENT_STORE=False \
        TORCHELASTIC_RUN_ID=none "${PYTHON:-$python}" -u "$@" </dev/null
fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

"${PYTHON:-$python}" -m torch.distributed.run --nnodes "$hosts" --node-rank "$index" \
    --master-addr "$address" --master-port "$port" --nproc-per-node "${AGENTS_PER_HOST:-1}" \
    --max-restarts "${MAX_RESTARTS:-0}" --log-dir "$scratch" -m fedcons "$@" </dev/null &
torchrun=$!
trap 'kill -TERM $torchrun 2>/dev/null' INT TERM HUP
while wait $torchrun; status=$?; kill -0 $torchrun 2>/dev/null; do :; done

((status == 0)) && exit 0
latest=$(ls -td "$scratch"/*/attempt_* 2>/dev/null | head -n 1)
# An agent that left no status was killed, or never found the others.
own=$(cat "$latest/fedcons-status" 2>/dev/null)
((${own:-0} > 0)) && exit "$own"
exit 4
