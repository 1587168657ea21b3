"""One link between two sites: its messages arrive once and in order, however often it reopens."""

import struct
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import partial

import numpy as np

from fedcons.network.liveness.detector import FailureDetector
from fedcons.network.transport import (
    FRAME_BYTES,
    Failure,
    LinkClosedError,
    Outgoing,
    ProtocolError,
    frames_of,
    tag_of,
)

#: Frames that may be sent and not yet consumed, which bounds what a peer can make a site hold.
_WINDOW = 128
#: Every frame starts with its kind, its message's tag, its number, and how many of the other end's
#: frames its sender has received and consumed.
FRAME_HEADER = struct.Struct("<B3xIQQQ")


class _Kind(IntEnum):
    """What a frame holds. All but DATA overtake the messages, and are lost with their stream."""

    DATA = 0
    HEARTBEAT = 1
    BULLETIN = 2
    #: These two are empty, and are sent for the counts in their header or in the answer's.
    ACKNOWLEDGEMENT = 3
    ACKNOWLEDGEMENT_WANTED = 4


@dataclass(frozen=True)
class _Frame:
    """A frame, without the counts that are added as it leaves."""

    kind: _Kind
    body: bytes | memoryview = b""
    tag: int = 0
    number: int = 0


class TlsLink:
    """A `Link` that outlives the gRPC streams that carry it.

    Frames are numbered, and each is kept until the peer has consumed it. A new stream goes on from
    the first that the peer has not received. The `Link` methods may be called from any thread. The
    rest are the stream's, which calls them with the lock held.
    """

    def __init__(
        self,
        rank: int,
        peer: int,
        lock: threading.RLock,
        changed: threading.Condition,
        detector: FailureDetector,
    ) -> None:
        """`changed` is the condition on `lock` that the main thread waits on."""
        self._rank = rank
        self._peer = peer
        self._changed = changed
        self._detector = detector
        self._is_interrupted = False
        #: Wakes the stream's sender.
        self.has_frames = threading.Condition(lock)
        self.heard_at = time.monotonic()

        # Going out: the frames that the peer has not consumed, and counts of all this site's.
        self._kept: deque[_Frame] = deque()
        self._queued = self._next_to_send = self._peer_received = self._peer_consumed = 0
        self._urgent: deque[_Frame] = deque()
        #: While there is no stream they pile up, and only the last few are of use.
        self._heartbeats: deque[_Frame] = deque(maxlen=4)

        # Coming in: the frames that no receive has been posted for, and counts of all the peer's.
        self._unconsumed: deque[_Frame] = deque()
        self._received = self._consumed = self._consumed_as_told = 0
        #: The messages that are expected, each with the parts of its row that are still unfilled.
        self._receives: deque[tuple[str, deque[memoryview]]] = deque()

    # The link

    def post(
        self, what: str, outgoing: Outgoing | None, incoming: np.ndarray | None
    ) -> Callable[[], None]:
        """Start a transfer, as `Link.post` says. A send goes from a copy, and needs no waiting."""
        bodies = [] if outgoing is None else frames_of(outgoing.copy)
        unfilled = deque([] if incoming is None else frames_of(incoming))
        with self._changed:
            for body in bodies:
                self._kept.append(_Frame(_Kind.DATA, body, tag_of(what), self._queued))
                self._queued += 1
                self.has_frames.notify_all()
            if unfilled:
                self._receives.append((what, unfilled))
                self._consume()
        return partial(self._wait_for, unfilled)

    def _wait_for(self, unfilled: deque[memoryview]) -> None:
        with self._changed:
            while unfilled:
                if self._is_interrupted:
                    raise LinkClosedError
                self._changed.wait(1)

    def send_heartbeat(self, heartbeat: bytes) -> None:
        with self._changed:
            self._heartbeats.append(_Frame(_Kind.HEARTBEAT, heartbeat))
            self.has_frames.notify_all()

    def send_bulletin(self, bulletin: bytes) -> None:
        self._send_urgently(_Frame(_Kind.BULLETIN, bulletin))

    def _send_urgently(self, frame: _Frame) -> None:
        with self._changed:
            self._urgent.append(frame)
            self.has_frames.notify_all()

    def interrupt(self) -> None:
        with self._changed:
            self._is_interrupted = True
            self._changed.notify_all()

    def flush(self, seconds: float) -> None:
        """Wait until the peer has received every frame, or has ended."""
        deadline = time.monotonic() + seconds

        def is_done() -> bool:
            is_in_vain = self._is_interrupted or self._detector.has_ended(self._peer)
            return is_in_vain or self._peer_received == self._queued

        with self._changed:
            while not is_done() and time.monotonic() < deadline:
                self._send_urgently(_Frame(_Kind.ACKNOWLEDGEMENT_WANTED))
                self._changed.wait_for(is_done, 0.1)

    # The stream's side

    def acknowledge(self) -> None:
        """Tell the peer what has come, so that its `flush` does not wait for a closed link."""
        self._send_urgently(_Frame(_Kind.ACKNOWLEDGEMENT))

    def restart(self) -> None:
        """Go on with a new stream."""
        self.heard_at = time.monotonic()
        self._next_to_send = self._peer_received
        self._urgent.clear()
        self._heartbeats.clear()

    def next_frame(self) -> bytes | None:
        """Return the next frame to send, if there is one that the peer has room for."""
        self._next_to_send = max(self._next_to_send, self._peer_received)
        if self._urgent:
            frame = self._urgent.popleft()
        elif self._heartbeats:
            frame = self._heartbeats.popleft()
        elif self._owes_acknowledgement():
            frame = _Frame(_Kind.ACKNOWLEDGEMENT)
        elif self._next_to_send < min(self._queued, self._peer_consumed + _WINDOW):
            frame = self._kept[self._next_to_send - self._peer_consumed]
            self._next_to_send += 1
        else:
            return None
        self._consumed_as_told = self._consumed
        counts = self._received, self._consumed
        return FRAME_HEADER.pack(frame.kind, frame.tag, frame.number, *counts) + frame.body

    def _owes_acknowledgement(self) -> bool:
        return self._consumed - self._consumed_as_told >= _WINDOW // 4

    def take_frame(self, data: bytes) -> bytes | None:
        """Take in a frame from the peer. Returns its body if it is a bulletin."""
        kind, tag, number, peer_received, peer_consumed = FRAME_HEADER.unpack_from(data)
        frame = _Frame(_Kind(kind), memoryview(data)[FRAME_HEADER.size :], tag, number)
        self.heard_at = time.monotonic()
        self._take_counts(peer_received, peer_consumed)
        is_heartbeat = frame.kind == _Kind.HEARTBEAT
        self._detector.heard(self._peer, bytes(frame.body) if is_heartbeat else None)
        if frame.kind == _Kind.DATA:
            self._take_data(frame)
        elif frame.kind == _Kind.ACKNOWLEDGEMENT_WANTED and not self._urgent:
            self.acknowledge()
        return bytes(frame.body) if frame.kind == _Kind.BULLETIN else None

    def _take_counts(self, peer_received: int, peer_consumed: int) -> None:
        if not peer_consumed <= peer_received <= self._queued:
            raise ProtocolError("it skipped a message")
        self._peer_received = max(self._peer_received, peer_received)
        if peer_consumed > self._peer_consumed and self._next_to_send < self._queued:
            self.has_frames.notify_all()  # the window has moved on
        while self._peer_consumed < peer_consumed:
            self._kept.popleft()
            self._peer_consumed += 1

    def _take_data(self, frame: _Frame) -> None:
        if frame.number > self._received:
            raise ProtocolError("it skipped a message")
        if frame.number < self._received:  # a new stream has sent it again
            return
        if len(self._unconsumed) >= _WINDOW or len(frame.body) > FRAME_BYTES:
            raise ProtocolError("it sent more than the limit")
        self._received += 1
        self._unconsumed.append(frame)
        self._consume()

    def _consume(self) -> None:
        """Copy the frames that have come into the rows that were posted for them."""
        while self._unconsumed and self._receives:
            frame, (what, unfilled) = self._unconsumed.popleft(), self._receives[0]
            if frame.tag != tag_of(what) or len(frame.body) != len(unfilled[0]):
                how = f"it sent something else in place of {what}"
                self._detector.declare(Failure.out_of_step(self._rank, self._peer, how))
                self._receives.clear()  # none of them may be filled with the wrong frames
                return
            unfilled.popleft()[:] = frame.body
            self._consumed += 1
            if not unfilled:
                self._receives.popleft()
        if self._owes_acknowledgement():
            self.has_frames.notify_all()
