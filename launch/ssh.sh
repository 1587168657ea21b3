#!/usr/bin/env bash
# Start one agent on every host of a list, over ssh, and wait for them all.
#
#   launch/ssh.sh hosts.txt train recipe.yaml [key=value ...]
#   launch/ssh.sh hosts.txt script.py [argument ...]
#
# Each line of hosts.txt is `[user@]host [folder]`. The command runs in that folder, and only
# fedcons and any script need be there. Settings, with their defaults:
#   RENDEZVOUS=(the first host):29500  REMOTE_PYTHON=python3  SSH_OPTIONS=
#   MAX_RESTARTS=(0, or 3 for a script)  AGENTS_PER_HOST=1
set -uo pipefail
if (($# < 2)) || [[ ! -r $1 ]]; then
    echo "usage: ssh.sh HOSTS_FILE (COMMAND | SCRIPT.py) [argument ...]" >&2
    exit 2
fi
hosts=() folders=()
while read -r host folder; do
    [[ -z $host || $host == \#* ]] || { hosts+=("$host") && folders+=("${folder:-.}"); }
done < <(sed -e $'1s/^\xef\xbb\xbf//' -e 's/\r$//' "$1" && echo)
((${#hosts[@]})) || { echo "ssh.sh: $1 lists no host" >&2 && exit 2; }
shift
read -ra options <<<"${SSH_OPTIONS:-}"
script=$(<"$(dirname "$0")/host.sh")
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Each host stops, with a checkpoint, when its standard input ends: when this script closes the
# pipe, or dies, or the connection drops.
mkfifo "$scratch/alive"
exec 3<>"$scratch/alive" 4<"$scratch/alive"
trap 'exec 3>&-' INT TERM
remote='cd -- "${1/#\~/$HOME}" || exit 2; shift; exec 5<&0
env "$@" & agent=$!
{ cat <&5; kill -TERM $agent; } >/dev/null 2>&1 &
wait $agent'

# Single quotes, which every remote shell reads. bash's %q makes $'...', which dash does not.
quoted() {
    local word escape="'\\''"
    for word; do printf "'%s' " "${word//\'/"$escape"}"; done
}

for index in "${!hosts[@]}"; do
    command=$(quoted bash -c "$remote" - "${folders[index]}" \
        "PYTHON=${REMOTE_PYTHON:-python3}" "MAX_RESTARTS=${MAX_RESTARTS:-}" \
        "AGENTS_PER_HOST=${AGENTS_PER_HOST:-1}" bash -c "$script" host.sh \
        "${RENDEZVOUS:-${hosts[0]#*@}}" "${#hosts[@]}" "$index" "$@")
    (
        trap '' INT
        ssh -o BatchMode=yes -o ServerAliveInterval=15 "${options[@]}" -- "${hosts[index]}" \
            "$command" <&4 2>&1 | while IFS= read -r line; do echo "${hosts[index]}: $line"; done
        status=${PIPESTATUS[0]}
        ((status == 255)) && status=4
        echo "$status" >"$scratch/$index"
    ) 3>&- &
done
grace=20
while (($(ls "$scratch" | wc -l) <= ${#hosts[@]})); do
    sleep 0.5
    # The others would wait at the rendezvous for a host that never started. A script's agents
    # may go on without it.
    if [[ $1 != *.py ]] && grep -qsvx 0 "$scratch"/[0-9]* && ((grace-- == 0)); then exec 3>&-; fi
done
wait
# The lowest status above 0 is the cause: bad input at one host looks like a loss to the rest.
status=$(cat "$scratch"/[0-9]* | grep -vx 0 | sort -n | head -n 1)
exit "${status:-0}"
