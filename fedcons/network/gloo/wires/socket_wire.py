"""A wire on a plain TCP connection, for systems where gloo runs on libuv.

A `GlooWire` puts short messages into long buffers, and a run may close any number of wires. libuv
allows neither, as `libuv.py` explains.
"""

import contextlib
import socket
import struct
import threading
from queue import SimpleQueue
from typing import BinaryIO

from fedcons.network.membership.wires import WireListener

_LENGTH = struct.Struct("<Q")
#: A frame is read in pieces, so that a wrong length cannot claim memory for bytes that never come.
_LONGEST_PIECE = 2**20


class SocketWire:
    """A `Wire` on a dialler's own TCP connection. Each frame follows its length."""

    def __init__(self, connection: socket.socket, reader: BinaryIO, peer_rank: int) -> None:
        """`reader` reads the connection, and may already hold the start of a frame."""
        connection.settimeout(None)  # the mesh decides how long a silence may last
        self.peer_rank = peer_rank
        self._connection = connection
        self._reader = reader
        self._is_closed = False
        #: None ends the thread that sends them.
        self._frames: SimpleQueue[bytes | None] = SimpleQueue()

    def send(self, frame: bytes) -> None:
        if not self._is_closed:
            self._frames.put(frame)

    def serve(self, listener: WireListener) -> None:
        """Report the wire and each of its frames, and return when it has closed."""
        sender = threading.Thread(target=self._keep_sending, daemon=True)
        sender.start()
        listener.opened(self)
        with contextlib.suppress(OSError, EOFError):
            while True:
                (length,) = _LENGTH.unpack(self._read(_LENGTH.size))
                listener.received(self, self._read(length))
        listener.closed(self)
        self.close()
        sender.join()

    def _read(self, length: int) -> bytes:
        pieces = []
        while length > 0:
            piece = self._reader.read(min(length, _LONGEST_PIECE))
            if not piece:
                raise EOFError
            pieces.append(piece)
            length -= len(piece)
        return b"".join(pieces)

    def _keep_sending(self) -> None:
        # If the connection has closed, `serve` reports it.
        with contextlib.suppress(OSError):
            for frame in iter(self._frames.get, None):
                self._connection.sendall(_LENGTH.pack(len(frame)) + frame)

    def close(self) -> None:
        self._is_closed = True
        self._frames.put(None)
        with contextlib.suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)  # which wakes both threads
