#!/usr/bin/env bash
# Run this host's part of a run on several hosts. Start it on each of them.
#
#   launch/host.sh RENDEZVOUS[:PORT] HOSTS INDEX train recipe.yaml [key=value ...]
#
# RENDEZVOUS is the address of the host whose INDEX is 0. The exit status is fedcons's own, which
# torchrun alone would turn into 1. Settings, with their defaults:
#   AGENTS_PER_HOST=1  MAX_RESTARTS=0  PYTHON=(this checkout's .venv, or else python3)
set -uo pipefail
if (($# < 4)); then
    echo "usage: host.sh RENDEZVOUS[:PORT] HOSTS INDEX COMMAND [RECIPE] [key=value ...]" >&2
    exit 2
fi
address=${1%:*} port=29500 hosts=$2 index=$3
[[ $1 == *:* ]] && port=${1##*:}
shift 3
python=$(dirname "${BASH_SOURCE[0]:-.}")/../.venv/bin/python
[[ -x $python ]] || python=python3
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
