"""One agent's links: messages that arrive or end in an error, and never in a hang."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fedcons.errors import ConvergenceError, InputError
from fedcons.network.liveness.detector import FailureDetector
from fedcons.network.transport import (
    Buffer,
    Failure,
    Link,
    LinkClosedError,
    Outgoing,
    ProtocolError,
    Series,
    T,
    Transport,
)


@dataclass
class _Posted:
    """One link's part in a message that has been posted."""

    peer: int
    #: The operation's number on that link.
    number: int
    wait: Callable[[], None]


class _LinkSeries:
    """A `Series` on a transport's links."""

    def __init__(
        self,
        what: str,
        links: Mapping[int, Link],
        numbers: Mapping[int, int],
        wait_for: Callable[[list[_Posted]], None],
    ) -> None:
        """`numbers` has the operation's number on each link."""
        self._what = what
        self._links = links
        self._numbers = numbers
        self._wait_for = wait_for
        self._sends: list[_Posted] = []

    def send(self, peers: Sequence[int], row: np.ndarray) -> None:
        outgoing = Outgoing(row)
        for peer in peers:
            wait = self._links[peer].post(self._describe(row), outgoing, None)
            self._sends.append(_Posted(peer, self._numbers[peer], wait))

    def receive(self, peer: int, row: np.ndarray) -> Callable[[], None]:
        wait = self._links[peer].post(self._describe(row), None, row)
        return partial(self._wait_for, [_Posted(peer, self._numbers[peer], wait)])

    def wait_for_sends(self) -> None:
        sends, self._sends = self._sends, []
        self._wait_for(sends[::-1])  # once a link's last has gone, the rest cost no waiting

    def _describe(self, row: np.ndarray) -> str:
        return f"{row.nbytes} bytes of {self._what}"


class Links:
    """Moves messages over a transport's links, under the watch of the failure detector.

    A process has one, which all its networks share. Any call raises `AgentLostError` once an agent
    is lost, and `InputError` once two are out of step.
    """

    def __init__(self, transport: Transport, detector: FailureDetector) -> None:
        """The transport must report to this detector."""
        self.rank = transport.rank
        self.size = transport.size
        #: The calls of `exchange_greetings` so far.
        self.greetings = 0
        self._transport = transport
        self._detector = detector
        self._links: dict[int, Link] = {}
        self._is_closed = False

    @property
    def failure(self) -> Failure | None:
        """What has made these links useless, if anything has."""
        return self._detector.failure

    def exchange_greetings(self, greeting: T) -> list[T]:
        """Return every agent's JSON greeting, by rank. It works before a graph is agreed."""
        self.greetings += 1
        detector = self._detector
        # As an operation on each link, it shows up a neighbour that is still with an older graph.
        for peer in self._links:
            number = detector.begin_operation(peer, "a greeting", sends=True, receives=True)
            detector.begin_waiting(peer, number)
        try:
            return self._transport.exchange_greetings(self.greetings, greeting)
        finally:
            detector.stop_waiting()

    def connect(self, peers: Sequence[int], timeout: float) -> None:
        """Open the links that are not open yet. A peer that is silent for `timeout` is lost."""
        self._detector.timeout = timeout
        try:
            self._links |= self._transport.open(peers, timeout)
        finally:  # if one link has failed, the peers on the others must still be told
            for peer in peers:
                self._detector.watch(peer)

    def post(self, what: str, outbox: Buffer, inbox: Buffer) -> Callable[[], None]:
        """Start to send `outbox` to its peers, and to fill `inbox` from its own.

        `what` names the message's purpose and size, and must be the same at both ends of each link.
        Returns the function that waits for it all. The buffers are in use until then.
        """
        self._detector.raise_if_failed()
        outgoing = dict.fromkeys(outbox.peers, Outgoing(outbox.rows[0])) if outbox.peers else {}
        incoming = dict(zip(inbox.peers, inbox.rows, strict=True))
        posted = []
        for peer in incoming | outgoing:
            number = self._detector.begin_operation(peer, what, peer in outgoing, peer in incoming)
            wait = self._links[peer].post(what, outgoing.get(peer), incoming.get(peer))
            posted.append(_Posted(peer, number, wait))
        return partial(self._wait_for, posted)

    def begin_series(self, what: str, peers: Iterable[int]) -> Series:
        """Begin an operation of many messages, to and from each of these peers."""
        self._detector.raise_if_failed()
        begin = partial(self._detector.begin_operation, what=what, sends=True, receives=True)
        numbers = {peer: begin(peer) for peer in peers}
        return _LinkSeries(what, self._links, numbers, self._wait_for)

    def _wait_for(self, posted: list[_Posted]) -> None:
        detector = self._detector
        try:
            for part in posted:
                detector.begin_waiting(part.peer, part.number)
                part.wait()
        except LinkClosedError:
            raise detector.explain_closed_link(part.peer).error() from None
        except ProtocolError as error:
            failure = Failure.out_of_step(self.rank, part.peer, str(error))
            detector.declare(failure)
            raise (detector.failure or failure).error() from None
        finally:
            detector.stop_waiting()

    def abandon(self, reason: str) -> None:
        """Tell the other agents that this one cannot go on."""
        self.fail(Failure.lost(self.rank, reason, is_final=False))

    def fail(self, failure: Failure) -> None:
        """End the use of these links, at every agent."""
        self._detector.declare(failure)

    def close(self, error: BaseException | None = None) -> None:
        """Say goodbye to the neighbours, or tell them what kind of error ended this agent."""
        if self._is_closed:
            return
        self._is_closed = True
        # All agents raise these two at the same point, and news of a loss could overtake them.
        if error is not None and not isinstance(error, InputError | ConvergenceError):
            self.fail(Failure.lost(self.rank, f"it raised {type(error).__name__}"))
        try:
            self.flush()
            self._detector.say_goodbye()
        finally:
            self.close_in_silence()

    def flush(self) -> None:
        """Wait until closing would cut off nothing that a neighbour needs."""
        for peer, link in self._links.items():
            if self._detector.failure is None and not self._detector.has_ended(peer):
                link.flush(self._detector.timeout)

    def close_in_silence(self) -> None:
        """Close the links at once, and tell the neighbours nothing."""
        self._detector.stop()
        self._transport.close()
