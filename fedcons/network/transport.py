"""What the rest of the network needs of a transport: single links, and a way to greet.

A transport decides nothing about who is alive. It tells the `FailureDetector` what it sees.
"""

import struct
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Protocol, TypeVar

import numpy as np

from fedcons.errors import AgentLostError, InputError

T = TypeVar("T")
#: No heartbeat is longer than this.
HEARTBEAT_BYTES = 1000
#: Where a link cuts a message into frames, none is longer than this.
FRAME_BYTES = 2**18
#: What reading a peer's JSON or frame can raise, if that has the wrong form.
MALFORMED = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    OverflowError,
    RecursionError,
    struct.error,
)
_SAME_CALLS = (
    "Every agent must make the same calls in the same order, with the same version of fedcons"
)


@dataclass(frozen=True)
class Failure:
    """Why a run cannot go on."""

    #: The agent that was lost. It is None when no one is to blame, as when two are out of step.
    agent: int | None
    message: str
    #: False if every process may still be alive, so that they could all start again on new links.
    is_final: bool = True

    @classmethod
    def lost(cls, agent: int, reason: str, is_final: bool = True) -> "Failure":
        return cls(agent, f"agent {agent} was lost: {reason}", is_final)

    @classmethod
    def out_of_step(cls, agent: int, peer: int, how: str, advice: str = _SAME_CALLS) -> "Failure":
        message = f"agent {peer} is out of step with agent {agent}: {how}. {advice}"
        return cls(None, message, is_final=False)

    def error(self) -> Exception:
        if self.agent is None:
            return InputError(self.message)
        return AgentLostError(self.message, self.agent)


class LinkClosedError(Exception):
    """A link has closed, or was interrupted, before a message got through."""


class ProtocolError(Exception):
    """The peer sent something that it should not have. The argument says what."""


class Buffer:
    """The memory of a float64 message: one row that goes to all the peers, or a row from each.

    `values` is the message. Each of `rows` has one more word at its end, for the link to use.
    """

    def __init__(self, peers: Sequence[int], size: int, outgoing: bool = False) -> None:
        self.peers = peers
        count = min(1, len(peers)) if outgoing else len(peers)
        whole = np.zeros((count, size + 1))
        self.values = whole[:, :size]
        self.rows = list(whole)
        #: What it takes to send the message to every peer, or to receive it from each.
        self.bytes_on_wire = 8 * (size + 1) * len(peers)


@dataclass
class Outgoing:
    """A `Buffer`'s row on its way out, on one link or on several."""

    row: np.ndarray

    @cached_property
    def copy(self) -> np.ndarray:
        """A copy for links that go on sending after their wait has returned. They share it."""
        return self.row.copy()


def frames_of(row: np.ndarray) -> list[memoryview]:
    """Cut a row's memory into frames. They leave out its last word, which only gloo needs."""
    data = row[:-1].view(np.uint8).data
    return [data[start : start + FRAME_BYTES] for start in range(0, len(data) or 1, FRAME_BYTES)]


@lru_cache(maxsize=256)
def tag_of(what: str) -> int:
    """Hash a message's description. The tags below 16 are left for a link's own use."""
    return zlib.crc32(what.encode()) % 2**30 + 16


#: Starts to send a row on one link, to receive one, or both, as `Link.post` does.
Post = Callable[[str, Outgoing | None, np.ndarray | None], Callable[[], None]]


class Series:
    """Many messages that count as one operation on each link.

    So the two ends of a link need not post in the same order, and each can ask for its messages
    long before they are sent. But one end must ask for them in the order in which the other sends.
    A row is as in a `Buffer`, and is in use until it has been waited for.
    """

    def __init__(self, what: str, posts: Mapping[int, Post]) -> None:
        self._what = what
        self._posts = posts
        self._sends: list[Callable[[], None]] = []

    def send(self, peers: Sequence[int], row: np.ndarray) -> None:
        outgoing = Outgoing(row)
        self._sends += [self._posts[peer](self._describe(row), outgoing, None) for peer in peers]

    def receive(self, peer: int, row: np.ndarray) -> Callable[[], None]:
        """Start to fill a row. Returns the function that waits for it."""
        return self._posts[peer](self._describe(row), None, row)

    def wait_for_sends(self) -> None:
        sends, self._sends = self._sends, []
        for wait in reversed(sends):  # once a link's last has gone, the rest cost no waiting
            wait()

    def _describe(self, row: np.ndarray) -> str:
        return f"{row.nbytes} bytes of {self._what}"


class Carrier(ABC):
    """What a `Network` sends its messages by: a process's `Links`, or those of one view."""

    rank: int
    size: int

    @abstractmethod
    def begin_operation(
        self, what: str, targets: Collection[int], sources: Collection[int]
    ) -> dict[int, Post]:
        """Begin to send to some peers and receive from some. Returns how to post to each."""

    @abstractmethod
    def abandon(self, reason: str) -> None:
        """Tell the other agents that this one cannot go on."""

    def post(self, what: str, outbox: Buffer, inbox: Buffer) -> Callable[[], None]:
        """Start to send `outbox` to its peers, and to fill `inbox` from its own.

        `what` names the message's purpose and size, and must be the same at both ends of each link.
        Returns the function that waits for it all. The buffers are in use until then.
        """
        outgoing = dict.fromkeys(outbox.peers, Outgoing(outbox.rows[0])) if outbox.peers else {}
        incoming = dict(zip(inbox.peers, inbox.rows, strict=True))
        posts = self.begin_operation(what, outgoing, incoming)
        waits = [post(what, outgoing.get(peer), incoming.get(peer)) for peer, post in posts.items()]

        def wait_for_all() -> None:
            for wait in waits:
                wait()

        return wait_for_all


class Link(Protocol):
    """The connection between this agent and one other. Messages arrive once, and in order."""

    def post(
        self, what: str, outgoing: Outgoing | None, incoming: np.ndarray | None
    ) -> Callable[[], None]:
        """Start to send a row, to receive one, or both. `what` names their purpose and size.

        Returns the function that waits until both rows may be used again. It has no timeout, and
        raises `LinkClosedError` or `ProtocolError`. A message under another `what` is never
        delivered.
        """

    def send_heartbeat(self, heartbeat: bytes) -> None:
        """Send it ahead of any waiting messages. It never blocks or raises, and may be lost."""

    def interrupt(self) -> None:
        """Make every wait raise `LinkClosedError`, now and later. Heartbeats still pass."""

    def flush(self, seconds: float) -> None:
        """Wait, for so long at most, until closing would cut off nothing that the peer needs."""


class Transport(Protocol):
    """Opens one agent's links. A call that cannot finish raises, and never hangs."""

    rank: int
    size: int

    def exchange_greetings(self, serial: int, greeting: T) -> list[T]:
        """Return every agent's JSON greeting, by rank. It works before a graph is agreed.

        `serial` counts the calls from 1.
        """

    def open(self, peers: Sequence[int], timeout: float) -> Mapping[int, Link]:
        """Return the links to these peers, and open any that are new. The peers must do so too."""

    def close(self) -> None:
        """Close every link, and end the transport's threads."""
