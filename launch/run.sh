#!/usr/bin/env bash
# Set up, then run any fedcons command. Without arguments: fedcons train breast_cancer.
set -eo pipefail
source "$(dirname "$0")/setup.sh"
(($#)) || set -- train breast_cancer
exec fedcons "$@"
