"""Messages between the members of one view. Every wait ends when the view does."""

import math
import struct
import threading
from collections import deque
from collections.abc import Callable, Collection
from functools import partial
from typing import NoReturn

import numpy as np

from fedcons.network.membership.gossip import View
from fedcons.network.membership.mesh import Mesh
from fedcons.network.transport import Carrier, Outgoing, Post, ProtocolError, frames_of, tag_of

#: A frame starts with its view's number, and a hash of that view's name and the message's purpose.
_HEADER = struct.Struct("<qI")


class ViewEndedError(Exception):
    """The view is over, and whatever was under way in it cannot be finished."""


def view_number_of(data: memoryview) -> int:
    """Read which view a frame was sent in."""
    if len(data) < _HEADER.size:
        raise ProtocolError("it sent a frame that is too short")
    return int(_HEADER.unpack_from(data)[0])


class Inbox:
    """The frames that wait to be read. A peer may send in a view before this agent enters it."""

    def __init__(self) -> None:
        self._frames: dict[tuple[int, str], deque[memoryview]] = {}
        self._oldest_view: float = -math.inf

    def put(self, link: str, data: memoryview) -> None:
        view_number = view_number_of(data)
        if view_number >= self._oldest_view:
            self.queue(view_number, link).append(data)

    def queue(self, view_number: int, link: str) -> deque[memoryview]:
        return self._frames.setdefault((view_number, link), deque())

    def forget_before(self, view_number: int) -> None:
        self._oldest_view = view_number
        self._frames = {key: queue for key, queue in self._frames.items() if key[0] >= view_number}


class ViewLinks(Carrier):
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
        #: The tag of the turn, if this member has begun a sum of its script's in place of that.
        self.sum_turn = ""
        #: The name of the link to each neighbour.
        self.names = {
            edge.low + edge.high - self.rank: edge.link
            for edge in view.edges
            if self.rank in (edge.low, edge.high)
        }
        self.inbox = inbox
        self._mesh = mesh
        self._changed = changed
        self._queues = {peer: inbox.queue(view.number, name) for peer, name in self.names.items()}
        #: For each peer, the rows that have been asked for and not yet filled, in order.
        self._expected: dict[int, deque[tuple[str, np.ndarray]]] = {p: deque() for p in self.names}

    def begin_operation(
        self, what: str, targets: Collection[int], sources: Collection[int]
    ) -> dict[int, Post]:
        return {peer: partial(self._post, peer) for peer in (*sources, *targets)}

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
        header = self._header(what)
        for body in frames_of(row):
            with self._changed:
                if self.has_ended:
                    raise ViewEndedError
                self._mesh.send_data(self.names[peer], header, body)

    def _post(
        self, peer: int, what: str, outgoing: Outgoing | None, incoming: np.ndarray | None
    ) -> Callable[[], None]:
        if outgoing is not None:
            self.send(what, peer, outgoing.row)
        if incoming is None:
            return lambda: None
        expected = self._expected[peer]
        expected.append((what, incoming))

        def wait() -> None:
            while any(unfilled is incoming for _, unfilled in expected):
                self._fill(peer, *expected.popleft())

        return wait

    def _header(self, what: str) -> bytes:
        return _HEADER.pack(self.view.number, tag_of(f"{what} in view {self.view.name}"))

    def _fill(self, peer: int, what: str, row: np.ndarray) -> None:
        header = self._header(what)
        for body in frames_of(row):
            frame = self._next_frame(peer)
            if frame[: len(header)] != header or len(frame) != len(header) + len(body):
                raise ViewEndedError  # the two are out of step, which a new view mends
            body[:] = frame[len(header) :]

    def _next_frame(self, peer: int) -> memoryview:
        queue = self._queues[peer]
        with self._changed:
            while not queue:
                if self.has_ended or not self._mesh.is_open(self.names[peer]):
                    raise ViewEndedError
                self._changed.wait()
            return queue.popleft()
