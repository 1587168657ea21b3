"""How launched processes find each other and start gloo. No data passes through here."""

import contextlib
import json
import logging
import os
import secrets
import socket
import sys
import time
import weakref
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from datetime import timedelta
from functools import partial
from typing import Any

import torch.distributed as dist
from torch.distributed import distributed_c10d

from fedcons.errors import AgentLostError, InputError
from fedcons.network import host
from fedcons.network.agreement import digest
from fedcons.network.gloo.store import HOW_TO_SPAN_HOSTS, serve_on_loopback
from fedcons.network.launcher import Launch, Master, current_launch
from fedcons.network.liveness import forks
from fedcons.network.liveness.calls import current_call
from fedcons.network.transport import Failure

GROUP_TIMEOUT = timedelta(minutes=30)
#: Seconds that agents wait for each other to create an optimizer.
PATIENCE = GROUP_TIMEOUT.total_seconds()
#: An agent says what it is waiting for after so many of them.
_SILENT_WAIT = 60.0
_PROBE_SECONDS = 5.0


@dataclass(frozen=True)
class Attempt:
    """One start of a run's processes. A launcher's store may outlive many."""

    #: Keeps its keys in the default store apart from those of earlier attempts.
    name: str = ""
    #: Where this process's links are to listen, if the group's start has not settled that.
    address: str | None = None


_attempts: weakref.WeakKeyDictionary[Any, Attempt] = weakref.WeakKeyDictionary()


@contextlib.contextmanager
def store_errors() -> Iterator[None]:
    """Turn an error of the rendezvous store into an `AgentLostError` that names its host."""
    try:
        yield
    except dist.DistError as error:
        place = f"{os.environ.get('MASTER_ADDR')}:{os.environ.get('MASTER_PORT')}"
        reason = str(error).splitlines()[0]
        raise AgentLostError(f"the rendezvous at {place} was lost: {reason}") from None


def poll(is_ready: Callable[[], bool], seconds: float) -> bool:
    """Ask again, less and less often, for so long at most. Returns the last answer."""
    deadline = time.monotonic() + seconds
    pause = 0.001
    while not is_ready():
        if time.monotonic() > deadline:
            return False
        time.sleep(pause)
        pause = min(1.5 * pause, 0.1)
    return True


def poll_for_agents(have_all_come: Callable[[], bool], seconds: float, hint: str = "") -> bool:
    """As `poll`, but if that takes long, log `hint`, or else the user's call that is waiting."""
    if poll(have_all_come, min(seconds, _SILENT_WAIT)):
        return True
    if current_call() and not hint:
        hint = (
            f"this agent still waits for the others, in {current_call()}. Every agent must make "
            "each fedcons optimizer, in the same order"
        )
    if hint and seconds > _SILENT_WAIT:
        logging.getLogger("fedcons").warning(hint)
    return poll(have_all_come, seconds - _SILENT_WAIT)


def default_group() -> dist.ProcessGroup | None:
    """Return torch's default process group. If a launcher started this process, start the group."""
    if not dist.is_initialized():
        launch = current_launch()
        if launch is not None:
            RollCall(launch, None, PATIENCE).start(launch.rank)
    return dist.group.WORLD


def has_default_group() -> bool:
    return bool(dist.is_initialized())


def default_store() -> dist.Store:
    """Return the default group's store. Older versions of torch have no public way to it."""
    return distributed_c10d._get_default_store()  # noqa: SLF001


def _is_store_torchruns() -> bool:
    return os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"


def rendezvous_store(master: Master, rank: int, patience: float) -> dist.Store:
    """Connect to the launcher's store. Rank 0 hosts it, unless torchrun does."""
    hosts_it = rank == 0 and not _is_store_torchruns()
    loopback = master.loopback_address()
    port = serve_on_loopback(master, loopback).port if hosts_it and loopback else master.port
    if hosts_it:
        forks.keep_port_from_children(port)
    return dist.TCPStore(
        loopback or master.name,
        port,
        is_master=hosts_it and not loopback,
        timeout=timedelta(seconds=patience),
        wait_for_workers=False,
        multi_tenant=True,
    )


def store_answers(address: str, port: int) -> bool:
    """Say whether a store's port is open. torch would try for long, and fill the terminal."""
    try:
        socket.create_connection((address, port), _PROBE_SECONDS).close()
    except OSError:
        return False
    return True


def _reach_store(master: Master, rank: int, patience: float) -> dist.Store:
    """As `rendezvous_store`, but it waits for agent 0, and says what to do if that is in vain."""
    place = f"the rendezvous at {master.name}:{master.port}"
    answers = partial(store_answers, master.loopback_address() or master.name, master.port)
    fault = (
        f"{place} does not answer. Start agent 0 there. If its host resolves {master.name} to "
        f"loopback, then {HOW_TO_SPAN_HOSTS}"
    )
    hint = f"this agent still waits, since {fault}"
    if rank != 0 and not poll_for_agents(answers, patience, hint):
        raise AgentLostError(fault, 0)
    try:
        return rendezvous_store(master, rank, patience)
    except OSError as error:
        raise AgentLostError(f"{place} could not be opened: {error.strerror}") from None


def start_local_group(folder: str, rank: int, size: int) -> None:
    """Start it for agents on one machine, which meet in a private folder and use only loopback."""
    os.environ["GLOO_SOCKET_IFNAME"] = host.interface_with("127.0.0.1") or "lo"
    _start_default_group(dist.FileStore(os.path.join(folder, "store"), size), rank, size)


def _start_default_group(store: dist.Store, rank: int, size: int) -> None:
    """Start a group that connects only the pairs that talk, so that firewalls may block the rest.

    Only gloo's TCP transport can. The others, such as that of macOS and Windows, would refuse.
    """
    before = os.environ.get("TORCH_GLOO_LAZY_INIT")
    transport = os.environ.get("GLOO_DEVICE_TRANSPORT", sys.platform.upper())
    os.environ["TORCH_GLOO_LAZY_INIT"] = "1" if transport in ("LINUX", "TCP") else "0"
    try:
        dist.init_process_group(
            "gloo", timeout=GROUP_TIMEOUT, world_size=size, rank=rank, store=store
        )
        _attempts[dist.group.WORLD] = Attempt()  # its store is new, or has a new prefix
    finally:
        if before is None:
            del os.environ["TORCH_GLOO_LAZY_INIT"]
        else:
            os.environ["TORCH_GLOO_LAZY_INIT"] = before


@dataclass(frozen=True)
class _Entry:
    """One process's line in the roll."""

    nonce: str
    #: Its host's address on the route to the rendezvous, if there is one.
    address: str | None
    greeting: Any


class _Roll:
    """Every process's entry, by rank, gathered in a store.

    After a restart the store still holds the last attempt's keys, and hosts may count restarts
    differently. So each entry carries a fresh random number, and the roll stands only once
    every process has found its own number in it.
    """

    def __init__(
        self, store: dist.Store, rank: int, size: int, address: str | None, greeting: object = None
    ) -> None:
        self._store = store
        self._rank, self._size = rank, size
        self._own = _Entry(secrets.token_hex(8), address, greeting)
        self.entries: list[_Entry] = []
        #: A name for this attempt, which all its processes share.
        self.session = ""

    def call(self, patience: float) -> int | None:
        """Wait up to `patience` seconds for all the others. Returns one that is absent, if any."""
        self._store.set(f"hello/{self._rank}", json.dumps(asdict(self._own)))
        if not poll_for_agents(self._stands, patience):
            return next((rank for rank in range(self._size) if not self._has_answered(rank)), 0)
        readers = f"{self.session}/seen"
        self._store.add(readers, 1)
        if self._rank == 0:  # it may host the store, so it must not leave first
            poll(lambda: self._store.add(readers, 0) == self._size, 5)
        return None

    def _read(self, key: str) -> str:
        return self._store.get(key).decode() if self._store.check([key]) else ""

    def _has_answered(self, rank: int) -> bool:
        if self.session:
            return self._read(f"present/{rank}") == self.session
        return bool(self._read(f"hello/{rank}"))

    def _stands(self) -> bool:
        """Take one turn of the roll call.

        Rank 0 publishes the entries that are in the store. A process that finds its own among them
        confirms that roll, and when all have, rank 0 says go.
        """
        rank, ranks = self._rank, range(self._size)
        hellos = [f"hello/{other}" for other in ranks]
        if rank == 0 and self._store.check(hellos):
            entries = [json.loads(text) for text in self._store.multi_get(hellos)]
            self._store.set("roll", json.dumps(entries))

        text = self._read("roll")
        self.entries = [_Entry(**entry) for entry in json.loads(text or "[]")]
        if not any(entry.nonce == self._own.nonce for entry in self.entries):
            return False
        self.session = digest(text)
        self._store.set(f"present/{rank}", self.session)

        if rank == 0 and all(self._has_answered(other) for other in ranks):
            self._store.set("go", self.session)
        return self._read("go") == self.session

    def own_address(self) -> str | None:
        """Find the address at which the other hosts can reach this one."""
        address = self._own.address
        remote = [e.address for e in self.entries if e.address and not host.is_loopback(e.address)]
        if remote and (address is None or host.is_loopback(address)):
            # The rendezvous host often knows its own name only as 127.0.1.1.
            return host.address_towards(remote[0])
        return address


class RollCall:
    """The meeting of launched processes that have no process group yet, with their greetings."""

    def __init__(self, launch: Launch, greeting: object, patience: float) -> None:
        """Wait up to `patience` seconds for all the other processes."""
        self._launch = launch
        master = Master.of_this_process()
        if master is None:
            raise InputError("MASTER_ADDR and MASTER_PORT must name the rendezvous")
        loopback = master.loopback_address()
        address = loopback or host.address_towards(master.name)
        with store_errors():
            self._store = dist.PrefixStore("fedcons", _reach_store(master, launch.rank, patience))
            self._roll = _Roll(self._store, launch.rank, launch.size, address, greeting)
            absent = self._roll.call(patience)
        if absent is not None:
            fault = f"agent {absent} did not reach the rendezvous within {patience:g} s"
            fault += "; start every agent, or raise timeout"
            if loopback:
                fault += f". {master.name} is loopback here, so {HOW_TO_SPAN_HOSTS}"
            raise AgentLostError(fault, absent)
        #: A name for this attempt, which all its processes share.
        self.session = self._roll.session
        self.greetings = [entry.greeting for entry in self._roll.entries]

    def start(self, agent: int) -> None:
        """Start the default process group, with this process as rank `agent`."""
        address = self._roll.own_address()
        interface = host.interface_with(address) if address else None
        if interface and not os.environ.get("GLOO_SOCKET_IFNAME"):
            os.environ["GLOO_SOCKET_IFNAME"] = interface
        host.schedule_in_batches(self._launch.local_size)
        with store_errors():
            store = dist.PrefixStore(self.session, self._store)
            _start_default_group(store, agent, self._launch.size)


def attempt_of(group: dist.ProcessGroup, patience: float) -> Attempt:
    """Return the default group's attempt. In a group that the user started, first call the roll."""
    if group not in _attempts:
        store = dist.PrefixStore("fedcons", default_store())
        roll = _Roll(store, group.rank(), group.size(), _address_towards_store())
        with store_errors():
            absent = roll.call(patience)
            if absent is not None:
                raise Failure.lost(absent, "it never joined the others").error()
            _withdraw_gloo_address(group.rank())
        _attempts[group] = Attempt(roll.session, roll.own_address())
    return _attempts[group]


def _address_towards_store() -> str | None:
    """Find this host's address on the route to the default store, or else to MASTER_ADDR."""
    store = default_store()
    while isinstance(store, dist.PrefixStore):
        store = store.underlying_store
    name = store.host if isinstance(store, dist.TCPStore) else os.environ.get("MASTER_ADDR")
    if not name:
        return None
    return host.loopback_address_of(name) or host.address_towards(name)


def _withdraw_gloo_address(rank: int) -> None:
    """Take the address of the user's own gloo group out of the store, once all have connected.

    torchrun keeps its store over a restart, and the next `init_process_group` would dial this
    process. gloo has a key for each of its interfaces, and reads them late only if it is lazy.
    """
    is_lazy = os.environ.get("TORCH_GLOO_LAZY_INIT", "0") != "0"
    if _is_store_torchruns() and not is_lazy:
        store, interface = default_store(), 0
        while store.check([key := f"cpu//{interface}/{rank}"]):
            store.delete_key(key)
            interface += 1
