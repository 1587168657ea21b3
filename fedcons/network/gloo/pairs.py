"""Process groups of two members, which are what a gloo link is made of.

A timeout closes every connection of its group, and is the only way to wake a thread that waits on
one. With a group for each link, that touches no other link. On macOS even a timeout wakes
nobody, so there the waits are polled: see `libuv.py`.
"""

import contextlib
import os
import threading
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from fedcons.network.gloo import libuv
from fedcons.network.gloo.rendezvous import GROUP_TIMEOUT, poll
from fedcons.network.launcher import Master

#: gloo's waits need some timeout, and this one never comes.
FOREVER = timedelta(days=365)
_HANDSHAKE_TAG = 0
_UNUSED_TAG = 2


def named_interface() -> str:
    """Return the first interface that GLOO_SOCKET_IFNAME names, or an empty string."""
    return os.environ.get("GLOO_SOCKET_IFNAME", "").partition(",")[0]


def new_device(address: str | None = None) -> Any:
    """Make a gloo device: one listening port and one I/O thread, which many pairs can share.

    It listens on the interface that GLOO_SOCKET_IFNAME names, or else at any given address, or
    else on loopback if the run is there.
    """
    interface = named_interface()
    if interface:
        return dist.ProcessGroupGloo.create_device(interface=interface)
    if not address and (master := Master.of_this_process()):
        address = master.loopback_address()
    if address:
        return dist.ProcessGroupGloo.create_device(hostname=address)
    return dist.ProcessGroupGloo.create_default_device()


def _options(device: Any, timeout: timedelta) -> Any:
    """Make a group's options. torch has no public way to share a device, or to spare threads."""
    options = dist.ProcessGroupGloo._Options()  # type: ignore[attr-defined]  # noqa: SLF001
    options._devices = [device]  # noqa: SLF001
    options._threads = 0  # noqa: SLF001 (they serve only the collectives)
    options._timeout = timeout  # noqa: SLF001
    return options


def _empty_message() -> torch.Tensor:
    return torch.zeros(1, device="cpu")


class PollingStore(dist.Store):
    """The store in which a pair's two ends find each other's addresses.

    A store's own `wait` locks it for the whole process, and cannot be given up. This one polls, so
    that all of an agent's links can be opened at once.
    """

    def __init__(self, store: dist.Store, cancelled: threading.Event) -> None:
        super().__init__()
        self._store = store
        self._cancelled = cancelled

    def set(self, key: str, value: Any) -> None:
        self._store.set(key, value)

    def get(self, key: str) -> bytes:
        self.wait([key])
        return self._store.get(key)

    def wait(self, keys: list[str], timeout: timedelta | None = None) -> None:
        def is_over() -> bool:
            return self._cancelled.is_set() or self._store.check(keys)

        if not poll(is_over, GROUP_TIMEOUT.total_seconds()) or self._cancelled.is_set():
            raise RuntimeError("the other end of the link did not come")


class Pair:
    """A gloo connection between this agent and one peer."""

    def __init__(
        self, store: dist.Store, is_lower: bool, device: Any, timeout: timedelta = GROUP_TIMEOUT
    ) -> None:
        """Connect to the peer that uses the same keys in `store`. It may block past `timeout`.

        `is_lower` is true at one end, and false at the other.
        """
        own, self._other = (0, 1) if is_lower else (1, 0)
        self._store = store  # gloo does not keep it alive
        self._group: Any = dist.ProcessGroupGloo(self._store, own, 2, _options(device, timeout))
        # gloo can be set to connect only at the first message, so send one.
        receive = self.receive(_empty_message(), _HANDSHAKE_TAG)
        self.send(_empty_message(), _HANDSHAKE_TAG).wait()
        receive.wait()
        #: Whether a receive fails when the other end closes or dies.
        self.sees_peer_close = not libuv.is_in_use()
        if not self.sees_peer_close:
            self._group = libuv.PolledGroup(self._group)

    def send(self, tensor: torch.Tensor, tag: int) -> dist.Work:
        return self._group.send([tensor], self._other, tag)

    def receive(self, tensor: torch.Tensor, tag: int) -> dist.Work:
        return self._group.recv([tensor], self._other, tag)

    def close(self) -> None:
        """Close it, and wake every thread that receives on it."""
        if isinstance(self._group, libuv.PolledGroup):
            self._group.close()
            return
        with contextlib.suppress(RuntimeError):  # a receive that times out does both
            self.receive(_empty_message(), _UNUSED_TAG).wait(timedelta(milliseconds=1))
