"""Making calls that may never return, on a thread that can be given up."""

import threading
from collections.abc import Callable
from queue import SimpleQueue


class Worker:
    """Runs jobs in order. Unlike an executor's, its thread does not hold up the process's exit.

    The thread starts with the first job. Only one thread at a time may submit.
    """

    def __init__(self) -> None:
        #: None ends the thread.
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, daemon=True)

    def submit(self, job: Callable[[], None]) -> None:
        if self._thread.ident is None:
            self._thread.start()
        self._jobs.put(job)

    def _work(self) -> None:
        while job := self._jobs.get():
            job()

    def close(self) -> None:
        """Give the jobs that are left a second to end."""
        self._jobs.put(None)
        if self._thread.is_alive():
            self._thread.join(1)
