"""The failure detector: heartbeats tell a slow agent from a lost one, and spread the news."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from fedcons.network.liveness.heartbeat import Heartbeat, OperationLog
from fedcons.network.liveness.standstill import Collective, Standstill, Wait, out_of_step
from fedcons.network.transport import Failure, Link, ProtocolError

#: The most seconds from one heartbeat to the next.
_PERIOD = 0.5
#: Seconds that a neighbour gets to say why it has closed a link, or to hear of a lost agent.
_GRACE = 3.0


@dataclass
class _Neighbour:
    """Another agent, as this one knows it."""

    #: None until the transport has opened it.
    link: Link | None = None
    #: Whether the run needs this neighbour. Only then does its silence count.
    is_watched: bool = False
    operations: OperationLog = field(default_factory=OperationLog)
    heard_at: float = field(default_factory=time.monotonic)
    #: Its latest heartbeat, or the first that told of its end.
    heartbeat: Heartbeat = field(default_factory=Heartbeat)
    is_closed: bool = False


class FailureDetector:
    """Decides that a run has failed, and tells every agent why. A process has one.

    A neighbour is lost if its link closes without a goodbye, if it is silent for `timeout` seconds,
    or if it ends while this agent still waits for it. Heartbeats go from a thread, so an agent that
    is only slow is waited for. The first failure, seen here or heard of, goes out to all the
    neighbours and interrupts every wait. That is why no wait needs a timeout of its own.

    The transport reports to it from any thread. It holds no lock while it calls a link,
    so a transport may hold its own.
    """

    def __init__(
        self,
        rank: int,
        timeout: float = 60.0,
        last_collective: Callable[[], Collective] = Collective,
    ) -> None:
        """`last_collective` returns the last of the user's own that this process has begun."""
        self.rank = rank
        self.timeout = timeout
        #: The first failure that was declared here or heard of.
        self.failure: Failure | None = None
        #: False while a study's sites may still come and go, before their run has begun.
        self.counts_silence = True
        self._neighbours: dict[int, _Neighbour] = {}
        self._wait: Wait | None = None
        self._standstill = Standstill(rank, last_collective)
        self._says_goodbye = False
        self._changed = threading.Condition()
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._beat_and_watch, daemon=True)
        self._thread.start()

    def _neighbour(self, peer: int) -> _Neighbour:
        with self._changed:
            return self._neighbours.setdefault(peer, _Neighbour())

    def _all_neighbours(self) -> dict[int, _Neighbour]:
        with self._changed:
            return dict(self._neighbours)

    # What the main thread does

    def watch(self, peer: int) -> None:
        """Count the peer's silence from now on."""
        neighbour = self._neighbour(peer)
        if not neighbour.is_watched:
            neighbour.heard_at = time.monotonic()
            neighbour.is_watched = True

    def begin_operation(self, peer: int, what: str, sends: bool, receives: bool) -> int:
        """Log an operation on a watched link. Returns its number."""
        log = self._neighbours[peer].operations
        if self.rank < peer:
            return log.begin(what, lower_sends=sends, higher_sends=receives)
        return log.begin(what, lower_sends=receives, higher_sends=sends)

    def begin_waiting(self, peer: int, number: int) -> None:
        self._wait = Wait(peer, number, self._neighbours[peer].operations.latest.call)
        self._check_for_early_end(peer)

    def stop_waiting(self) -> None:
        self._wait = None

    def raise_if_failed(self) -> None:
        if self.failure is not None:
            raise self.failure.error() from None

    def explain_closed_link(self, peer: int) -> Failure:
        """Say why a wait on this link has failed, and declare that if it is news."""
        # The neighbour may have closed the link over someone else's loss, and will say so.
        with self._changed:
            self._changed.wait_for(lambda: self.failure is not None or self.has_ended(peer), _GRACE)
        failure = self._early_end(peer) if self.has_ended(peer) else self._closed_link(peer)
        self.declare(failure)
        return self.failure or failure

    def say_goodbye(self) -> None:
        """End, and stay until the neighbours know it and have all that was sent to them."""
        with self._changed:
            self._says_goodbye = self.failure is None
        self._send_heartbeats()
        lost = None if self.failure is None else self.failure.agent
        peers = [p for p, n in self._all_neighbours().items() if n.is_watched and p != lost]
        # With no agent lost, even a site that is only now starting should learn what went wrong.
        patience = self.timeout if lost is None else min(self.timeout, _GRACE)
        with self._changed:
            self._changed.wait_for(lambda: all(self._can_leave(peer) for peer in peers), patience)

    def _can_leave(self, peer: int) -> bool:
        neighbour = self._neighbours[peer]
        theirs = neighbour.heartbeat
        if neighbour.is_closed or theirs.has_ended:
            return True
        # Closing a link would drop a message that the neighbour is still receiving.
        is_ours = theirs.operation.number <= neighbour.operations.latest.number
        is_receiving = self.failure is None and theirs.is_waiting and is_ours
        return theirs.acknowledges_end and not is_receiving

    def stop(self) -> None:
        """Stop the heartbeats."""
        self._stopped.set()
        self._thread.join(1)

    # What the transport reports and asks

    def link_opened(self, peer: int, link: Link) -> None:
        """Note that a link is open, for the first time or again."""
        neighbour = self._neighbour(peer)
        neighbour.link = link
        neighbour.heard_at = time.monotonic()
        self._send_heartbeat(neighbour)
        if self.failure is not None:
            link.interrupt()

    def heard(self, peer: int, heartbeat: bytes | None) -> None:
        """Note that the peer has sent a heartbeat, or with None, anything else."""
        self._neighbours[peer].heard_at = time.monotonic()
        if heartbeat is None:
            return
        try:
            self._hear_heartbeat(peer, Heartbeat.decode(heartbeat))
        except ProtocolError as error:
            self.declare(Failure.out_of_step(self.rank, peer, str(error)))

    def link_closed(self, peer: int, reason: str | None = None) -> None:
        """Note that a link has closed, and cannot be opened again."""
        neighbour = self._neighbour(peer)
        if not neighbour.heartbeat.has_ended:
            self.declare(self._closed_link(peer) if reason is None else Failure.lost(peer, reason))
        with self._changed:
            neighbour.is_closed = True
            self._changed.notify_all()

    def declare(self, failure: Failure) -> None:
        """Tell the neighbours, who tell theirs, and then wake the main thread. The first wins."""
        with self._changed:
            if self.failure is not None or self._says_goodbye:
                return
            self.failure = failure
            self._changed.notify_all()
        self._send_heartbeats()
        for neighbour in self._all_neighbours().values():
            if neighbour.link is not None:
                neighbour.link.interrupt()

    def has_ended(self, peer: int) -> bool:
        """Say whether the peer has said goodbye, or has told of a failure."""
        return self._neighbour(peer).heartbeat.has_ended

    def is_done_with(self, peer: int) -> bool:
        """Say whether the peer has ended, or knows that this agent has."""
        theirs = self._neighbour(peer).heartbeat
        return theirs.has_ended or theirs.acknowledges_end

    def fail_for_early_end(self, peer: int) -> None:
        """Declare that this agent waits for a peer that has ended."""
        self.declare(self._early_end(peer))

    # Heartbeats

    def _send_heartbeats(self) -> None:
        for neighbour in self._all_neighbours().values():
            self._send_heartbeat(neighbour)

    def _send_heartbeat(self, neighbour: _Neighbour) -> None:
        if neighbour.link is None or neighbour.is_closed:
            return
        operation, wait, collectives = neighbour.operations.latest, self._wait, None
        if wait is not None and self._neighbours[wait.peer] is neighbour:
            collectives = self._standstill.collectives_before.get(wait)
        heartbeat = Heartbeat(
            operation=operation,
            is_waiting=wait is not None,
            collectives=collectives,
            says_goodbye=self._says_goodbye,
            failure=self.failure,
            acknowledges_end=neighbour.heartbeat.has_ended,
        )
        neighbour.link.send_heartbeat(heartbeat.encode())

    def _hear_heartbeat(self, peer: int, theirs: Heartbeat) -> None:
        neighbour = self._neighbours[peer]
        if neighbour.heartbeat.has_ended:
            return
        # The failure comes first, so that no one who sees the peer's end lacks the reason for it.
        if theirs.failure is not None:
            self.declare(theirs.failure)
        with self._changed:
            neighbour.heartbeat = theirs
            self._changed.notify_all()
        if theirs.has_ended:
            self._send_heartbeat(neighbour)  # which acknowledges it

        ours = neighbour.operations.find(theirs.operation.number)
        if ours is not None and ours.history != theirs.operation.history:
            self.declare(out_of_step(self.rank, ours, peer, theirs.operation))
        self._check_for_early_end(peer)

    def _check_for_early_end(self, peer: int) -> None:
        """Fail if the main thread waits for an operation that the peer ended without making."""
        wait, theirs = self._wait, self._neighbours[peer].heartbeat
        if wait is None or wait.peer != peer:
            return
        if theirs.says_goodbye and wait.number > theirs.operation.number:
            self.fail_for_early_end(peer)

    def _beat_and_watch(self) -> None:
        """Send the heartbeats and listen for silence, until `stop`."""
        last_round = time.monotonic()
        while True:
            period = min(_PERIOD, self.timeout / 5)
            if self._stopped.wait(period):
                return
            self._send_heartbeats()
            now = time.monotonic()
            stood_still = now - last_round > period + self.timeout / 2
            self._check_for_silence(now, forgive=stood_still or not self.counts_silence)
            last_round = now
            self._standstill.follow(self._wait, now, self.timeout)
            if deadlock := self._standstill.deadlock(self._waiting_for_us, now, self.timeout):
                self.declare(deadlock)

    def _waiting_for_us(self) -> dict[int, Heartbeat]:
        """Find the neighbours that have long waited for an operation that is still to come."""
        return {
            peer: neighbour.heartbeat
            for peer, neighbour in self._all_neighbours().items()
            if neighbour.heartbeat.collectives is not None
            and neighbour.heartbeat.operation.number > neighbour.operations.latest.number
        }

    def _check_for_silence(self, now: float, forgive: bool) -> None:
        """With `forgive` the silence so far is no fault, as when this agent was itself frozen."""
        for peer, neighbour in self._all_neighbours().items():
            if forgive:
                neighbour.heard_at = now
            is_expected = neighbour.is_watched and not neighbour.heartbeat.has_ended
            if is_expected and now - neighbour.heard_at > self.timeout:
                silence = (
                    f"agent {self.rank} heard nothing from it for {self.timeout:g} s. It is "
                    "frozen, cut off, or in one long C call that holds Python's GIL. If it may "
                    "only be busy, raise timeout"
                )
                self.declare(Failure.lost(peer, silence))

    def _closed_link(self, peer: int) -> Failure:
        return Failure.lost(peer, f"its link to agent {self.rank} closed")

    def _early_end(self, peer: int) -> Failure:
        return Failure.lost(
            peer,
            f"it ended while agent {self.rank} still waited for it. If the agents' loops differ "
            "in length, call optimizer.finish() after each",
        )
