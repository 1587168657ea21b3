"""A wire on a plain TCP connection, for systems where gloo runs on libuv.

A `GlooWire` puts short messages into long buffers, and a run may close any number of wires. libuv
allows neither, as `libuv.py` explains.
"""

import contextlib
import socket
import struct
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

from fedcons.network.gloo.worker import Worker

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
        self._sender = Worker()

    def send(self, frame: bytes) -> None:
        if not self._is_closed:
            self._sender.submit(partial(self._write, frame))

    def _write(self, frame: bytes) -> None:
        with contextlib.suppress(OSError):  # if the connection has closed, `frames` shows it
            self._connection.sendall(_LENGTH.pack(len(frame)) + frame)

    def frames(self) -> Iterator[bytes]:
        """Yield each frame as it comes, until the wire closes."""
        with contextlib.suppress(OSError, EOFError):
            while True:
                (length,) = _LENGTH.unpack(self._read(_LENGTH.size))
                yield self._read(length)

    def _read(self, length: int) -> bytes:
        pieces = []
        while length > 0:
            piece = self._reader.read(min(length, _LONGEST_PIECE))
            if not piece:
                raise EOFError
            pieces.append(piece)
            length -= len(piece)
        return b"".join(pieces)

    def close(self) -> None:
        self._is_closed = True
        with contextlib.suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)  # which wakes both threads
        self._sender.close()
