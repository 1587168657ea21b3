# shellcheck shell=bash
# What ssh.sh runs on a host, once for each connection. The first starts the agent, detached, so
# that it outlives the connection. Each passes on the agent's output, and at last its status.
#
# Its input begins with these, each followed by a zero byte: a mark for its own lines, the agent's
# record if it has started, how many lines of output ssh.sh has had, a count of the words to come, a
# folder and a command. Then comes one order a line:
#   report   send any new output
#   stop     the same, and have the agent stop
#   forget   the status has arrived, so delete the record
#
# The record is a folder with the files output and keeper, and later stop and status.
for name in mark record lines count; do LC_ALL=C IFS= read -r -d '' "${name?}" || exit 4; done
words=()
while ((count-- > 0)); do
    LC_ALL=C IFS= read -r -d '' word || exit 4
    words+=("$word")
done
set -- "${words[@]}"

keep_agent() {
    env "$@" &
    local agent=$!
    while kill -0 $agent 2>/dev/null && [[ ! -e $record/stop ]]; do sleep 0.2; done
    [[ -e $record/stop ]] && kill -TERM $agent 2>/dev/null
    wait $agent
    echo $? >"$record/status"
}

if [[ -z $record ]]; then
    if [[ $1 == \~ || $1 == \~/* ]]; then folder=$HOME${1:1}; else folder=$1; fi
    cd -- "$folder" || exit 2
    shift
    record=$(mktemp -d "${TMPDIR:-/tmp}/fedcons.XXXXXX") || exit 2
    : >"$record/output"
    keep_agent "$@" </dev/null >>"$record/output" 2>&1 &
    echo $! >"$record/keeper"
fi
echo "${mark:?} record $record"
if [[ ! -r $record/output ]]; then
    echo "ssh.sh: the agent's record is gone, as after a reboot"
    echo "$mark status 4"
    exit
fi

exec 5<"$record/output"
while ((lines-- > 0)); do LC_ALL=C read -r <&5; done
keeper=$(<"$record/keeper") has_ended=''
while [[ -z $has_ended ]]; do
    read -r order || exit
    [[ $order == stop ]] && touch "$record/stop"
    if [[ -s $record/status ]] || ! kill -0 "$keeper" 2>/dev/null; then has_ended=yes; fi
    cat <&5
done
# A keeper that left no status was killed.
status=$(cat "$record/status" 2>/dev/null)
echo "$mark status ${status:-4}"
while read -r order; do [[ $order == forget ]] && exec rm -rf "$record"; done
