"""Exit statuses, and what a failure means to the user."""

import os
import signal
import sys
from typing import NamedTuple

from fedcons.errors import AgentLostError, InputError

CONVERGED = 0
BAD_INPUT = 2
NOT_CONVERGED = 3
AGENT_LOST = 4
#: As in a shell, a command that a signal ended exits with this plus the signal's number.
SIGNALLED = 128


class ExplainedError(NamedTuple):
    """How an expected error ends the command: with a status and one line, and no traceback."""

    status: int
    message: str


def explain_failure(error: BaseException) -> ExplainedError | None:
    """Explain an error to the user, or return None if it is a fault of fedcons."""
    if isinstance(error, InputError):
        return ExplainedError(BAD_INPUT, f"error: {error}")
    if isinstance(error, AgentLostError):
        return ExplainedError(AGENT_LOST, f"error: {error}")
    if isinstance(error, KeyboardInterrupt):
        # The launcher raises it with the number of the signal that it had.
        number = error.args[0] if error.args else signal.SIGINT
        return ExplainedError(SIGNALLED + number, "interrupted")
    if isinstance(error, MemoryError):
        return ExplainedError(BAD_INPUT, "error: the problem does not fit in this host's memory")
    return None


def discard_stdout() -> None:
    """Give up on an output that cannot be written, since flushing it at exit would fail too."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
