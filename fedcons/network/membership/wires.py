"""What membership needs of a transport and of time. A simulation can stand in for both."""

import threading
import time
from collections.abc import Callable
from typing import Protocol


class Wire(Protocol):
    """A connection to one other process. Frames arrive once and in order, until it closes."""

    #: The rank that the other end has come as. Only a study's sites must prove it.
    peer_rank: int

    def send(self, frame: bytes) -> None:
        """Queue a frame. It never blocks or raises."""

    def close(self) -> None:
        """Close it at once, which may drop frames that are on their way."""


class WireListener(Protocol):
    """What a `Dialler` reports to, from any thread."""

    def opened(self, wire: Wire) -> None:
        """A wire has opened, whichever end dialled. Its frames follow."""

    def received(self, wire: Wire, frame: bytes) -> None: ...

    def closed(self, wire: Wire) -> None: ...


class Clock:
    """Time and threads, as they really are."""

    def now(self) -> float:
        return time.monotonic()

    def condition(self, lock: threading.RLock) -> threading.Condition:
        return threading.Condition(lock)

    def start(self, work: Callable[[], None]) -> Callable[[], None]:
        """Run it on a thread. Returns the function that waits, for a short while, for its end."""
        thread = threading.Thread(target=work, daemon=True)
        thread.start()
        return lambda: thread.join(5)

    def repeat(self, seconds: float, tick: Callable[[], bool]) -> None:
        """Call it every so many seconds, until it returns False."""

        def work() -> None:
            while tick():
                time.sleep(seconds)

        self.start(work)


class Dialler(Protocol):
    """Opens one process's wires, and answers those that others open."""

    rank: int
    size: int
    clock: Clock
    #: Where this process answers, in a form that only its own kind of dialler reads.
    address: str

    def start(self, listener: WireListener) -> None:
        """Begin to answer."""

    def dial(self, rank: int, address: str | None) -> None:
        """Try once to reach an agent, unless a try is under way. It never blocks or raises.

        `address` is the last that the agent is known to have had.
        """

    def is_dialling(self, rank: int) -> bool:
        """Say whether a try to reach an agent is under way. Each ends within seconds."""

    def close(self) -> None:
        """Stop answering, and end the threads. The wires have been closed."""
