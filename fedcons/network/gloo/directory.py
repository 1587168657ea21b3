"""Where the agents' doors are. The launcher's store tells a new process, while its host lives."""

import os
import socket
import threading
from dataclasses import dataclass
from queue import SimpleQueue

import torch.distributed as dist

from fedcons.network import host
from fedcons.network.gloo.pairs import named_interface
from fedcons.network.gloo.rendezvous import default_store, rendezvous_store
from fedcons.network.launcher import current_launch

#: The doors' usual ports are below those that systems hand out, so they stay free over a restart.
_FIRST_PORT, _PORTS, _PORTS_OF_A_RUN = 10_000, 10_000, 64
_STORE_SECONDS = 5.0


@dataclass(frozen=True)
class Place:
    """This process's rank, and what it knows of where the others are before it has met any."""

    rank: int
    size: int
    #: The address at which the others can reach this host.
    host: str
    #: The rendezvous, if a launcher has named one.
    master: tuple[str, int] | None

    @classmethod
    def of_this_process(cls) -> "Place | None":
        """Returns None for a process that is alone. It starts no process group."""
        if dist.is_initialized():
            rank, size = dist.get_rank(), dist.get_world_size()
        elif launch := current_launch():
            rank, size = launch.rank, launch.size
            host.schedule_in_batches(launch.local_size)
        else:
            return None
        name, port = os.environ.get("MASTER_ADDR"), os.environ.get("MASTER_PORT", "")
        interface = named_interface()
        own = host.address_of(interface) or host.address_towards(name or socket.gethostname())
        master = (name, int(port)) if name and port.isdigit() else None
        return cls(rank, size, own or "127.0.0.1", master) if size > 1 else None

    def usual_port(self, rank: int) -> int:
        """An agent that starts again takes the same port, where the others keep dialling it."""
        if self.master is None:
            return 0
        return _FIRST_PORT + (_PORTS_OF_A_RUN * self.master[1] + rank) % _PORTS

    def open_door(self) -> socket.socket:
        """Listen at the usual port, or at any other if that is taken."""
        address = self.host
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        is_on_one_host = self.master is None or self.master[0] in ("localhost", address)
        if host.is_loopback(address) and not is_on_one_host:
            address = ""  # the rendezvous host often knows its own name only as 127.0.1.1
        try:
            return socket.create_server((address, self.usual_port(self.rank)), family=family)
        except OSError:
            return socket.create_server((address, 0), family=family)

    def doors_of(self, rank: int, address: str | None) -> list[tuple[str, int]]:
        """List where to dial an agent, given any address that it has been known at."""
        name, _, port = (address or "").rpartition(":")
        ports = [int(port) % 2**16 if port.isdecimal() else 0, self.usual_port(rank)]
        if self.master and name.startswith("127.") and not host.is_loopback(self.host):
            name = self.master[0]
        if self.master and not name and (rank == 0 or self._is_rendezvous_host()):
            name = self.master[0]
        return [(name, port) for port in dict.fromkeys(ports) if name and port]

    def _is_rendezvous_host(self) -> bool:
        return self.master is not None and (
            host.is_loopback(self.host) or self.host == self.master[0]
        )


class Directory:
    """Lists this agent's door in the launcher's store, and looks the others' up there.

    A store whose host is frozen blocks past its timeout, so one thread does all the asking.
    """

    def __init__(self, place: Place, run_number: int, address: str) -> None:
        #: What has been found so far, by rank.
        self.addresses: dict[int, str] = {}
        self._place = place
        self._prefix = f"fedcons-doors/{run_number}"
        self._address = address
        self._asked: set[int] = set()
        #: None ends the thread.
        self._questions: SimpleQueue[int | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()
        self.ask_for(place.rank)

    def ask_for(self, rank: int) -> None:
        """Look an agent up, unless it has been found. One that moves dials the others itself."""
        if rank not in self.addresses and rank not in self._asked:
            self._asked.add(rank)
            self._questions.put(rank)

    def close(self) -> None:
        self._questions.put(None)
        self._thread.join(1)

    def _work(self) -> None:
        store = None
        while (rank := self._questions.get()) is not None:
            try:
                self._probe_store()
                store = store or self._open_store()
                if store.check([str(rank)]):
                    self.addresses[rank] = store.get(str(rank)).decode(errors="replace")
            except (OSError, RuntimeError):
                store = None
            self._asked.discard(rank)

    def _probe_store(self) -> None:
        """Raise if its host does not answer. torch would try for long, and fill the terminal."""
        if self._place.master and self._place.rank != 0 and not dist.is_initialized():
            socket.create_connection(self._place.master, _STORE_SECONDS).close()

    def _open_store(self) -> dist.Store:
        place = self._place
        if dist.is_initialized() or place.master is None:
            whole = default_store()
        else:
            whole = rendezvous_store(place.rank, _STORE_SECONDS)
        store = dist.PrefixStore(self._prefix, whole)
        store.set(str(place.rank), self._address)
        return store
