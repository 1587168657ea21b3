#!/usr/bin/env bash
# Set up, then run the linters and the tests. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/setup.sh"
install requirements-test.txt
[[ -z ${FEDCONS_TEST_DATA:-} ]] || FEDCONS_TEST_DATA=$(cd "$FEDCONS_TEST_DATA" && pwd)
cd "$root"
ruff check .
ruff format --check .
lint-imports --no-logo
mypy
python -m compileall -q fedcons  # or each of the many processes would compile it again
pytest --numprocesses 2 --dist worksteal "$@"
