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
#
# An agent outlives its connection, which is opened again. Ctrl-C stops the agents on all hosts.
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
# ssh keeps the first value of an option, so the user's come first. -T refuses a terminal, which
# would alter the bytes that are sent to a host.
ssh=(ssh "${options[@]}" -o BatchMode=yes -T)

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
program=$(<"$(dirname "$0")/remote.sh")
scratch=$(mktemp -d "${TMPDIR:-/tmp}/fedcons.XXXXXX") || exit 2

# ssh hands its command to the login shell, and no way of quoting suits every shell. So the command
# is always this one, which has no newline, backslash or exclamation mark. The rest goes on standard
# input, as remote.sh describes.
login_command="bash -c 'read -r -d \"\" program && eval \"\$program\"'"
# It sets remote.sh's own lines apart from whatever a login or an agent prints.
mark=fedcons-$$-$RANDOM$RANDOM

# The functions below serve one host. They share these variables, in a subshell of that host's own:
#   index, host   which host it is
#   words         its folder and its command
#   record        the folder in which it keeps its agent's output, once the agent has started
#   lines         how many lines of that output have come
# In the scratch folder, INDEX.status is the agent's status, and INDEX.away marks a lost connection.

say() {
    printf '%s: %s\n' "$host" "$1" 2>/dev/null
}

say_lines() {
    local line
    while IFS= read -r line || [[ -n $line ]]; do say "$line"; done
}

set_status() {
    echo "$1" >"$scratch/$index.new" && mv "$scratch/$index.new" "$scratch/$index.status"
}

# Whether each host has a file with one of these endings.
all_have() {
    local other ending
    for other in "${!hosts[@]}"; do
        for ending in "$@"; do [[ -e $scratch/$other.$ending ]] && continue 2; done
        return 1
    done
}

# Write remote.sh's input, until ssh ends.
send_orders() {
    local order
    printf '%s\0' "$program" "$mark" "$record" "$lines" "${#words[@]}" "${words[@]}"
    while [[ ! -e $scratch/$index.status ]]; do
        if [[ -e $scratch/stop ]]; then order=stop; else order=report; fi
        echo "$order" || return
        sleep 0.2
    done
    echo forget
}

# Show what comes over one connection. A line that its loss cuts short comes again on the next.
read_reports() {
    local line is_output=''
    while LC_ALL=C IFS= read -r line; do
        case $line in
            *"$mark "*)
                [[ $line == "$mark "* || $line == *"$mark closed "* ]] || say "${line%%"$mark "*}"
                line=${line#*"$mark "}
                ;;
            *)
                say "$line"
                [[ -z $is_output ]] || lines=$((lines + 1))
                continue
                ;;
        esac
        case $line in
            "record "*)
                [[ -z $record ]] || say "ssh.sh: connected again"
                record=${line#record } is_output=yes
                rm -f "$scratch/$index.away"
                ;;
            "status "*) set_status "${line#status }" ;;
            "closed 255") [[ -n $record ]] || set_status 4 ;;
            "closed "*) [[ -n $record ]] || set_status "${line#closed }" ;;
        esac
    done
}

# Make one connection, with these further options. ssh's own messages go to standard error.
connect() {
    read_reports < <(
        "${ssh[@]}" "$@" -- "$host" "$login_command" < <(send_orders 2>/dev/null)
        echo "$mark closed $?"
    )
}

# Whether nothing is left to wait for, but hosts that cannot be reached.
is_run_over() {
    [[ -e $scratch/stop ]] || { all_have status away && ! all_have away; }
}

# Start the host's agent, and follow it to its end.
follow() {
    local configured keep_alive=() time_limit=() tries_left=5
    # Options on the command line would hide those in ssh's files, so add only what is not set.
    configured=$(ssh "${options[@]}" -G -- "$host" </dev/null 2>/dev/null)
    grep -q '^serveraliveinterval [1-9]' <<<"$configured" || keep_alive=(-o ServerAliveInterval=15)
    grep -q '^connecttimeout [0-9]' <<<"$configured" || time_limit=(-o ConnectTimeout=15)

    connect "${keep_alive[@]}" 2> >(say_lines)
    while [[ ! -e $scratch/$index.status ]]; do
        if [[ ! -e $scratch/$index.away ]]; then
            say "ssh.sh: the connection is lost, but the agent goes on; connecting again"
            touch "$scratch/$index.away"
        elif is_run_over && ((--tries_left == 0)); then
            say "ssh.sh: out of reach; if its agent still runs, stop it there: touch $record/stop"
            rm -f "$scratch/$index.away"
            set_status 4
            return
        else
            sleep 5
        fi
        connect "${keep_alive[@]}" "${time_limit[@]}" 2>/dev/null
    done
}

# The agents are told to stop, with a checkpoint, when this script closes this pipe or is killed.
mkfifo "$scratch/alive"
exec 3<>"$scratch/alive" 4<"$scratch/alive"
# A signal may reach the whole process group, and the connections must stay to pass it on.
trap '' INT TERM HUP PIPE
{ read -r <&4; touch "$scratch/stop"; } 3>&- >/dev/null 2>&1 &
for index in "${!hosts[@]}"; do
    host=${hosts[index]} record='' lines=0
    words=("${folders[index]}" "${settings[@]}" bash -c "$script" host.sh)
    words+=("$rendezvous" "${#hosts[@]}" "$index" "$@")
    follow 3>&- &
done
trap 'exec 3>&-' INT TERM HUP

grace=20
until all_have status; do
    sleep 0.5
    # The others would wait at the rendezvous for a host that never started. A script's agents
    # may go on without it.
    if [[ $1 != *.py ]] && grep -qsvx 0 "$scratch"/*.status && ((grace-- == 0)); then exec 3>&-; fi
done
trap '' INT TERM HUP
exec 3>&-
wait
# The lowest status above 0 is the cause: bad input at one host looks like a loss to the rest.
status=$(cat "$scratch"/*.status | grep -vx 0 | sort -n | head -n 1)
rm -rf "$scratch"
exit "${status:-0}"
