"""Waiting for sends, on a thread that can be given up.

If a connection breaks while gloo is writing a message to it, the sender is never woken, not even by
closing the group. Receivers always are.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue

import torch.distributed as dist

from fedcons.network.gloo.pairs import FOREVER


@dataclass
class _Job:
    """Some sends to wait for, and where to put whether all of them went."""

    sends: Sequence[dist.Work]
    outcome: SimpleQueue[bool] = field(default_factory=SimpleQueue)


class SendWaiter:
    """Waits for one link's sends on its behalf. Its thread starts when it is first needed."""

    def __init__(self, is_closed: Callable[[], bool]) -> None:
        self._is_closed = is_closed
        #: None ends the thread.
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, daemon=True)

    def wait(self, sends: Sequence[dist.Work]) -> bool:
        """Wait until the sends have gone or the link has closed. Returns whether they went."""
        if self._thread.ident is None:
            self._thread.start()
        job = _Job(sends)
        self._jobs.put(job)
        was_closed = False
        while True:
            try:
                return job.outcome.get(timeout=1)
            except Empty:
                # It gets a second's grace, since a peer may leave as soon as it has received.
                if was_closed:
                    return False
                was_closed = self._is_closed()

    def _work(self) -> None:
        while job := self._jobs.get():
            try:
                for send in job.sends:
                    send.wait(FOREVER)
            except RuntimeError:
                job.outcome.put(False)
            else:
                job.outcome.put(True)

    def close(self) -> None:
        self._jobs.put(None)
        if self._thread.ident is not None:
            self._thread.join(1)
