"""Waiting for sends, on a thread that can be given up.

If a link breaks while gloo is writing a message to it, the sender is never woken, not even by
closing the group. Receives always are.
"""

import threading
from collections.abc import Callable, Sequence
from queue import Empty, SimpleQueue

import torch.distributed as dist

from fedcons.network.liveness.detector import FOREVER

Sends = Sequence[tuple[int, dist.Work | None]]


class Waiter:
    def __init__(self, awaiting: Callable[[int], None]) -> None:
        """`awaiting` is told each peer in turn."""
        self._awaiting, self._peer = awaiting, 0
        self._jobs: SimpleQueue[tuple[Sends, SimpleQueue[int | None]] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def _work(self) -> None:
        while job := self._jobs.get():
            try:
                for peer, work in job[0]:
                    self._peer = peer
                    self._awaiting(peer)
                    if work is not None:
                        work.wait(FOREVER)
            except RuntimeError:
                job[1].put(self._peer)
            else:
                job[1].put(None)

    def wait(self, sends: Sends, is_dead: Callable[[int], bool]) -> int | None:
        """The peer whose link failed, if any."""
        done: SimpleQueue[int | None] = SimpleQueue()
        self._peer = sends[0][0]
        self._jobs.put((sends, done))
        was_dead = False
        while True:
            try:
                return done.get(timeout=1)
            except Empty:
                if was_dead:  # a second's grace, since a peer may leave as soon as it has received
                    return self._peer
                was_dead = is_dead(self._peer)

    def close(self) -> None:
        self._jobs.put(None)
        self._thread.join(1)
