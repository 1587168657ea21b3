"""Wires between a study's sites, for a run that goes on without some of them."""

import threading
from collections.abc import Callable, Iterator, Sequence
from queue import SimpleQueue

from fedcons.network.membership.wires import Clock, WireListener
from fedcons.network.tls.endpoint import WIRE, Endpoint
from fedcons.network.tls.identity import Site

#: Seconds after which a dial that has had no answer is given up.
_DIAL_SECONDS = 10.0


class _TlsWire:
    """A `Wire` on one gRPC call. It opens when the other end has answered with an empty frame."""

    def __init__(
        self, peer: int, listener: WireListener | None, on_open: Callable[[], object]
    ) -> None:
        """Without a listener, the call ends at once."""
        self.peer_rank = peer
        self.cancel: Callable[[], object] = lambda: None
        self._listener = listener
        self._on_open = on_open
        #: None ends the call.
        self._frames: SimpleQueue[bytes | None] = SimpleQueue()
        self._frames.put(None if listener is None else b"")

    def send(self, frame: bytes) -> None:
        self._frames.put(frame)

    def close(self) -> None:
        self._frames.put(None)
        self.cancel()

    def frames_to_send(self) -> Iterator[bytes]:
        return iter(self._frames.get, None)

    def receive(self, frames: Iterator[bytes]) -> None:
        listener = self._listener
        if listener is None:
            return
        try:
            if next(frames, None) is not None:
                self._on_open()
                listener.opened(self)
                for frame in frames:
                    listener.received(self, frame)
        finally:
            listener.closed(self)
            self._frames.put(None)


class TlsDialler:
    """A `Dialler` on a site's one port. It lasts as long as the site is in its study."""

    def __init__(
        self, sites: Sequence[Site], rank: int, endpoint: Endpoint, on_call: Callable[[int], None]
    ) -> None:
        """`on_call` is told of any caller before `start`, which shows that a run is under way."""
        self.rank, self.size = rank, len(sites)
        self.clock = Clock()
        self.address = ""  # the study's file has every address
        self._sites = sites
        self._endpoint = endpoint
        self._on_call = on_call
        self._listener: WireListener | None = None
        self._dialling: dict[int, _TlsWire] = {}
        endpoint.answer(WIRE, self._answer)

    def start(self, listener: WireListener) -> None:
        self._listener = listener

    def dial(self, rank: int, address: str | None) -> None:
        if self._sites[rank].address and rank not in self._dialling and self._listener:
            threading.Thread(target=self._dial, args=[rank], daemon=True).start()

    def is_dialling(self, rank: int) -> bool:
        return rank in self._dialling

    def close(self) -> None:
        self._listener = None
        for wire in list(self._dialling.values()):
            wire.close()

    def _answer(self, peer: int) -> _TlsWire:
        if self._listener is None:
            self._on_call(peer)
        return _TlsWire(peer, self._listener, on_open=lambda: None)

    def _dial(self, rank: int) -> None:
        def stop_dialling() -> None:
            timer.cancel()
            if self._dialling.get(rank) is wire:
                del self._dialling[rank]

        wire = self._dialling[rank] = _TlsWire(rank, self._listener, on_open=stop_dialling)
        timer = threading.Timer(_DIAL_SECONDS, wire.close)
        timer.daemon = True
        timer.start()
        try:
            self._endpoint.dial(rank, WIRE, wire)
        finally:
            stop_dialling()
