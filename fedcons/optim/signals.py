"""Holding Ctrl-C and its like back until a step has ended."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType

_Handler = Callable[[int, FrameType | None], object]
#: The signals by which people and schedulers ask a program to save and stop.
_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGALRM", "SIGUSR1", "SIGUSR2")
    if hasattr(signal, name)
]


@contextlib.contextmanager
def held_signals(seconds: float) -> Iterator[None]:
    """Put off the signal handlers that are written in Python, for so many seconds at most.

    A handler that raised in the middle of an exchange would end the run for every agent, and one
    that saved there would save half a step. A second signal is not held.
    """
    if threading.current_thread() is not threading.main_thread():  # where no handler ever runs
        yield
        return
    handlers = {number: signal.getsignal(number) for number in _SIGNALS}
    hold = _Hold({n: handler for n, handler in handlers.items() if callable(handler)}, seconds)
    try:
        for number in hold.handlers:
            signal.signal(number, hold.receive)
        yield
    finally:
        hold.release()


class _Hold:
    """Stands in for some signal handlers, and keeps the first signal until `release`."""

    def __init__(self, handlers: dict[int, _Handler], seconds: float) -> None:
        self.handlers = handlers
        self._seconds = seconds
        self._is_holding = True
        self._held: int | None = None
        self._timer: threading.Timer | None = None

    def receive(self, number: int, frame: FrameType | None) -> None:
        if self._is_holding and self._held is None:
            self._held = number
            self._timer = threading.Timer(self._seconds, _signal_main_thread, [number])
            self._timer.daemon = True
            self._timer.start()
            return
        held = self._stop_holding()
        if held is not None and held != number:
            self.handlers[held](held, frame)
        self.handlers[number](number, frame)

    def release(self) -> None:
        held = self._stop_holding()
        for number, handler in self.handlers.items():
            if signal.getsignal(number) == self.receive:  # a handler may have installed another
                signal.signal(number, handler)
        if held is not None:
            self.handlers[held](held, None)

    def _stop_holding(self) -> int | None:
        """Return the signal that is held, if there is one."""
        self._is_holding = False
        if self._timer is not None:
            self._timer.cancel()
        held, self._held = self._held, None
        return held


def _signal_main_thread(number: int) -> None:
    """Only a signal to that very thread wakes it from a wait."""
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, number)
    else:
        signal.raise_signal(number)
