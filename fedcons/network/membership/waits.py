"""Timing how long a training loop has waited for the other agents, and they for it."""

from collections.abc import Callable

#: Seconds for which a loop waits before it tells the others so.
_SHORT_WAIT = 0.2
#: A wait through so many views, none of which came to an exchange, is given up after `timeout`.
_MOST_VIEWS = 30


class Waits:
    """The timers of one training loop. `Membership` acts on them, and its lock guards them."""

    def __init__(self, now: Callable[[], float], timeout: float) -> None:
        self._now = now
        self._timeout = timeout
        self._waiting_since: float | None = None
        #: Since when another loop has waited, and since when this one has missed an exchange.
        self._needed_since: float | None = None
        self._missed_since: float | None = None
        self._short_since: float | None = None
        self._views = 0

    @property
    def is_waiting(self) -> bool:
        return self._waiting_since is not None

    def begin(self) -> None:
        self._waiting_since, self._views = self._now(), 0
        self._needed_since = self._missed_since = None

    def stop(self) -> None:
        self._waiting_since = self._short_since = None

    def forgive(self) -> None:
        """Reset the timers, since this whole process was frozen and they measured only that."""
        self._needed_since = self._missed_since = self._short_since = None

    def note_step(self) -> None:
        """Note that the loop has taken a step, which shows that it does not hang."""
        self._needed_since = self._missed_since = None

    def note_need(self, is_needed: bool) -> None:
        """Note whether another agent's loop is waiting. That news may come after the wait."""
        if not is_needed:
            self._needed_since = None
        elif self._needed_since is None and not self.is_waiting:
            self._needed_since = self._now()

    def note_exchange(self) -> None:
        """Note an exchange. If the loop was not waiting for it, the loop has missed it."""
        self._views = 0
        if self._missed_since is None and not self.is_waiting:
            self._missed_since = self._now()

    def note_view(self) -> None:
        self._views += 1

    def is_long(self, seconds: float = _SHORT_WAIT) -> bool:
        return self._seconds_since(self._waiting_since) > seconds

    def hangs(self) -> bool:
        moments = self._needed_since, self._missed_since
        return max(map(self._seconds_since, moments)) > self._timeout

    def views_keep_breaking(self) -> bool:
        has_waited = self._seconds_since(self._waiting_since) > self._timeout
        return has_waited and self._views > _MOST_VIEWS

    def time_shortage(self, is_short: bool) -> float:
        """Return for how long the loop has now waited with too few others."""
        if not (is_short and self.is_waiting):
            self._short_since = None
        elif self._short_since is None:
            self._short_since = self._now()
        return self._seconds_since(self._short_since)

    def _seconds_since(self, moment: float | None) -> float:
        return 0.0 if moment is None else self._now() - moment
