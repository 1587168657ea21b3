"""Saying goodbye when the process ends, however it was started."""

import atexit
import multiprocessing
import multiprocessing.util
import os
import sys
import threading
from collections.abc import Callable


def at_process_end(leave: Callable[[BaseException | None], None]) -> None:
    """Have `leave` called as this process ends, with the exception that ends it, if one does.

    It may be called twice. A child that is forked later never calls it, and so cannot speak for its
    parent.
    """
    atexit.register(_only_in_this_process(leave))
    if multiprocessing.parent_process() is not None:
        # A forked worker skips `atexit`. It runs only multiprocessing's own finalizers.
        multiprocessing.util.Finalize(None, lambda: leave(_error_of_worker()), exitpriority=0)


def before_threads_end(leave: Callable[[BaseException | None], None]) -> None:
    """As `at_process_end`, but before Python waits for threads that only `leave` would end."""
    hook = _only_in_this_process(leave)
    threading._register_atexit(hook)  # type: ignore[attr-defined]  # noqa: SLF001


def _only_in_this_process(leave: Callable[[BaseException | None], None]) -> Callable[[], None]:
    own_id = os.getpid()

    def leave_at_exit() -> None:
        if os.getpid() == own_id:
            leave(getattr(sys, "last_value", None))  # the uncaught exception, if there is one

    return leave_at_exit


def _error_of_worker() -> BaseException | None:
    """Return the exception that a worker's function has just raised."""
    error = sys.exc_info()[1]
    if isinstance(error, SystemExit):  # torch's workers turn every exception into one
        return error.__context__
    return error
