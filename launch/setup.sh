# shellcheck shell=bash
# Sourced by the other scripts. Makes a virtual environment with the pinned versions, once, and
# activates it. FEDCONS_VENV moves it, and PYTHON chooses the interpreter.
#
# Every script here must run on the bash 3.2 of macOS. None uses `set -u`, since bash before 4.4
# takes an empty list for an unset variable.
root=$(CDPATH='' cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${FEDCONS_VENV:-$root/.venv}
pins=${pins:-requirements.txt}

install() {
    local stamp wanted
    stamp=$venv/.installed-$1
    wanted=$(cat "$root/launch/$1" "$root/pyproject.toml" | cksum)$root
    [[ -f $stamp && $(<"$stamp") == "$wanted" ]] && return
    echo "installing launch/$1 into $venv" >&2
    local pip=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check)
    # The tests import a small part of what is installed for them, and Python compiles just that.
    [[ $1 == requirements.txt ]] || pip+=(--no-compile)
    # torch goes first, so that nothing else picks its version. A CPU build that is there stays.
    "${pip[@]}" "$(grep '^torch==' "$root/launch/$pins")" >&2
    "${pip[@]}" -r "$root/launch/$pins" -r "$root/launch/$1" >&2
    "${pip[@]}" --no-deps --editable "$root" >&2
    echo "$wanted" >"$stamp"
}

if [[ ! -x $venv/bin/pip ]]; then
    "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 10) and
        "fedcons needs Python 3.10 or later; set PYTHON to one")'
    "${PYTHON:-python3}" -m venv "$venv"
fi
install "$pins"
export PATH=$venv/bin:$PATH
