"""Keeping a gRPC stream open under each link: dialling, answering, and replacing a dead one."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from fedcons.network.liveness.detector import FailureDetector
from fedcons.network.tls.endpoint import LINK, Endpoint
from fedcons.network.tls.identity import Site
from fedcons.network.tls.link import TlsLink
from fedcons.network.transport import MALFORMED, Failure, ProtocolError

#: Of two sites that can dial each other, the earlier waits this long for the later to do so.
_SECOND_DIAL = 2.0


class Handshake(Protocol):
    """What is said on a stream besides the link's own frames. It is called with the lock held."""

    #: Whether all the sites have joined.
    has_begun: bool

    def hello(self, peer: int) -> bytes:
        """Return a stream's first frame."""

    def admits(self, peer: int, hello: bytes) -> bool:
        """Say whether a stream that the peer has begun like this may carry the link."""

    def opened(self, peer: int, hello: bytes) -> None:
        """That stream now carries the link."""

    def take_bulletin(self, peer: int, bulletin: bytes) -> None:
        """The peer has passed this on."""


class _Stream:
    """A `Call` that carries a hello each way, and then a link's frames until it is replaced."""

    def __init__(self, streams: "Streams", peer: int, is_over: bool) -> None:
        self._streams = streams
        self.peer = peer
        self.is_over = is_over
        self.began_at = time.monotonic()
        self.cancel: Callable[[], object] = lambda: None

    def frames_to_send(self) -> Iterator[bytes]:
        frame: bytes | None = self._streams.hello(self.peer)
        while frame is not None:
            yield frame
            frame = self._streams.next_frame(self)

    def receive(self, frames: Iterator[bytes]) -> None:
        self._streams.receive(self, frames)


class Streams:
    """One site's links, and the streams that carry them. A link has at most one at a time.

    A stream that drops or falls silent is replaced, which is no failure. Whether the site at its
    other end is lost is for the detector to say.
    """

    def __init__(
        self,
        sites: Sequence[Site],
        rank: int,
        endpoint: Endpoint,
        timeout: float,
        handshake: Handshake,
        detector: FailureDetector,
    ) -> None:
        self._sites = sites
        self._rank = rank
        self._timeout = timeout
        self._handshake = handshake
        self._detector = detector
        self._endpoint = endpoint
        endpoint.answer(LINK, self._new_stream)

        lock = threading.RLock()
        #: It guards all of the transport's state, and is notified whenever a frame has come.
        self.changed = threading.Condition(lock)
        peers = [peer for peer in range(len(sites)) if peer != rank]
        self.links = {peer: TlsLink(rank, peer, lock, self.changed, detector) for peer in peers}
        #: The peers whose port answers, but where a certificate was refused.
        self.refused: set[int] = set()
        self._current: dict[int, _Stream] = {}
        self._streams: set[_Stream] = set()
        self._dialled: set[int] = set()
        self._closed = threading.Event()
        self._threads: list[threading.Thread] = []
        self._start_thread(self._replace_silent_streams)

    def open_peers(self) -> list[int]:
        return list(self._current)

    def keep_open(self, peer: int) -> None:
        """Dial the peer whenever its link has no stream. A peer with no address must dial us."""
        if peer not in self._dialled and self._sites[peer].address:
            self._dialled.add(peer)
            self._start_thread(self._keep_dialling, peer)

    def close(self) -> None:
        """Let the streams send their last frames, cut off any that are left, and end every wait.

        A site that calls after this is still sent a hello.
        """
        try:
            with self.changed:
                self._closed.set()
                for stream in self._streams:
                    stream.is_over = True
                    self.links[stream.peer].acknowledge()
                self.changed.wait_for(lambda: not self._current, 1)
        finally:
            for stream in list(self._streams):
                self._end(stream)
                stream.cancel()
            for thread in self._threads:
                thread.join(1)
            for link in self.links.values():
                link.interrupt()

    # What a stream does, on gRPC's threads

    def hello(self, peer: int) -> bytes:
        with self.changed:
            return self._handshake.hello(peer)

    def next_frame(self, stream: _Stream) -> bytes | None:
        """Wait for the link's next frame. Returns None when the stream is over."""
        link = self.links[stream.peer]
        with self.changed:
            while True:
                frame = link.next_frame() if self._is_current(stream) else None
                if frame is not None or stream.is_over:
                    return frame
                link.has_frames.wait()

    def receive(self, stream: _Stream, frames: Iterator[bytes]) -> None:
        try:
            hello = next(frames, None)
            if hello and self._admit(stream, hello):
                for frame in frames:
                    self._take_frame(stream, frame)
        except ProtocolError as error:
            self._detector.declare(Failure.out_of_step(self._rank, stream.peer, str(error)))
        except MALFORMED:
            how = "it sent something of an unknown form"
            self._detector.declare(Failure.out_of_step(self._rank, stream.peer, how))
        finally:
            self._end(stream)

    def _admit(self, stream: _Stream, hello: bytes) -> bool:
        """Make the stream its link's own, in place of any other, if the handshake allows."""
        peer = stream.peer
        with self.changed:
            if not self._handshake.admits(peer, hello) or stream.is_over:
                return False
            if peer in self._current:
                self._end(self._current[peer])
            self._current[peer] = stream
            self.links[peer].restart()
            self._handshake.opened(peer, hello)
        return True

    def _take_frame(self, stream: _Stream, frame: bytes) -> None:
        with self.changed:
            if self._is_current(stream):
                bulletin = self.links[stream.peer].take_frame(frame)
                if bulletin is not None:
                    self._handshake.take_bulletin(stream.peer, bulletin)
                self.changed.notify_all()

    def _is_current(self, stream: _Stream) -> bool:
        return self._current.get(stream.peer) is stream

    def _new_stream(self, peer: int) -> _Stream:
        with self.changed:
            stream = _Stream(self, peer, is_over=self._closed.is_set())
            self._streams.add(stream)
        return stream

    def _end(self, stream: _Stream) -> None:
        with self.changed:
            stream.is_over = True
            self._streams.discard(stream)
            if self._is_current(stream):
                del self._current[stream.peer]
            self.links[stream.peer].has_frames.notify_all()
            self.changed.notify_all()

    # The threads that keep the streams open

    def _start_thread(self, target: Callable[..., None], *args: int) -> None:
        thread = threading.Thread(target=target, args=args, daemon=True)
        self._threads.append(thread)
        thread.start()

    def _keep_dialling(self, peer: int) -> None:
        peer_dials_first = self._rank < peer and self._sites[self._rank].address is not None
        delay = min(_SECOND_DIAL, self._timeout / 3) if peer_dials_first else 0.0
        pause, down_since = 0.0, time.monotonic()
        while not self._closed.wait(pause):
            # Before the run, a site may be hours away, and is dialled less and less often.
            pause = 0.1 if self._handshake.has_begun else min(1.0, pause + 0.05)
            if peer in self._current or self._detector.is_done_with(peer):
                down_since = time.monotonic()
            elif time.monotonic() - down_since >= delay:
                if self._endpoint.dial(peer, LINK, self._new_stream(peer)):
                    self.refused.add(peer)
                else:
                    self.refused.discard(peer)
                down_since = time.monotonic()

    def _replace_silent_streams(self) -> None:
        """Cancel a stream that carries not even heartbeats, as when a firewall has forgotten it."""
        longest_silence = min(20, max(1, self._timeout / 3))
        while not self._closed.wait(min(0.5, self._timeout / 6)):
            with self.changed:
                for stream in list(self._streams):
                    heard_at = stream.began_at
                    if self._is_current(stream):
                        heard_at = self.links[stream.peer].heard_at
                    if time.monotonic() - heard_at > longest_silence:
                        self._end(stream)
                        stream.cancel()
