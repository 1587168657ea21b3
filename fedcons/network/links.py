"""One agent's links: messages that arrive or end in an error, and never in a hang."""

import time
from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np

from fedcons.errors import ConvergenceError, InputError
from fedcons.network.liveness.calls import note_wait
from fedcons.network.liveness.detector import FailureDetector
from fedcons.network.transport import (
    Carrier,
    Failure,
    Link,
    LinkClosedError,
    Outgoing,
    Post,
    ProtocolError,
    T,
    Transport,
)


class Links(Carrier):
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

    def begin_operation(
        self, what: str, targets: Collection[int], sources: Collection[int]
    ) -> dict[int, Post]:
        self._detector.raise_if_failed()
        posts: dict[int, Post] = {}
        for peer in dict.fromkeys([*sources, *targets]):
            number = self._detector.begin_operation(peer, what, peer in targets, peer in sources)
            posts[peer] = partial(self._post, peer, number)
        return posts

    def _post(
        self,
        peer: int,
        number: int,
        what: str,
        outgoing: Outgoing | None,
        incoming: np.ndarray | None,
    ) -> Callable[[], None]:
        return partial(self._wait, peer, number, self._links[peer].post(what, outgoing, incoming))

    def _wait(self, peer: int, number: int, wait: Callable[[], None]) -> None:
        """Wait under the detector's watch, in the operation with this number on the peer's link."""
        detector, began_at = self._detector, time.perf_counter()
        try:
            detector.begin_waiting(peer, number)
            wait()
        except LinkClosedError:
            raise detector.explain_closed_link(peer).error() from None
        except ProtocolError as error:
            failure = Failure.out_of_step(self.rank, peer, str(error))
            detector.declare(failure)
            raise (detector.failure or failure).error() from None
        finally:
            detector.stop_waiting()
            note_wait(began_at)

    def abandon(self, reason: str) -> None:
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
