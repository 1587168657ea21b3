#!/usr/bin/env bash
# Set up, then run the linters and the tests. Arguments go to pytest.
# With --oldest first, run the tests on the oldest versions that fedcons allows.
set -eo pipefail
if [[ ${1:-} == --oldest ]]; then
    shift
    pins=requirements-oldest.txt
    # Outside the checkout, since that torch comes with gigabytes of CUDA and is worth keeping.
    FEDCONS_VENV=${XDG_CACHE_HOME:-$HOME/.cache}/fedcons/oldest
    for candidate in python3.10 "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.10.*/bin/python; do
        [[ -z ${PYTHON:-} ]] && "$candidate" -c '' 2>/dev/null && PYTHON=$candidate
    done
fi
source "$(dirname "$0")/setup.sh"
[[ -z ${FEDCONS_TEST_DATA:-} ]] || FEDCONS_TEST_DATA=$(CDPATH='' cd "$FEDCONS_TEST_DATA" && pwd)
cd "$root"
unset PYTHONDONTWRITEBYTECODE  # or each of the many processes would compile its imports again
if [[ $pins == requirements.txt ]]; then
    install requirements-test.txt
    ruff check .
    ruff format --check .
    lint-imports --no-logo
    mypy &  # it uses one core, and the tests need not wait for it
    type_check=$!
fi
status=0
pytest --numprocesses 2 --dist worksteal "$@" || status=$?
[[ -z ${type_check:-} ]] || wait "$type_check" || status=$?
exit $status
