#!/usr/bin/env bash
# Start one agent on every host of a list, over ssh, and wait for them all.
#
#   launch/ssh.sh hosts.txt train recipe.yaml [key=value ...]
#   launch/ssh.sh hosts.txt script.py [argument ...]
#
# Each line of hosts.txt is `[user@]host [folder]`, where the host may be an alias of ssh's. The
# command runs in that folder. A host needs only bash, fedcons and any script, and may have any
# login shell. Settings, with their defaults:
#   RENDEZVOUS=(the first host's address):29500, where :PORT alone changes only the port
#   REMOTE_PYTHON=python3  SSH_OPTIONS=  MAX_RESTARTS=(0, or 3 for a script)  AGENTS_PER_HOST=1
#   TORCH_ELASTIC_SHUTDOWN_TIMEOUT=30, which host.sh explains
set -o pipefail
if (($# < 2)) || [[ ! -r $1 ]]; then
    echo "usage: ssh.sh HOSTS_FILE (COMMAND | SCRIPT.py) [argument ...]" >&2
    exit 2
fi

# The file may come from Windows, with a byte order mark and carriage returns.
hosts=() folders=() byte_order_mark=$'\xef\xbb\xbf'
while read -r host folder; do
    host=${host#"$byte_order_mark"}
    [[ -z $host || $host == \#* ]] && continue
    # ssh takes an IPv6 address without brackets, except in a URI.
    [[ $host == ssh://* ]] || host=${host//[][]/}
    hosts+=("$host") && folders+=("${folder:-.}")
done < <(LC_ALL=C tr -d '\r' <"$1" && echo)
((${#hosts[@]})) || { echo "ssh.sh: $1 lists no host" >&2 && exit 2; }
shift

read -ra options <<<"$SSH_OPTIONS"
# -T refuses a terminal, which would alter the bytes that are sent to a host.
ssh=(ssh -o BatchMode=yes -o ServerAliveInterval=15 "${options[@]}" -T)

# Whether this name or address would lead another host to itself, or nowhere.
is_local() {
    [[ -z $1 || $1 == localhost || $1 == 127.* || $1 == ::1 || $1 == fe80:* ]]
}

has_several_hosts() {
    local host
    for host in "${hosts[@]}"; do [[ ${host##*@} == "${hosts[0]##*@}" ]] || return 0; done
    return 1
}

# Print the name or address by which the others can reach the first host.
first_host_address() {
    local name=${hosts[0]##*@} is_proxied='' key value own_name own_address
    # An alias means nothing to the other hosts, so ask ssh what it stands for.
    while read -r key value; do
        [[ $key == hostname ]] && name=$value
        [[ $key == proxyjump || $key == proxycommand ]] && [[ $value != none ]] && is_proxied=yes
    done < <("${ssh[@]}" -G -- "${hosts[0]}" </dev/null 2>/dev/null)

    # Nor need a name that leads through a jump host or a tunnel. The host itself knows at which
    # address it was reached. Its answer is marked, since a login may print other lines.
    if [[ -n $is_proxied ]] || { is_local "$name" && has_several_hosts; }; then
        read -r _ own_name _ _ own_address _ < <(
            echo 'echo; echo fedcons-host "$(uname -n)" $SSH_CONNECTION' |
                "${ssh[@]}" -- "${hosts[0]}" 'bash -s' | grep '^fedcons-host '
        )
        if is_local "$own_address"; then name=${own_name:-$name}; else name=$own_address; fi
    fi
    echo "$name"
}

rendezvous=$RENDEZVOUS
if [[ -z $rendezvous || ($rendezvous == :* && $rendezvous != ::*) ]]; then
    address=$(first_host_address)
    if [[ $address != "${hosts[0]##*@}" ]]; then
        echo "ssh.sh: the hosts meet at $address; set RENDEZVOUS if they cannot reach it" >&2
    fi
    [[ $address == *:* ]] && address="[$address]"
    rendezvous=$address$rendezvous
fi

settings=("PYTHON=${REMOTE_PYTHON:-python3}" "MAX_RESTARTS=$MAX_RESTARTS")
settings+=("AGENTS_PER_HOST=${AGENTS_PER_HOST:-1}")
if [[ -n $TORCH_ELASTIC_SHUTDOWN_TIMEOUT ]]; then
    settings+=("TORCH_ELASTIC_SHUTDOWN_TIMEOUT=$TORCH_ELASTIC_SHUTDOWN_TIMEOUT")
fi
script=$(<"$(dirname "$0")/host.sh")
scratch=$(mktemp -d "${TMPDIR:-/tmp}/fedcons.XXXXXX") || exit 2
trap 'rm -rf "$scratch"' EXIT

# Each host stops, with a checkpoint, when its standard input ends: when this script closes the
# pipe, or dies, or the connection drops.
mkfifo "$scratch/alive"
exec 3<>"$scratch/alive" 4<"$scratch/alive"
trap 'exec 3>&-' INT TERM

# ssh hands its command to the login shell, and no way of quoting suits every shell. So the command
# is always this one, which has no newline, backslash or exclamation mark. The rest goes on standard
# input, with a zero byte after each part: the program below, a count, a folder and a command.
login_command="bash -c 'read -r -d \"\" program && eval \"\$program\"'"
program='read -r -d "" count || exit 4
words=()
while ((count-- > 0)); do
    LC_ALL=C IFS= read -r -d "" word || exit 4
    words+=("$word")
done
set -- "${words[@]}"
if [[ $1 == "~" || $1 == "~/"* ]]; then folder=$HOME${1:1}; else folder=$1; fi
cd -- "$folder" || exit 2
shift
exec 5<&0
env "$@" </dev/null & agent=$!
{ cat <&5; kill -TERM $agent; } >/dev/null 2>&1 &
wait $agent'

for index in "${!hosts[@]}"; do
    words=("${folders[index]}" "${settings[@]}" bash -c "$script" host.sh)
    words+=("$rendezvous" "${#hosts[@]}" "$index" "$@")
    (
        trap '' INT
        exec < <(printf '%s\0' "$program" "${#words[@]}" "${words[@]}" && exec cat <&4)
        "${ssh[@]}" -- "${hosts[index]}" "$login_command" 2>&1 |
            while IFS= read -r line || [[ -n $line ]]; do
                printf '%s: %s\n' "${hosts[index]}" "$line"
            done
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
