"""How launched processes find each other and start gloo. No data passes through here."""

import contextlib
import hashlib
import json
import logging
import os
import secrets
import socket
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from datetime import timedelta
from functools import partial
from typing import Any

import torch.distributed as dist
from torch.distributed import distributed_c10d

from fedcons.errors import AgentLostError, InputError
from fedcons.network import host
from fedcons.network.gloo.store import HOW_TO_SPAN_HOSTS, serve_on_loopback
from fedcons.network.launcher import Launch, Master, current_launch
from fedcons.network.liveness.calls import current_call

GROUP_TIMEOUT = timedelta(minutes=30)
#: Seconds that agents wait for each other to create an optimizer.
PATIENCE = GROUP_TIMEOUT.total_seconds()
#: An agent says what it is waiting for after so many of them.
_SILENT_WAIT = 60.0
_PROBE_SECONDS = 5.0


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


def poll_for_agents(have_all_come: Callable[[], bool], seconds: float) -> bool:
    """As `poll`, with a hint if that takes long."""
    if poll(have_all_come, min(seconds, _SILENT_WAIT)):
        return True
    if seconds > _SILENT_WAIT and current_call():
        logging.getLogger("fedcons").warning(
            "this agent still waits for the others, in %s. Every agent must make each fedcons "
            "optimizer, in the same order",
            current_call(),
        )
    return poll(have_all_come, seconds - _SILENT_WAIT)


def default_group() -> dist.ProcessGroup | None:
    """Return torch's default process group. If a launcher started this process, start the group."""
    if not dist.is_initialized():
        launch = current_launch()
        if launch is not None:
            RollCall(launch, None, PATIENCE).start(launch.rank)
    return dist.group.WORLD


def default_store() -> dist.Store:
    """Return the default group's store. Older versions of torch have no public way to it."""
    return distributed_c10d._get_default_store()  # noqa: SLF001


def rendezvous_store(master: Master, rank: int, patience: float) -> dist.Store:
    """Connect to the launcher's store. Rank 0 hosts it, unless torchrun does."""
    hosts_it = rank == 0 and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True"
    loopback = master.loopback_address()
    port = serve_on_loopback(master, loopback).port if hosts_it and loopback else master.port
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
    if rank != 0 and not poll(answers, min(patience, _SILENT_WAIT)):
        fault = (
            f"{place} does not answer. Start agent 0 there. If its host resolves {master.name} to "
            f"loopback, then {HOW_TO_SPAN_HOSTS}"
        )
        if patience > _SILENT_WAIT:
            logging.getLogger("fedcons").warning("this agent still waits, since %s", fault)
        if not poll(answers, patience - _SILENT_WAIT):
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


class RollCall:
    """Every launched process's greeting, by rank, gathered in the launcher's store.

    After a restart the store still holds the last attempt's keys, and hosts may count restarts
    differently. So each greeting carries a fresh random number, and the roll stands only once
    every process has found its own number in it.
    """

    def __init__(self, launch: Launch, greeting: object, patience: float) -> None:
        """Wait up to `patience` seconds for all the other processes."""
        self._launch = launch
        master = Master.of_this_process()
        if master is None:
            raise InputError("MASTER_ADDR and MASTER_PORT must name the rendezvous")
        loopback = master.loopback_address()
        address = loopback or host.address_towards(master.name)
        self._own = _Entry(secrets.token_hex(8), address, greeting)
        self._roll: list[_Entry] = []
        #: A name for this attempt, which all its processes share.
        self.session = ""
        with store_errors():
            self._store = dist.PrefixStore("fedcons", _reach_store(master, launch.rank, patience))
            self._store.set(f"hello/{launch.rank}", json.dumps(asdict(self._own)))
            if not poll_for_agents(self._roll_stands, patience):
                absent = next((r for r in range(launch.size) if not self._has_answered(r)), 0)
                fault = f"agent {absent} did not reach the rendezvous within {patience:g} s"
                fault += "; start every agent, or raise timeout"
                if loopback:
                    fault += f". {master.name} is loopback here, so {HOW_TO_SPAN_HOSTS}"
                raise AgentLostError(fault, absent)
            readers = f"{self.session}/seen"
            self._store.add(readers, 1)
            if launch.rank == 0:  # it may host the store, so it must not leave first
                poll(lambda: self._store.add(readers, 0) == launch.size, 5)
        self.greetings = [entry.greeting for entry in self._roll]

    def _read(self, key: str) -> str:
        return self._store.get(key).decode() if self._store.check([key]) else ""

    def _has_answered(self, rank: int) -> bool:
        if self.session:
            return self._read(f"present/{rank}") == self.session
        return bool(self._read(f"hello/{rank}"))

    def _roll_stands(self) -> bool:
        """Take one turn of the roll call.

        Rank 0 publishes the entries that are in the store. A process that finds its own among them
        confirms that roll, and when all have, rank 0 says go.
        """
        rank, ranks = self._launch.rank, range(self._launch.size)
        hellos = [f"hello/{other}" for other in ranks]
        if rank == 0 and self._store.check(hellos):
            entries = [json.loads(text) for text in self._store.multi_get(hellos)]
            self._store.set("roll", json.dumps(entries))

        text = self._read("roll")
        self._roll = [_Entry(**entry) for entry in json.loads(text or "[]")]
        if not any(entry.nonce == self._own.nonce for entry in self._roll):
            return False
        self.session = hashlib.sha256(text.encode()).hexdigest()[:16]
        self._store.set(f"present/{rank}", self.session)

        if rank == 0 and all(self._has_answered(other) for other in ranks):
            self._store.set("go", self.session)
        return self._read("go") == self.session

    def start(self, agent: int) -> None:
        """Start the default process group, with this process as rank `agent`."""
        interface = self._interface()
        if interface and not os.environ.get("GLOO_SOCKET_IFNAME"):
            os.environ["GLOO_SOCKET_IFNAME"] = interface
        host.schedule_in_batches(self._launch.local_size)
        with store_errors():
            store = dist.PrefixStore(self.session, self._store)
            _start_default_group(store, agent, self._launch.size)

    def _interface(self) -> str | None:
        """Find the network interface at which the other hosts can reach this one."""
        address = self._own.address
        remote = [e.address for e in self._roll if e.address and not host.is_loopback(e.address)]
        if remote and (address is None or host.is_loopback(address)):
            # The rendezvous host often knows its own name only as 127.0.1.1.
            address = host.address_towards(remote[0])
        return host.interface_with(address) if address else None
