"""Opening gloo wires with no store in between, so that any two agents can meet on their own.

Each agent listens on a TCP port. A *call* is a connection to that port, on which the two ends swap
the addresses that gloo needs. It then stays open and idle, so that its end shows the peer's death.
gloo's own connection cannot: a DataLoader's forked workers keep that open after their agent dies.

Where gloo runs on libuv, as on macOS, the call itself is the wire.
"""

import contextlib
import json
import os
import selectors
import socket
import threading
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from fedcons.network.gloo import libuv
from fedcons.network.gloo.pairs import Pair, new_device
from fedcons.network.gloo.wire import GlooWire
from fedcons.network.gloo.wires.directory import Directory, ProcessInfo
from fedcons.network.gloo.wires.socket_wire import SocketWire
from fedcons.network.liveness import forks
from fedcons.network.membership.wires import Clock, WireListener
from fedcons.network.transport import MALFORMED

#: Seconds that a call gets to connect, and to go through each later step.
_CONNECT_SECONDS, _STEP_SECONDS = 2.0, 5.0
_LONGEST_LINE = 2**14
#: No more calls are answered at once.
_MOST_CALLS = 64


class _Call:
    """One TCP connection between two agents, which carries lines of JSON."""

    def __init__(self, connection: socket.socket) -> None:
        connection.settimeout(_STEP_SECONDS)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        forks.keep_from_children(connection)
        self.connection = connection
        self.reader = connection.makefile("rb")

    def say(self, value: object) -> None:
        self.connection.sendall(json.dumps(value).encode() + b"\n")

    def hear(self) -> Any:
        return json.loads(self.reader.readline(_LONGEST_LINE))

    def hang_up(self) -> None:
        """Wake whoever reads it."""
        with contextlib.suppress(OSError):
            self.connection.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.hang_up()
        self.reader.close()
        self.connection.close()


class _CallStore(dist.Store):
    """The store of one pair. What either end sets goes to the other, over their call."""

    def __init__(self, call: _Call) -> None:
        super().__init__()
        self._call = call
        self._values: dict[str, bytes] = {}

    def set(self, key: str, value: Any) -> None:
        self._values[key] = bytes(value)
        self._call.say([key, bytes(value).hex()])

    def get(self, key: str) -> bytes:
        self.wait([key])
        return self._values[key]

    def wait(self, keys: list[str], timeout: timedelta | None = None) -> None:
        while not all(key in self._values for key in keys):
            key, value = self._call.hear()
            self._values[key] = bytes.fromhex(value)


class GlooDialler:
    """A `Dialler` of gloo wires, among the processes that a launcher has started."""

    def __init__(self, process: ProcessInfo, run_number: int) -> None:
        self.rank, self.size = process.rank, process.size
        self.clock = Clock()
        self._process = process
        self._server = process.listen()
        forks.keep_from_children(self._server)
        #: It waits on the listening socket, and on the call of each open wire.
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._server, selectors.EVENT_READ)
        self.address = f"{process.host}:{self._server.getsockname()[1]}"
        self._directory = Directory(process, run_number, self.address)

        self._lock = threading.Lock()
        self._is_closed = False
        self._dialling: set[int] = set()
        #: The calls that have no wire yet, each with the rank at its other end once that is known.
        self._calls: dict[_Call, int | None] = {}
        self._threads: list[threading.Thread] = []
        self._listener: WireListener

    def start(self, listener: WireListener) -> None:
        self._listener = listener
        self._start_thread(self._keep_answering)

    def dial(self, rank: int, address: str | None) -> None:
        if self.is_dialling(rank):
            return
        if address is None:
            self._directory.ask_for(rank)
        listed = self._directory.addresses.get(rank)
        if addresses := self._process.addresses_of(rank, address or listed):
            self._dialling.add(rank)
            self._start_thread(self._dial, rank, addresses)

    def is_dialling(self, rank: int) -> bool:
        """A call from that agent counts too, or a busy host would open each link twice."""
        with self._lock:
            return rank in self._dialling or rank in self._calls.values()

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            calls, threads = list(self._calls), list(self._threads)
        for call in calls:
            call.hang_up()
        with contextlib.suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()
        self._directory.close()
        for thread in threads:  # one that came out of gloo during the exit would abort the process
            thread.join(1)
        with self._lock:
            self._selector.close()

    def _start_thread(self, work: Callable[..., None], *arguments: object) -> None:
        with self._lock:
            if not self._is_closed:
                thread = threading.Thread(target=work, args=arguments, daemon=True)
                thread.start()
                self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]

    def _keep_answering(self) -> None:
        self._server.setblocking(False)
        while not self._is_closed:
            with contextlib.suppress(OSError, ValueError):
                for key, _ in self._selector.select(timeout=0.5):
                    if key.fileobj is self._server:
                        self._accept()
                    else:
                        self._stop_watching(key.fileobj)
                        key.data.close()

    def _accept(self) -> None:
        connection, _ = self._server.accept()
        if len(self._calls) < _MOST_CALLS:
            self._start_thread(self._answer, connection)
        else:
            connection.close()

    def _stop_watching(self, connection: Any) -> None:
        with self._lock, contextlib.suppress(KeyError, ValueError):
            self._selector.unregister(connection)

    def _answer(self, connection: socket.socket) -> None:
        with contextlib.suppress(OSError), contextlib.closing(_Call(connection)) as call:
            if wire := self._open_wire(call, dialled=None):
                self._serve(wire, call)

    def _dial(self, rank: int, addresses: list[tuple[str, int]]) -> None:
        for address in addresses:
            try:
                call = _Call(socket.create_connection(address, _CONNECT_SECONDS))
            except OSError:
                continue
            with contextlib.closing(call):
                if wire := self._open_wire(call, dialled=rank):
                    self._dialling.discard(rank)
                    self._serve(wire, call)
                    return
        self._dialling.discard(rank)

    def _serve(self, wire: GlooWire | SocketWire, call: _Call) -> None:
        with self._lock:
            if self._is_closed:
                wire.close()
                return
            if isinstance(wire, GlooWire):  # the other kind reads its call, and sees it end
                self._selector.register(call.connection, selectors.EVENT_READ, wire)
        try:
            self._listener.opened(wire)
            for frame in wire.frames():
                self._listener.received(wire, frame)
        finally:
            self._listener.closed(wire)
            wire.close()
            self._stop_watching(call.connection)

    def _open_wire(self, call: _Call, dialled: int | None) -> GlooWire | SocketWire | None:
        """Make a wire over a call. Returns None if the other end is no agent of this run."""
        with self._lock:
            self._calls[call] = None
        try:
            peer = None if self._is_closed else self._handshake(call, dialled)
            if peer is None:
                return None
            with self._lock:
                self._calls[call] = peer
            if libuv.is_in_use():
                return SocketWire(call.connection, call.reader, peer)
            device = new_device(address=call.connection.getsockname()[0])
            timeout = timedelta(seconds=_STEP_SECONDS)
            return GlooWire(Pair(_CallStore(call), dialled is not None, device, timeout), peer)
        except (OSError, RuntimeError, *MALFORMED):
            return None
        finally:
            with self._lock:
                del self._calls[call]

    def _handshake(self, call: _Call, dialled: int | None) -> int | None:
        """Return the other end's rank, or None if the caller has reached the wrong agent."""
        rendezvous = os.environ.get("MASTER_PORT")
        if dialled is not None:
            call.say({"fedcons": rendezvous, "agent": dialled, "caller": self.rank})
            return dialled if call.hear() is True else None
        request = call.hear()
        caller = range(self.size).index(request["caller"])
        is_wanted = request == {"fedcons": rendezvous, "agent": self.rank, "caller": caller}
        call.say(is_wanted)
        return caller if is_wanted else None
