"""Messages between the members of one view. Every wait ends when the view does."""

import math
import struct
import threading
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from fedcons.network.membership.gossip import View
from fedcons.network.membership.mesh import Mesh
from fedcons.network.transport import Buffer, ProtocolError, Series, tag_of

#: A message is cut into frames of at most this size.
_FRAME_BYTES = 2**18
#: Each starts with its view's number, and a hash of that view's name and the message's purpose.
_HEADER = struct.Struct("<qI")


class ViewEndedError(Exception):
    """The view is over, and whatever was under way in it cannot be finished."""


@dataclass(frozen=True)
class _Frame:
    """A part of a message that has come."""

    tag: int
    body: memoryview


def view_number_of(data: memoryview) -> int:
    """Read which view a frame was sent in."""
    if len(data) < _HEADER.size:
        raise ProtocolError("it sent a frame that is too short")
    return int(_HEADER.unpack_from(data)[0])


class Inbox:
    """The frames that wait to be read. A peer may send in a view before this agent enters it."""

    def __init__(self) -> None:
        self._frames: dict[tuple[int, str], deque[_Frame]] = {}
        self._oldest_view: float = -math.inf

    def put(self, link: str, data: memoryview) -> None:
        view_number, (_, tag) = view_number_of(data), _HEADER.unpack_from(data)
        if view_number >= self._oldest_view:
            self.queue(view_number, link).append(_Frame(tag, data[_HEADER.size :]))

    def queue(self, view_number: int, link: str) -> deque[_Frame]:
        return self._frames.setdefault((view_number, link), deque())

    def forget_before(self, view_number: int) -> None:
        self._oldest_view = view_number
        self._frames = {key: queue for key, queue in self._frames.items() if key[0] >= view_number}


class ViewLinks:
    """The `Carrier` of a `Network` over one view. Its ranks are positions among the members.

    A send is copied and queued at once. Messages from one peer must be waited for in the order in
    which they were sent.
    """

    def __init__(self, view: View, mesh: Mesh, inbox: Inbox, changed: threading.Condition) -> None:
        """`changed` is notified when a frame comes, a link closes or the view ends."""
        self.view = view
        self.rank = view.processes.index(mesh.own.process)
        self.size = len(view.processes)
        self.has_ended = False
        #: The tag of the exchange that this member is in the middle of, if any.
        self.exchange: str | None = None
        #: The name of the link to each neighbour.
        self.names = {
            edge.low + edge.high - self.rank: edge.link
            for edge in view.edges
            if self.rank in (edge.low, edge.high)
        }
        self._mesh = mesh
        self._changed = changed
        self._queues = {peer: inbox.queue(view.number, name) for peer, name in self.names.items()}
        #: For each peer, the rows that have been asked for and not yet filled, in order.
        self._expected: dict[int, deque[tuple[int, np.ndarray]]] = {p: deque() for p in self.names}

    def post(self, what: str, outbox: Buffer, inbox: Buffer) -> Callable[[], None]:
        for peer in outbox.peers:
            self.send(what, peer, outbox.rows[0])
        waits = [self.receive(what, *at) for at in zip(inbox.peers, inbox.rows, strict=True)]

        def wait_for_all() -> None:
            for wait in waits:
                wait()

        return wait_for_all

    def begin_series(self, what: str, peers: Iterable[int]) -> Series:
        return _ViewSeries(what, self)

    def abandon(self, reason: str) -> None:
        """Do nothing, since an agent that fails leaves the run, and gives its reason then."""

    def is_open(self) -> bool:
        """Say whether the view and all of this member's links in it still last."""
        return not self.has_ended and all(map(self._mesh.is_open, self.names.values()))

    def wait_for_end(self) -> NoReturn:
        with self._changed:
            while self.is_open():
                self._changed.wait()
        raise ViewEndedError

    def send(self, what: str, peer: int, row: np.ndarray) -> None:
        header, data = _HEADER.pack(self.view.number, self._tag(what)), _bytes_of(row).data
        for start in range(0, max(1, len(data)), _FRAME_BYTES):
            with self._changed:
                if self.has_ended:
                    raise ViewEndedError
                self._mesh.send_data(self.names[peer], header, data[start : start + _FRAME_BYTES])

    def receive(self, what: str, peer: int, row: np.ndarray) -> Callable[[], None]:
        """Ask for a row. Returns the function that waits until it has been filled."""
        expected = self._expected[peer]
        expected.append((self._tag(what), row))

        def wait() -> None:
            while any(unfilled is row for _, unfilled in expected):
                self._fill(peer, *expected.popleft())

        return wait

    def _tag(self, what: str) -> int:
        return tag_of(f"{what} in view {self.view.name}")

    def _fill(self, peer: int, tag: int, row: np.ndarray) -> None:
        data = _bytes_of(row)
        for start in range(0, max(1, len(data)), _FRAME_BYTES):
            frame, part = self._next_frame(peer), data[start : start + _FRAME_BYTES]
            if frame.tag != tag or len(frame.body) != len(part):
                raise ViewEndedError  # the two are out of step, which a new view mends
            part[:] = np.frombuffer(frame.body, np.uint8)

    def _next_frame(self, peer: int) -> _Frame:
        queue = self._queues[peer]
        with self._changed:
            while not queue:
                if self.has_ended or not self._mesh.is_open(self.names[peer]):
                    raise ViewEndedError
                self._changed.wait()
            return queue.popleft()


@dataclass(frozen=True)
class _ViewSeries:
    """A `Series` within a view."""

    what: str
    links: ViewLinks

    def send(self, peers: Iterable[int], row: np.ndarray) -> None:
        for peer in peers:
            self.links.send(self.what, peer, row)

    def receive(self, peer: int, row: np.ndarray) -> Callable[[], None]:
        return self.links.receive(self.what, peer, row)

    def wait_for_sends(self) -> None:
        """Return at once, since `send` has copied each row, which is then free to be reused."""


def _bytes_of(row: np.ndarray) -> np.ndarray:
    """Leave out the row's last word, which only gloo's own links need."""
    return row[:-1].view(np.uint8)
