"""Reading Stata, SPSS and SAS files without the new interpreter that fedcons starts for each.

That interpreter only guards against a file that crashes the reader, and takes half a second to
start. The same program is run here, in this process.
"""

import contextlib
import io
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

from fedcons.data.formats import statistical


def run_here(command, capture_output):
    _, flag, program, *arguments = command
    output = io.TextIOWrapper(io.BytesIO())
    with mock.patch.object(sys, "argv", [flag, *arguments]), contextlib.redirect_stdout(output):
        exec(program, {})
    return subprocess.CompletedProcess(command, 0, output.buffer.getvalue(), b"")


def reading_in_process():
    return mock.patch.object(statistical, "subprocess", SimpleNamespace(run=run_here))
