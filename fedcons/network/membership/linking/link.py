"""One wire, the kinds of frame on it, and what is known of its far end."""

from enum import IntEnum

from fedcons.network.membership.gossip import Silence
from fedcons.network.membership.hello import Hello
from fedcons.network.membership.linking.flapping import FrameTimes, TimedSilence
from fedcons.network.membership.wires import Wire

#: The most seconds from one frame on a link to the next.
_HEARTBEAT_PERIOD = 0.5
#: A frame is overdue so many seconds after that.
_GRACE = 0.3


class FrameKind(IntEnum):
    """What a frame holds. It is the frame's first byte."""

    HELLO = 0
    HEARTBEAT = 1
    GOSSIP = 2
    DATA = 3
    TOTAL = 4


class MeshLink:
    """Sends frames and heartbeats, and times the waits between the frames that come."""

    def __init__(self, wire: Wire, own_hello: Hello, timeout: float, now: float) -> None:
        self.wire = wire
        self.own_hello = own_hello
        self.opened_at = self.heard_at = now
        #: Both are set once the peer has been admitted.
        self.name = ""
        self.peer: Hello | None = None
        self.is_refused = False
        #: Whether it only brings totals from a process that trains to one that has yet to.
        self.is_visit = False
        #: The frames so far of a total that is coming.
        self.unfinished_total = bytearray()
        #: The serial of each process's state that the peer has.
        self.known_serials: dict[str, int] = {}
        #: It is set while a frame is overdue.
        self.wait: TimedSilence | None = None
        #: Once the peer is known, they are those of all its wires.
        self.frame_times = FrameTimes()

        self._period = min(_HEARTBEAT_PERIOD, timeout / 10)
        self._sent_at = self._watched_at = self._waiting_since = now
        self._sent = self._received = self._longest_sent = 0

    def send(self, now: float, kind: FrameKind, *parts: bytes | memoryview) -> None:
        frame = b"".join((bytes([kind]), *parts))
        self._sent_at, self._longest_sent = now, max(self._longest_sent, len(frame))
        self._sent += 1
        self.wire.send(frame)

    def hear(self, now: float, size: int) -> None:
        self.end_wait(now)
        self.frame_times.note(size, now - self.heard_at)
        self.heard_at = self._waiting_since = now
        self._received += 1

    def end_wait(self, now: float) -> None:
        if self.wait:
            self.wait.ended_at, self.wait = now, None

    def watch(self, now: float) -> TimedSilence | None:
        """Send a heartbeat if one is due. Returns a wait that has just become too long."""
        if now - self._watched_at > _GRACE:  # this process stood still, and has frames to read
            self._waiting_since = now
        self._watched_at = now
        allowed = max(self._period + _GRACE, self.frame_times.allowance)
        if self.wait is None and now - self._waiting_since > allowed:
            self.send(now, FrameKind.HEARTBEAT)  # so that the peer, too, has a frame to wait for
            counts = self._received, self._sent, self.frame_times.longest, self._longest_sent
            self.wait = TimedSilence(Silence(self.name, *counts), self.heard_at, now)
            return self.wait
        if now - self._sent_at >= self._period:
            self.send(now, FrameKind.HEARTBEAT)
        return None
