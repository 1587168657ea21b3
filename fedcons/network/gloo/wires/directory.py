"""Where the agents listen, which a new process looks up in the launcher's store."""

import socket
from dataclasses import dataclass
from functools import partial

import torch.distributed as dist

from fedcons.network import host
from fedcons.network.gloo.pairs import named_interface
from fedcons.network.gloo.rendezvous import default_store, rendezvous_store, store_answers
from fedcons.network.gloo.worker import Worker
from fedcons.network.launcher import Master, current_launch

#: The agents' usual ports are below those that systems hand out, so they stay free over a restart.
_FIRST_PORT, _PORTS, _PORTS_OF_A_RUN = 10_000, 10_000, 64
_STORE_SECONDS = 5.0


@dataclass(frozen=True)
class ProcessInfo:
    """This process's rank, and what it knows of where the others are before it has met any."""

    rank: int
    size: int
    #: The address at which the others can reach this host.
    host: str
    #: The rendezvous's host and port, if a launcher has named them.
    master: tuple[str, int] | None
    #: Whether other hosts reach this one by a name that it knows only as loopback.
    is_known_by_name: bool = False

    @classmethod
    def of_this_process(cls) -> "ProcessInfo | None":
        """Returns None for a process that is alone. It starts no process group."""
        if dist.is_initialized():
            rank, size = dist.get_rank(), dist.get_world_size()
        elif launch := current_launch():
            rank, size = launch.rank, launch.size
            host.schedule_in_batches(launch.local_size)
        else:
            return None
        if size == 1:
            return None
        chosen, master = host.address_of(named_interface()), Master.of_this_process()
        if master is None:
            own = chosen or host.address_towards(socket.gethostname())
            return cls(rank, size, own or "127.0.0.1", None)
        if loopback := master.loopback_address():
            return cls(rank, size, chosen or loopback, (loopback, master.port))
        own = chosen or host.address_towards(master.name) or "127.0.0.1"
        is_known_by_name = not chosen and host.is_loopback(own)
        return cls(rank, size, own, (master.name, master.port), is_known_by_name)

    def usual_port(self, rank: int) -> int:
        """An agent that starts again takes the same port, where the others keep dialling it."""
        if self.master is None:
            return 0
        return _FIRST_PORT + (_PORTS_OF_A_RUN * self.master[1] + rank) % _PORTS

    def listen(self) -> socket.socket:
        """Listen at the usual port, or at any other if that is taken."""
        address = "" if self.is_known_by_name else self.host
        try:
            return host.listen(address, self.usual_port(self.rank))
        except OSError:
            return host.listen(address, 0)

    def addresses_of(self, rank: int, address: str | None) -> list[tuple[str, int]]:
        """List where to dial an agent, given any address that it has been known at."""
        name, _, port = (address or "").rpartition(":")
        ports = [int(port) % 2**16 if port.isdecimal() else 0, self.usual_port(rank)]
        if self.master and name.startswith("127.") and not host.is_loopback(self.host):
            name = self.master[0]
        if not name and host.is_loopback(self.host):
            name = self.host
        if self.master and not name and (rank == 0 or self.host == self.master[0]):
            name = self.master[0]
        return [(name, port) for port in dict.fromkeys(ports) if name and port]


class Directory:
    """Lists this agent's address in the launcher's store, and looks the others' up there.

    A store whose host is frozen blocks past its timeout, so one thread does all the asking.
    """

    def __init__(self, process: ProcessInfo, run_number: int, address: str) -> None:
        #: What has been found so far, by rank.
        self.addresses: dict[int, str] = {}
        self._process = process
        self._prefix = f"fedcons-addresses/{run_number}"
        self._address = address
        self._asked: set[int] = set()
        self._store: dist.Store | None = None
        self._worker = Worker()
        self.ask_for(process.rank)

    def ask_for(self, rank: int) -> None:
        """Look an agent up, even if it has been found.

        A store can outlive a restart of the agents, and then has old addresses until they list new.
        """
        if rank not in self._asked:
            self._asked.add(rank)
            self._worker.submit(partial(self._look_up, rank))

    def close(self) -> None:
        self._worker.close()
        self._store = None  # which closes its connection

    def _look_up(self, rank: int) -> None:
        try:
            self._probe_store()
            self._store = store = self._store or self._open_store()
            if store.check([str(rank)]):
                self.addresses[rank] = store.get(str(rank)).decode(errors="replace")
        except (OSError, RuntimeError):
            self._store = None
        self._asked.discard(rank)

    def _probe_store(self) -> None:
        """Raise if the store is another agent's, and does not answer."""
        master, is_anothers = self._process.master, self._process.rank != 0
        if master and is_anothers and not dist.is_initialized() and not store_answers(*master):
            raise ConnectionError("the rendezvous does not answer")

    def _open_store(self) -> dist.Store:
        process, master = self._process, Master.of_this_process()
        if dist.is_initialized() or master is None:
            whole = default_store()
        else:
            whole = rendezvous_store(master, process.rank, _STORE_SECONDS)
        store = dist.PrefixStore(self._prefix, whole)
        store.set(str(process.rank), self._address)
        return store
