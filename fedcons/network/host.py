"""Fitting an agent to its machine: threads, scheduling and the network interface."""

import contextlib
import ipaddress
import os
import socket

import psutil


def cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def schedule_in_batches(agents_here: int) -> None:
    """Stop gloo's I/O threads from pre-empting busy agents. Call it before a group starts."""
    if agents_here > 1 and agents_here >= cores() and hasattr(os, "SCHED_BATCH"):
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def share_threads(agents_here: int) -> None:
    """Give this agent its share of the cores, or as many threads as OMP_NUM_THREADS says."""
    import threadpoolctl
    import torch

    asked = os.environ.get("OMP_NUM_THREADS", "")
    threads = max(1, int(asked) if asked.isdigit() else cores() // agents_here)
    os.environ["OMP_NUM_THREADS"] = str(threads)  # for libraries that load later
    torch.set_num_threads(threads)
    threadpoolctl.threadpool_limits(threads)


def address_towards(host: str) -> str | None:
    """Find this machine's address on the route to `host`. No packet is sent."""
    with contextlib.suppress(OSError):
        for family, kind, _, _, target in socket.getaddrinfo(host, 9, type=socket.SOCK_DGRAM):
            with contextlib.suppress(OSError), socket.socket(family, kind) as probe:
                probe.connect(target)
                return str(probe.getsockname()[0])
    return None


def name_in(place: str) -> str:
    """Return the name or address in a host:port, without the brackets of IPv6."""
    return place.rpartition(":")[0].strip("[]")


def is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True


def is_host_name(name: str) -> bool:
    """Say whether other hosts could resolve it to this one, even if it means loopback here."""
    return not is_address(name) and "localhost" not in name.lower()


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(unmapped(address)).is_loopback


def unmapped(address: str) -> str:
    """Return the IPv4 address that one such as ::ffff:127.0.0.1 stands for, and any other as is."""
    return str(getattr(ipaddress.ip_address(address), "ipv4_mapped", None) or address)


def addresses_of(host: str) -> list[str]:
    """Resolve a name or an address. One that is unknown or malformed has no addresses."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    return [unmapped(str(target[0])) for *_, target in found]


def loopback_address_of(host: str) -> str | None:
    """Find a loopback address that a name or an address resolves to. IPv4 is preferred."""
    addresses = filter(is_loopback, addresses_of(host))
    return min(addresses, key=lambda address: ":" in address, default=None)


def listen(address: str, port: int) -> socket.socket:
    """Listen at an IPv4 or IPv6 address. The empty address is every IPv4 interface."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    return socket.create_server((address, port), family=family)


def address_of(interface: str) -> str | None:
    """Find a network interface's IPv4 address."""
    entries = psutil.net_if_addrs().get(interface, []) if interface else []
    return next((str(entry.address) for entry in entries if entry.family == socket.AF_INET), None)


def interface_with(address: str) -> str | None:
    """Name the network interface that has this address."""
    wanted = "127.0.0.1" if is_loopback(address) else address
    for name, entries in psutil.net_if_addrs().items():
        if any(entry.address == wanted for entry in entries):
            return str(name)
    return None
