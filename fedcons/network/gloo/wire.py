"""Frames over gloo: a link's heartbeats, and all that passes in a run with `min_agents`."""

import contextlib
import mmap
import struct
import threading
from collections import deque
from collections.abc import Callable, Iterator
from datetime import timedelta

import numpy as np
import torch
import torch.distributed as dist

from fedcons.network.gloo.pairs import FOREVER, Pair
from fedcons.network.transport import FRAME_BYTES

_TAG = 1
#: A message starts with how many its sender has received, its length, and whether it ends a frame.
_HEADER = struct.Struct("<QI?3x")
_LONGEST_BODY = FRAME_BYTES + 64
#: So many receives are always posted, since gloo sends a message only once it has been asked for.
_WINDOW = 16


class GlooWire:
    """A `Wire` on one gloo pair.

    gloo lets a short message into a long buffer, so no message needs its size announced. A send is
    never waited for, since gloo would not wake the waiter if the peer died. It is kept until the
    peer has counted it.
    """

    def __init__(self, pair: Pair, peer_rank: int, fixed_size: int = 0) -> None:
        """With `fixed_size`, messages are padded to it and asked for singly, which suits libuv."""
        self.peer_rank = peer_rank
        self._pair: Pair | None = pair
        self._fixed_size = fixed_size
        self._longest_body = fixed_size or _LONGEST_BODY
        self._lock = threading.Lock()
        self._sent = self._received = 0
        self._unacknowledged: deque[dist.Work] = deque()

    def send(self, frame: bytes) -> None:
        # If the pair has closed, `frames` shows it.
        with self._lock, contextlib.suppress(RuntimeError):
            for start in range(0, len(frame), self._longest_body):
                if self._pair is None:
                    return
                body = memoryview(frame)[start : start + self._longest_body]
                is_last = start + len(body) == len(frame)
                message = bytearray(_HEADER.pack(self._received, len(body), is_last))
                message += body
                message += bytes(max(0, self._fixed_size - len(body)))
                tensor = torch.frombuffer(message, dtype=torch.uint8)
                self._unacknowledged.append(self._pair.send(tensor, _TAG))
                self._sent += 1

    def frames(self, patience: Callable[[], timedelta] = lambda: FOREVER) -> Iterator[bytes]:
        """Yield each frame as it comes, until the wire closes or is silent for `patience()`."""
        pair = self._pair
        if pair is not None:
            with contextlib.suppress(RuntimeError):
                yield from self._receive(pair, patience)

    def _receive(self, pair: Pair, patience: Callable[[], timedelta]) -> Iterator[bytes]:
        window, size = 1 if self._fixed_size else _WINDOW, _HEADER.size + self._longest_body
        # Unlike the allocator's memory, a mapping goes back to the system when the wire closes.
        memory = mmap.mmap(-1, window * size, access=mmap.ACCESS_COPY)
        buffers = np.frombuffer(memory, np.uint8).reshape(window, size)
        posted = deque((row, pair.receive(torch.from_numpy(row), _TAG)) for row in buffers)
        parts: list[bytes] = []
        while posted:
            row, receive = posted.popleft()
            receive.wait(patience())
            acknowledged, length, is_last = _HEADER.unpack_from(row.data)
            parts.append(row[_HEADER.size : _HEADER.size + length].tobytes())
            with self._lock:
                self._received += 1
                while len(self._unacknowledged) > max(0, self._sent - acknowledged):
                    self._unacknowledged.popleft()
            if is_last:
                yield b"".join(parts)
                parts = []
            with contextlib.suppress(RuntimeError):  # what has come already must still be read
                posted.append((row, pair.receive(torch.from_numpy(row), _TAG)))

    def close(self) -> None:
        with self._lock:
            pair, self._pair = self._pair, None
            if pair is not None:
                pair.close()
            self._unacknowledged.clear()
