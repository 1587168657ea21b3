"""Which of the user's calls an agent is in, for errors to name, and how long it has waited."""

import contextlib
import time
from collections.abc import Iterator
from contextvars import ContextVar

#: What to do about agents that wait for each other in different calls.
ADVICE = (
    "If the agents' loops can differ in length, call optimizer.finish() after each loop. Every "
    "agent must call finish(), average() and load_state_dict(), and change its parameter groups, "
    "at the same point. Unless the agents hold the same model, call average() before you score it "
    "and act on the score"
)
ADVICE_FOR_SEVERAL = (
    "finish() stands in for the steps of one optimizer only. A loop that steps several must take "
    "as many steps at every agent, so let the shorter loaders start again"
)

_current: ContextVar[str] = ContextVar("fedcons's current call", default="")
_seconds_waited = 0.0


@contextlib.contextmanager
def within(call: str) -> Iterator[None]:
    """Surround the messages of one call. Its name must fit into "agent 0 is in ..."."""
    token = _current.set(call)
    try:
        yield
    finally:
        _current.reset(token)


def current_call() -> str:
    """Name the innermost call, or return an empty string outside any."""
    return _current.get()


def note_wait(began_at: float) -> None:
    """The user's thread has waited for other agents since that `time.perf_counter`."""
    global _seconds_waited
    _seconds_waited += time.perf_counter() - began_at


def seconds_waited() -> float:
    """Return the sum of all those waits in this process."""
    return _seconds_waited
