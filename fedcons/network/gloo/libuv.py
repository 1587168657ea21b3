"""Waits that can be ended on gloo's libuv transport, which is the one on macOS and Windows.

It differs from the TCP transport of Linux in these ways, by its source:

- Neither a timeout nor the peer's end wakes a thread that waits, or makes a later call fail.
- A timeout closes nothing, and the same transfer can be waited for again.
- Freeing an unfinished transfer aborts the process if the peer then takes it up, and never returns
  if gloo is in the middle of it.
- A message must fill its buffer exactly.
"""

import ctypes
import math
import os
import sys
import threading
import time
import weakref
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

#: A wait looks this often whether its group has been closed. A message still ends it at once.
_SLICE = timedelta(seconds=0.1)


def is_in_use() -> bool:
    """Say whether gloo runs on libuv in this process, by the rule with which torch chooses."""
    named = os.environ.get("GLOO_DEVICE_TRANSPORT")
    return named == "UV" if named else sys.platform in ("darwin", "win32")


class PolledWork:
    """A send or a receive of a `PolledGroup`."""

    def __init__(self, work: dist.Work, closed: threading.Event) -> None:
        self._work = work
        self._closed = closed
        self._is_finished = False

    def wait(self, timeout: timedelta) -> None:
        """Wait for it. As on Linux, raise `RuntimeError` on a timeout or if the group closes."""
        try:
            # Slices are counted, so that time for which this process stood still is no timeout.
            for _ in range(math.ceil(timeout / _SLICE)):
                if self._wait_for_one_slice():
                    self._is_finished = True
                    return
                if self._closed.is_set():
                    raise RuntimeError("the connection has been closed")
            raise RuntimeError("the wait has timed out")
        finally:
            self.keep_if_unfinished()  # the caller lets go of a transfer that has failed

    def _wait_for_one_slice(self) -> bool:
        started = time.monotonic()
        try:
            self._work.wait(_SLICE)
        except RuntimeError:
            # A timeout has no type of its own, but an error that comes early cannot be one.
            if time.monotonic() - started < _SLICE.total_seconds() / 2:
                raise
            return False
        return True

    def keep_if_unfinished(self) -> None:
        """Keep gloo's part from ever being freed, even as the interpreter shuts down."""
        if not self._is_finished:
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._work))


class PolledGroup:
    """A process group on libuv, with a `close` that ends its waits as closing does on Linux.

    The connection itself stays open until the process ends, so the peer is told nothing.
    """

    def __init__(self, group: Any) -> None:
        self._group = group
        self._closed = threading.Event()
        self._lock = threading.Lock()
        self._works: weakref.WeakSet[PolledWork] = weakref.WeakSet()

    def send(self, tensors: list[torch.Tensor], peer: int, tag: int) -> PolledWork:
        return self._post(lambda: self._group.send(tensors, peer, tag))

    def recv(self, tensors: list[torch.Tensor], peer: int, tag: int) -> PolledWork:
        return self._post(lambda: self._group.recv(tensors, peer, tag))

    def _post(self, start: Callable[[], dist.Work]) -> PolledWork:
        with self._lock:
            if self._closed.is_set():
                raise RuntimeError("the connection has been closed")
            work = PolledWork(start(), self._closed)
            self._works.add(work)
            return work

    def close(self) -> None:
        with self._lock:
            for work in self._works:
                work.keep_if_unfinished()
            self._works.clear()
            self._closed.set()
