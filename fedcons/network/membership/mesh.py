"""One process's links to the others: opening them, watching them, and gossiping over them."""

import itertools
import threading
from collections.abc import Collection
from dataclasses import replace
from typing import Any, Protocol

from fedcons.network.membership import gossip
from fedcons.network.membership.cluster import ClusterState
from fedcons.network.membership.gossip import PeerState
from fedcons.network.membership.hello import Hello
from fedcons.network.membership.linking.batching import Batching
from fedcons.network.membership.linking.dialling import Dialling
from fedcons.network.membership.linking.flapping import Flapping
from fedcons.network.membership.linking.layout import Layout
from fedcons.network.membership.linking.link import FrameKind, MeshLink
from fedcons.network.membership.linking.replay import Replay
from fedcons.network.membership.totals import SumKey, Total, Totals, read_frame
from fedcons.network.membership.wires import Dialler, Wire
from fedcons.network.transport import ProtocolError

#: Seconds for which a wire stays open after a refusal, so that the peer gets this end's hello.
_REFUSED_STAYS = 0.5
#: The same for a visit, at the end that waits for totals. The other end stays until then.
_VISIT_STAYS = 2.0
#: So many processes of one rank are remembered, after they are out of reach.
_REMEMBERED = 4


class MeshListener(Protocol):
    """What a mesh reports to, with the lock held."""

    totals: Totals

    def cluster_changed(self) -> None: ...

    def take_data(self, link: str, data: memoryview) -> None: ...

    def take_total(self, key: SumKey, total: Total) -> None: ...

    def refused(self, theirs: Hello, difference: str) -> None:
        """A process has been turned away, and has turned this one away."""


class Mesh:
    """Keeps the links that the layout asks for, and a `ClusterState` of who can be reached.

    A change to this process's own state goes out at once. The others' states are read and passed on
    in batches.

    It decides nothing about views. The dialler reports to it as a `WireListener`, and those calls
    take the lock. All the others need it to be held.
    """

    def __init__(
        self,
        dialler: Dialler,
        layout: Layout,
        hello: Hello,
        timeout: float,
        lock: threading.RLock,
        listener: MeshListener,
    ) -> None:
        self._now = dialler.clock.now
        self._layout = layout
        self._hello = hello
        self._timeout = timeout
        self._lock = lock
        self._listener = listener
        self._wire_numbers = itertools.count()
        self._links: dict[Wire, MeshLink] = {}
        self._named: dict[str, MeshLink] = {}
        self._dialling = Dialling(dialler, layout)
        self._flapping = Flapping(timeout)
        self._batching = Batching(layout.size, timeout)
        self._replay = Replay(listener.totals, self._named.values(), self._now)

        self.own = PeerState(hello.process, hello.rank, dialler.address)
        #: The latest state of each process, in the order in which they came.
        self.states = {hello.process: self.own}
        self.cluster = ClusterState(self.own, self.states, layout)
        self._dialling.observe(self.cluster)
        #: The cluster as it was when the peers were last sent states.
        self._passed_on = self.cluster

    @property
    def has_wires(self) -> bool:
        return bool(self._links)

    @property
    def is_searching_urgently(self) -> bool:
        """Whether most agents are out of reach, and some of those have not yet been dialled."""
        return self._dialling.is_searching_urgently

    def is_open(self, link: str) -> bool:
        return link in self._named

    def publish(self, **changes: Any) -> None:
        """Change this process's state, and tell the others."""
        if any(getattr(self.own, name) != value for name, value in changes.items()):
            self.own = replace(self.own, **changes, serial=self.own.serial + 1)
            self.states[self.own.process] = self.own
            self._read_states()

    def send_data(self, link: str, *parts: bytes | memoryview) -> None:
        if link in self._named:
            self._named[link].send(self._now(), FrameKind.DATA, *parts)

    def answer_wants(self) -> None:
        """Pass on any total that a process waits for."""
        self._replay.answer_wants(self.cluster)

    def say_goodbye(self, reason: str) -> None:
        self._replay.leave_latest_behind()
        self.publish(stage="left", leave_reason=reason)
        for link in [link for link in self._links.values() if link.is_visit]:
            self._drop(link)

    def close_spare_links(
        self, processes: Collection[str], in_use: Collection[str], peers: set[int], age: float
    ) -> None:
        """Close the links to these processes that are so many seconds old, and not in use.

        One link stays to each rank in `peers`. Both ends choose the same.
        """
        linked = set()
        for name in sorted(self._named, key=lambda name: (name not in in_use, name)):
            link = self._named.get(name)
            if link is None or link.peer is None:
                continue
            is_needed = name in in_use or (
                link.peer.rank in peers and link.peer.process not in linked
            )
            linked.add(link.peer.process)
            if (
                not is_needed
                and link.peer.process in processes
                and self._now() - link.opened_at > age
            ):
                self._drop(link)

    def close_all(self) -> None:
        for link in list(self._links.values()):
            self._drop(link)

    # What the dialler reports

    def opened(self, wire: Wire) -> None:
        with self._lock:
            if self.own.stage == "left":
                wire.close()
                return
            number, now = next(self._wire_numbers), self._now()
            hello = replace(self._hello, wire_number=number, has_begun=self.cluster.has_begun)
            if hello.is_prelude:
                hello = replace(hello, first_totals=self._listener.totals.first_held)
            self._links[wire] = MeshLink(wire, hello, self._timeout, now)
            self._links[wire].send(now, FrameKind.HELLO, hello.encode())

    def received(self, wire: Wire, frame: bytes) -> None:
        with self._lock:
            link = self._links.get(wire)
            if link is None or link.is_refused:
                return
            link.hear(self._now(), len(frame))
            try:
                self._take_frame(link, frame)
            except ProtocolError:
                self._drop(link)

    def closed(self, wire: Wire) -> None:
        with self._lock:
            if wire in self._links:
                self._drop(self._links[wire])

    def _take_frame(self, link: MeshLink, frame: bytes) -> None:
        kind = frame[0] if frame else None
        if kind == FrameKind.TOTAL and (link.peer or link.is_visit):
            if whole := read_frame(memoryview(frame)[1:], link.unfinished_total):
                self._listener.take_total(*whole)
        elif link.peer is None and kind == FrameKind.HELLO:
            self._admit(link, Hello.decode(frame[1:]))
        elif link.peer is not None and kind == FrameKind.DATA:
            self._listener.take_data(link.name, memoryview(frame)[1:])
        elif link.peer is not None and kind == FrameKind.GOSSIP:
            self._take_states(
                link, link.peer, gossip.decode(frame[1:], self._layout.size, self.states)
            )
        elif link.peer is None or kind != FrameKind.HEARTBEAT:
            raise ProtocolError("it sent a frame of an unknown kind")

    def _admit(self, link: MeshLink, theirs: Hello) -> None:
        ours = link.own_hello
        # A site whose study file lists the sites otherwise gives another rank, and is told why.
        proven = replace(theirs, rank=link.wire.peer_rank)
        if theirs.run_number != ours.run_number or proven.rank == ours.rank:
            link.is_refused = True  # but one of the two may yet move on
        elif difference := ours.difference(proven):
            link.is_refused = True
            self._listener.refused(proven, difference)
        elif proven.rank != theirs.rank:
            raise ProtocolError("it came as another agent")
        elif ours.is_prelude != theirs.is_prelude:
            link.is_visit = True
            if theirs.first_totals is not None:
                self._replay.give_first(link, theirs.first_totals)
        else:
            link.name, link.peer = ours.link_name(theirs), theirs
            self._named[link.name] = link
            link.frame_times = self._flapping.frame_times(theirs.process)
            self._publish_links()

    def _take_states(self, link: MeshLink, peer: Hello, received: list[PeerState]) -> None:
        for state in received:
            if state.process == peer.process and state.rank != peer.rank:
                raise ProtocolError("it came as another agent")
            link.known_serials[state.process] = max(
                state.serial, link.known_serials.get(state.process, 0)
            )
            known = self.states.get(state.process)
            if state.process != self.own.process and (known is None or known.serial < state.serial):
                self.states.pop(state.process, None)
                self.states[state.process] = state
                self._batching.note_state(state, known, self.cluster)
        # The close tells a peer that has said goodbye that all its frames have come.
        if peer.process in self.states and self.states[peer.process].stage == "left":
            self._drop(link)
        elif self._batching.begin_batch():
            self._read_states()

    # Gossip

    def _read_states(self) -> None:
        """Rebuild `cluster` from the latest states, tell the listener, and pass them on."""
        self.cluster = ClusterState(self.own, self.states, self._layout)
        self._batching.note_reading()
        self._dialling.observe(self.cluster)
        self._listener.cluster_changed()  # first, so that its answer goes in the same frames
        self.answer_wants()
        if self._passed_on is not self.cluster:
            self._pass_on_states()
            self._forget_old_states()

    def _pass_on_states(self) -> None:
        """Send each peer the states that it lacks. That of a process just gone may say why."""
        reachable, before = self.cluster.reachable, self._passed_on.reachable
        self._passed_on = self.cluster
        gone = [self.states[p] for p in before if p not in reachable]
        offered, now = [*reachable.values(), *gone], self._now()
        for link in self._named.values():
            known = link.known_serials
            news = [state for state in offered if state.serial > known.get(state.process, 0)]
            known |= {state.process: state.serial for state in news}
            for state in gone:  # the peer may forget it, and must get it again if it is back
                known.pop(state.process, None)
            if news:
                link.send(now, FrameKind.GOSSIP, gossip.encode(news))

    def _forget_old_states(self) -> None:
        gone: dict[int, list[str]] = {}
        for process, state in self.states.items():
            if process not in self.cluster.reachable:
                gone.setdefault(state.rank, []).append(process)
        for processes in gone.values():
            for process in processes[:-_REMEMBERED]:
                del self.states[process]
                self._flapping.forget(process)

    def _publish_links(self) -> None:
        now, named = self._now(), self._named
        self.publish(
            links={name: link.peer.process for name, link in named.items() if link.peer},
            quiet_links=[n for n, link in named.items() if now - link.heard_at > self._timeout / 2],
            silences=self._flapping.silences,
            flapping=self._flapping.peers,
        )

    # Time

    def watch(self, forgives: bool) -> None:
        """Do a tick's work. `forgives` overlooks the links' silence so far."""
        self._batching.note_tick()
        if self._batching.begin_batch():
            self._read_states()
        now = self._now()
        for link in list(self._links.values()):
            if forgives:
                link.heard_at = now
            if now - link.heard_at > self._longest_silence(link):
                self._drop(link)
            elif link.peer and (wait := link.watch(now)):
                self._flapping.note_wait(link.peer.process, wait)
        self._flapping.judge(self.states, now)
        self._publish_links()

    def _longest_silence(self, link: MeshLink) -> float:
        if link.is_visit and link.own_hello.is_prelude:
            return _VISIT_STAYS
        return _REFUSED_STAYS if link.is_refused else self._timeout

    def dial(self, lays_again: bool, searches: bool) -> None:
        """Dial the agents that this one should have a link to.

        With `lays_again` those are its neighbours among the candidates, and not among all ranks.
        With `searches` it also looks for every agent that it has no dependable way to.
        """
        linked = {wire.peer_rank for wire, link in self._links.items() if self._is_enough(link)}
        self._dialling.dial(self.cluster, linked, lays_again, searches)

    def _is_enough(self, link: MeshLink) -> bool:
        """Say whether this link makes it needless to dial its peer again.

        TCP tries less and less often in an outage, and may miss each moment at which a link that
        flaps is up. A second wire shows whether it does.
        """
        if link.peer and link.wait and link.wait.is_confirmed:
            return link.peer.process in self.own.flapping
        return not link.is_refused and self._now() - link.heard_at <= self._timeout / 2

    def _drop(self, link: MeshLink) -> None:
        if self._links.pop(link.wire, None) is not None:
            link.wire.close()
            self._named.pop(link.name, None)
            link.end_wait(self._now())
            self._publish_links()
