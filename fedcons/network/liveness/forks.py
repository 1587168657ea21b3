"""Closing this process's sockets in a forked child, such as a DataLoader's worker.

A child can outlive a parent that is killed. Its copies would keep the peers from seeing that, and
keep a port from the process that takes the parent's place. gRPC and torch do not show their
sockets, so the child knows theirs by their addresses.
"""

import contextlib
import os
import socket
import stat
import weakref

from fedcons.network import host

_sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()
_own_ports: set[int] = set()
_dialled: set[tuple[str, int]] = set()


def keep_from_children(own: socket.socket) -> None:
    """Have children close a socket that this package has made."""
    _sockets.add(own)


def keep_port_from_children(port: int) -> None:
    """Have children close the socket that listens at this port, and those that it has accepted."""
    _own_ports.add(port)


def keep_calls_from_children(place: str) -> None:
    """Have children close the connections to this host:port."""
    port = int(place.rpartition(":")[2])
    _dialled.update((address, port) for address in host.addresses_of(host.name_in(place)))


def _is_kept(descriptor: int) -> bool:
    if not stat.S_ISSOCK(os.fstat(descriptor).st_mode):
        return False
    found = socket.socket(fileno=descriptor)
    try:
        if found.family not in (socket.AF_INET, socket.AF_INET6):
            return False
        if found.getsockname()[1] in _own_ports:
            return True
        address, port = found.getpeername()[:2]
        return (host.unmapped(address), port) in _dialled
    finally:
        found.detach()


def _close_in_child() -> None:
    for inherited in list(_sockets):
        with contextlib.suppress(OSError):
            socket.close(inherited.detach())
    if not (_own_ports or _dialled):
        return
    descriptors = map(int, os.listdir("/dev/fd"))
    # Under a default timeout, wrapping a socket would make it non-blocking for the parent too.
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(None)
    with open(os.devnull) as nothing:
        for descriptor in descriptors:
            with contextlib.suppress(OSError):
                if _is_kept(descriptor):
                    # The number stays taken, or its owner could later close another file by it.
                    os.dup2(nothing.fileno(), descriptor, inheritable=False)
    socket.setdefaulttimeout(timeout)
    _own_ports.clear()
    _dialled.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)
