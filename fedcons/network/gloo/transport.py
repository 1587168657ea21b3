"""This process's gloo links: point-to-point transfers that end in an error, never in a hang."""

import atexit
import contextlib
import json
import sys
import threading
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import lru_cache, partial

import torch
import torch.distributed as dist
from torch.distributed import distributed_c10d as c10d

from fedcons.errors import AgentLostError
from fedcons.network.gloo.rendezvous import GROUP_TIMEOUT, RollCall, new_group, poll, store_errors
from fedcons.network.gloo.sends import Waiter
from fedcons.network.launcher import current_launch
from fedcons.network.liveness.detector import FOREVER, Pulse, sever
from fedcons.network.transport import Buffer, News, T, report_failure

#: Seconds that agents wait for each other to create their first optimizer.
PATIENCE = GROUP_TIMEOUT.total_seconds()
#: A peer asks for its message before it sends its own, so a short one has left once the peer's has
#: come. Such sends go from a copy, and are waited for in batches.
_SHORT, _BATCH = 2048, 64


@lru_cache(maxsize=256)
def _tag(description: str) -> int:
    return zlib.crc32(description.encode()) % 2**30 + 16


@dataclass(eq=False)
class _Flight:
    """A posted message. gloo reads and writes its buffers until it has landed."""

    what: str
    inbox: Buffer
    outbox: Buffer
    receives: list[tuple[int, dist.Work | None]] = field(default_factory=list)
    sends: list[tuple[int, dist.Work | None]] = field(default_factory=list)
    is_short: bool = False
    #: The peer whose link failed.
    broken: int | None = None


class Wire:
    """A `Transport` on two private gloo groups over `world`, one for data and one for beats."""

    def __init__(self, world: dist.ProcessGroup) -> None:
        self.world = world
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        # Older versions of torch have no public way to this store.
        self._store = dist.PrefixStore("fedcons-links", c10d._get_default_store())  # noqa: SLF001
        self.meetings = 0
        self._flights: list[_Flight] = []
        self._gone: list[tuple[int, dist.Work | None]] = []
        self._closed = False
        self._data, self._beats = new_group(), new_group()
        self.pulse = Pulse(self._beats, self.rank, self._interrupt)
        self._waiter = Waiter(partial(setattr, self.pulse, "awaited"))
        atexit.register(self.close)  # a thread that is inside gloo at exit aborts the process

    def _interrupt(self) -> None:
        sever(self._data, list(self.pulse.links))

    def meet(self, greeting: T) -> list[T]:
        self.meetings += 1
        keys = [f"{self.meetings}/{rank}" for rank in range(self.size)]
        with store_errors():
            self._store.set(keys[self.rank], json.dumps(greeting))
            poll(lambda: self._store.check(keys) or self.pulse.news is not None, PATIENCE)
            self._raise_news()
            for rank, key in enumerate(keys):
                if not self._store.check([key]):
                    raise AgentLostError(f"agent {rank} was lost: it never joined the others", rank)
            greetings = [json.loads(text) for text in self._store.multi_get(keys)]
            self._store.add(seen := f"{self.meetings}/seen", 1)
            if self.rank == 0:  # it may host the store, so it must not leave first
                poll(lambda: self._store.add(seen, 0) == self.size, 5)
        for flight in list(self._flights):  # frees those of optimizers that are no longer used
            self._land(flight)
        return greetings

    def connect(self, peers: Sequence[int], timeout: float) -> None:
        self.pulse.timeout = timeout
        pending = sorted(set(peers) - set(self.pulse.links))  # in order, which cannot deadlock

        def dial() -> None:
            try:
                while pending:
                    for group in (self._data, self._beats):
                        ours, theirs = torch.zeros(1), torch.zeros(1)
                        receive = group.recv([theirs], pending[0], 0)
                        group.send([ours], pending[0], 0).wait()
                        receive.wait()
                    self.pulse.add(pending[0])
                    pending.pop(0)
            except RuntimeError:
                return

        # On a thread, because gloo's listening side ignores timeouts while it connects.
        thread = threading.Thread(target=dial, daemon=True)
        thread.start()
        thread.join(max(timeout, 2 + self.size / 2))
        if pending:
            raise self._unreachable(pending[0])

    def _unreachable(self, peer: int) -> AgentLostError:
        """Name the link at fault: this agent's neighbour may itself be stuck on another."""
        agent = self.rank
        with store_errors():
            self._store.set(f"stuck/{agent}", str(peer))
            for _ in range(self.size):
                key = f"stuck/{peer}"
                if not poll(lambda key=key: self._store.check([key]), 1):  # type: ignore[misc]
                    break
                if (further := int(self._store.get(key))) == agent:
                    break
                agent, peer = peer, further
        message = (
            f"agent {peer} was lost: no link could be opened between it and agent {agent}. "
            "Check the firewall, and set GLOO_SOCKET_IFNAME if a host has several networks"
        )
        news = News(peer, message)
        threading.Thread(target=self.pulse.announce, args=[news], daemon=True).start()
        return AgentLostError(message, peer)

    def post(self, what: str, outbox: Buffer, inbox: Buffer) -> Callable[[], None]:
        """gloo checks neither size nor type, and aborts on a long message. So the tag is a hash of
        `what`: an unexpected message is never delivered, and the heartbeats report it.
        """
        tag, group, flight = _tag(what), self._data, _Flight(what, inbox, outbox)
        self._raise_news()
        for peer in outbox.peers or inbox.peers:
            self.pulse.links[peer].begin(tag, what)
        inbox.stamps[:], outbox.stamps[:] = 0, tag
        flight.is_short = 0 < outbox.values.size <= _SHORT and outbox.peers == inbox.peers
        sent = outbox.tensors[0].clone() if flight.is_short else None
        try:
            for peer, row in zip(inbox.peers, inbox.tensors, strict=True):
                flight.receives.append((peer, dist.irecv(row, group=group, src=peer, tag=tag)))
            for peer in outbox.peers:
                flight.sends.append(
                    (
                        peer,
                        dist.isend(outbox.tensors[0] if sent is None else sent, peer, group, tag),
                    )
                )
        except RuntimeError:  # no fault if this is a loop's last message, which nobody waits for
            flight.broken = peer
        self._flights.append(flight)
        return partial(self._land, flight)

    def _land(self, flight: _Flight) -> None:
        pulse = self.pulse
        try:
            while flight.receives and flight.broken is None:
                pulse.awaited, work = flight.receives[0]
                if work is not None:
                    work.wait(FOREVER)
                flight.receives.pop(0)
            if flight.is_short and flight.broken is None:
                self._gone, flight.sends = self._gone + flight.sends, []
                if len(self._gone) >= _BATCH:
                    self._gone, flight.sends = [], self._gone
            if flight.sends and flight.broken is None:
                sends, flight.sends = flight.sends, []
                flight.broken = self._waiter.wait(sends, self._is_dead)
        except RuntimeError:
            flight.broken = pulse.awaited
        finally:
            pulse.awaited = None
        if flight in self._flights:
            self._flights.remove(flight)
        if (peer := flight.broken) is not None:
            # The neighbour may have closed the link over someone else's loss, and will say so.
            link = pulse.links[peer]
            poll(lambda: pulse.news is not None or link.said_goodbye, 3)
            pulse.announce(pulse.closed_link(peer))
            raise (pulse.news or pulse.closed_link(peer)).error()
        for peer, stamp in zip(flight.inbox.peers, flight.inbox.stamps.tolist(), strict=True):
            if stamp != _tag(flight.what):
                fault = f"agent {peer} sent agent {self.rank} a message of the wrong size or type"
                pulse.announce(News(None, f"{fault} in {flight.what}"))
                self._raise_news()

    def _is_dead(self, peer: int) -> bool:
        return self.pulse.news is not None or self.pulse.links[peer].closed

    def _raise_news(self) -> None:
        if self.pulse.news is not None:
            raise self.pulse.news.error() from None

    def abandon(self, reason: str) -> None:
        self.pulse.announce(News(self.rank, f"agent {self.rank} was lost: {reason}"))

    def close(self) -> None:
        if self._closed:
            return
        # A neighbour's last message shows that it has had the one before, which closing would cut.
        if self.pulse.news is None and not hasattr(sys, "last_value"):
            for works in (self._gone, *(f.receives + f.sends for f in self._flights)):
                for _, work in works:
                    with contextlib.suppress(RuntimeError):
                        if work is not None:
                            work.wait(timedelta(seconds=self.pulse.timeout))
        self._closed = True
        self.pulse.close()
        self._interrupt()
        self._waiter.close()


_wire: Wire | None = None


def current_wire() -> Wire | None:
    """The process's wire, starting the default group if need be. None for a single agent."""
    global _wire
    if not dist.is_initialized() and (launch := current_launch()):
        RollCall(launch, None, PATIENCE).start(launch.rank)
    if (world := dist.group.WORLD) is None or world.size() == 1:
        return None
    if _wire is None or _wire.world is not world:
        close_wire()
        _wire = Wire(world)
    return _wire


def close_wire(failure: BaseException | None = None) -> None:
    """Say goodbye to the neighbours, or tell them what kind of failure ended this agent."""
    if _wire is not None:
        report_failure(_wire, failure)
        _wire.close()
