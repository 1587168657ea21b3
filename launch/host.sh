#!/usr/bin/env bash
# Run this host's part of a run on several hosts. Start it on each of them.
#
#   launch/host.sh RENDEZVOUS[:PORT] HOSTS INDEX train recipe.yaml [key=value ...]
#   launch/host.sh RENDEZVOUS[:PORT] HOSTS INDEX script.py [argument ...]
#
# RENDEZVOUS is the name or address of the host whose INDEX is 0. An IPv6 address with a port is
# written [fd00::1]:29500. A command's exit status is fedcons's own, which torchrun alone would turn
# into 1. A script runs as the agent INDEX, and is restarted on this host alone, as min_agents
# needs. Settings, with their defaults:
#   AGENTS_PER_HOST=1  MAX_RESTARTS=(0, or 3 for a script)
#   PYTHON=(this checkout's .venv, or else python3)
#   TORCH_ELASTIC_SHUTDOWN_TIMEOUT=30, the seconds from a signal until torchrun kills the agent.
#     An older torch, such as 2.4, always gives 30.
set -o pipefail
if (($# < 4)); then
    echo "usage: host.sh RENDEZVOUS[:PORT] HOSTS INDEX (COMMAND | SCRIPT.py) [argument ...]" >&2
    exit 2
fi
address=${1##*@} port=29500 hosts=$2 index=$3
shift 3
case $address in
    # Five digits are too many for the last group of an IPv6 address, so they are a port.
    *\]:* | *:[0-9][0-9][0-9][0-9][0-9]) port=${address##*:} address=${address%:*} ;;
    *:*:*) ;;
    *:*) port=${address##*:} address=${address%:*} ;;
esac
address=${address#\[} && address=${address%\]}
python=$(dirname "${BASH_SOURCE[0]:-.}")/../.venv/bin/python
[[ -x $python ]] || python=python3
python=${PYTHON:-$python}

# torchrun reads its agent's arguments as templates, in which $$ stands for $. It would also take
# some for abbreviations of its own options, but for the -- before them.
arguments=() dollar='$'
for argument in "$@"; do arguments+=("${argument//[$]/$dollar$dollar}"); done

if [[ $1 == *.py ]]; then
    if ((${AGENTS_PER_HOST:-1} != 1)); then
        echo "host.sh: a script needs one host.sh for each agent, and not AGENTS_PER_HOST" >&2
        exit 2
    fi
    # This torchrun knows of no other, so it can start and restart whichever hosts are down.
    exec "$python" -m fedcons.network.gloo.torchrun \
        --nnodes 1 --master-addr 127.0.0.1 --master-port 0 \
        --max-restarts "${MAX_RESTARTS:-3}" --no-python -- env "RANK=$index" "WORLD_SIZE=$hosts" \
        "MASTER_ADDR=$address" "MASTER_PORT=$port" TORCHELASTIC_USE_AGENT_STORE=False \
        TORCHELASTIC_RUN_ID=none "$python" -u "${arguments[@]}" </dev/null
fi

scratch=$(mktemp -d "${TMPDIR:-/tmp}/fedcons.XXXXXX") || exit 2
trap 'rm -rf "$scratch"' EXIT

"$python" -m fedcons.network.gloo.torchrun --nnodes "$hosts" --node-rank "$index" \
    --master-addr "$address" --master-port "$port" --nproc-per-node "${AGENTS_PER_HOST:-1}" \
    --max-restarts "${MAX_RESTARTS:-0}" --log-dir "$scratch" \
    -m -- fedcons "${arguments[@]}" </dev/null &
torchrun=$!
trap 'kill -TERM $torchrun 2>/dev/null' INT TERM HUP
while wait $torchrun; status=$?; kill -0 $torchrun 2>/dev/null; do :; done

((status == 0)) && exit 0
latest=$(ls -td "$scratch"/*/attempt_* 2>/dev/null | head -n 1)
# An agent that left no status was killed, or never found the others.
own=$(cat "$latest/fedcons-status" 2>/dev/null)
((${own:-0} > 0)) && exit "$own"
exit 4
