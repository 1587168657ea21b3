"""One link over gloo: sending on it, receiving from it, and closing it."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from queue import Empty, SimpleQueue

import numpy as np
import torch
import torch.distributed as dist

from fedcons.network.gloo.pairs import FOREVER, Pair
from fedcons.network.gloo.wire import GlooWire
from fedcons.network.gloo.worker import Worker
from fedcons.network.liveness.detector import FailureDetector
from fedcons.network.transport import (
    HEARTBEAT_BYTES,
    LinkClosedError,
    Outgoing,
    ProtocolError,
    tag_of,
)

#: A peer asks for its message before it sends its own, so a short one has left once the peer's has
#: come. In an exchange of up to so many words, the send goes from a copy and is not waited for.
_SHORT = 2049
#: Such sends are still cleared away, so many at a time.
_SHORT_SENDS_KEPT = 64
#: A peer that has ended sends heartbeats until it closes the link. Where closing cannot be seen, so
#: long a silence stands for it.
_SILENCE_OF_A_CLOSED_LINK = timedelta(seconds=10)


@dataclass(eq=False)
class _Transfer:
    """A posted message. gloo reads and writes its rows until it has been waited for."""

    what: str
    incoming: np.ndarray | None
    receive: dist.Work | None = None
    sends: list[dist.Work] = field(default_factory=list)
    is_short: bool = False
    has_failed: bool = False


def _all_finish(works: list[dist.Work], timeout: timedelta) -> bool:
    try:
        for work in works:
            work.wait(timeout)
    except RuntimeError:
        return False
    return True


class GlooLink:
    """A `Link` on two gloo pairs, one for messages and one for heartbeats.

    Heartbeats have their own, so that they never queue behind a long message, and still pass after
    `interrupt` has closed the other.
    """

    def __init__(
        self, peer: int, messages: Pair, heartbeats: Pair, detector: FailureDetector
    ) -> None:
        self._peer = peer
        self._messages = messages
        self._heartbeats = heartbeats
        self._detector = detector
        self._is_closed = False

        self._unfinished: list[_Transfer] = []
        self._short_sends: list[dist.Work] = []
        self._send_waiter = Worker()

        self._wire = GlooWire(heartbeats, peer, fixed_size=HEARTBEAT_BYTES)
        self._thread = threading.Thread(target=self._receive_heartbeats, daemon=True)
        detector.link_opened(peer, self)
        self._thread.start()

    def post(
        self, what: str, outgoing: Outgoing | None, incoming: np.ndarray | None
    ) -> Callable[[], None]:
        """Start a transfer, as `Link.post` says.

        gloo checks neither size nor type, and aborts on a message that is too long. So its tag is a
        hash of `what`, and an unexpected message is never delivered. The tag also goes in the row's
        last word, where it shows that the row has come whole.
        """
        tag, transfer = tag_of(what), _Transfer(what, incoming)
        try:
            if incoming is not None:
                incoming[-1] = 0
                transfer.receive = self._messages.receive(torch.from_numpy(incoming), tag)
            if outgoing is not None:
                outgoing.row[-1] = tag
                transfer.is_short = incoming is not None and len(outgoing.row) <= _SHORT
                row = outgoing.copy if transfer.is_short else outgoing.row
                transfer.sends.append(self._messages.send(torch.from_numpy(row), tag))
        except RuntimeError:  # no fault if this is a loop's last message, which nobody waits for
            transfer.has_failed = True
        self._unfinished.append(transfer)
        return partial(self._wait_for, transfer)

    def _wait_for(self, transfer: _Transfer) -> None:
        self._finish(transfer)
        if transfer.has_failed:
            raise LinkClosedError
        if transfer.incoming is not None and transfer.incoming[-1] != tag_of(transfer.what):
            raise ProtocolError(f"it sent a message of the wrong size or type in {transfer.what}")

    def _finish(self, transfer: _Transfer) -> None:
        """Wait for what is left of a transfer, and note in it whether that failed."""
        if transfer.receive is not None and not transfer.has_failed:
            transfer.has_failed = not _all_finish([transfer.receive], FOREVER)
            transfer.receive = None
        sends, transfer.sends = transfer.sends, []
        if transfer.is_short:
            self._short_sends += sends
            sends = []
            if len(self._short_sends) >= _SHORT_SENDS_KEPT:
                sends, self._short_sends = self._short_sends, []
        elif sends and transfer.incoming is None:
            sends += self._take_sends_before(transfer)
        if sends and not transfer.has_failed:
            transfer.has_failed = not self._wait_for_sends(sends)
        if transfer in self._unfinished:
            self._unfinished.remove(transfer)

    def _wait_for_sends(self, sends: list[dist.Work]) -> bool:
        """Wait until the sends have gone or the link has closed. Returns whether they went.

        If a connection breaks while gloo is writing a message to it, the sender is never woken, not
        even by closing the group, as receivers are. So another thread does the waiting.
        """
        outcome: SimpleQueue[bool] = SimpleQueue()
        self._send_waiter.submit(lambda: outcome.put(_all_finish(sends, FOREVER)))
        was_closed = False
        while True:
            try:
                return outcome.get(timeout=1)
            except Empty:
                # It gets a second's grace, since a peer may leave as soon as it has received.
                if was_closed:
                    return False
                was_closed = self._is_closed

    def _take_sends_before(self, transfer: _Transfer) -> list[dist.Work]:
        """Take over earlier lone sends. They go first, and each wait costs a change of thread."""
        sends = []
        for earlier in self._unfinished[: self._unfinished.index(transfer)]:
            if earlier.incoming is None:
                sends += earlier.sends
                earlier.sends = []
        return sends

    def finish_all(self) -> None:
        """Wait for the transfers that nobody has waited for, which frees their memory."""
        for transfer in list(self._unfinished):
            self._finish(transfer)

    def send_heartbeat(self, heartbeat: bytes) -> None:
        self._wire.send(heartbeat)

    def _receive_heartbeats(self) -> None:
        for heartbeat in self._wire.frames(self._longest_silence):
            self._detector.heard(self._peer, heartbeat)
        self._is_closed = True
        if not self._messages.sees_peer_close:
            self._messages.close()
        self._detector.link_closed(self._peer)

    def _longest_silence(self) -> timedelta:
        """Say how long to wait for a heartbeat. The detector times only a peer that goes on."""
        if not self._heartbeats.sees_peer_close and self._detector.has_ended(self._peer):
            return _SILENCE_OF_A_CLOSED_LINK
        return FOREVER

    def interrupt(self) -> None:
        self._is_closed = True
        self._messages.close()

    def flush(self, seconds: float) -> None:
        """Wait for the last transfers both ways.

        gloo resets a connection that it closes, which drops whatever is still on its way. The
        peer's last message shows that it has had this agent's message before that.
        """
        works = list(self._short_sends)
        for transfer in self._unfinished:
            if transfer.receive is not None:
                works.append(transfer.receive)
            works += transfer.sends
        _all_finish(works, timedelta(seconds=seconds))

    def close(self) -> None:
        self._wire.close()
        self._thread.join(1)
        self.interrupt()
        self._send_waiter.close()
