"""One process's links to the others: opening them, watching them, and passing cards along them."""

import itertools
import threading
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Protocol

from fedcons.network.membership import cards
from fedcons.network.membership.cards import Card
from fedcons.network.membership.hello import Hello
from fedcons.network.membership.picture import Layout, Picture
from fedcons.network.membership.wires import Dialler, Wire
from fedcons.network.transport import ProtocolError

#: The most seconds from one frame on a link to the next.
_HEARTBEAT_PERIOD = 0.5
#: Seconds for which a wire stays open after a refusal, so that the peer gets this end's hello.
_REFUSED_STAYS = 0.5
#: Seconds before the first dial at the end with the higher rank, so that both seldom dial at once.
_SECOND_DIAL = 0.1
#: The least and the most seconds between two dials to one agent.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.1, 1.0
#: So many processes of one rank are remembered, after they are out of reach.
_REMEMBERED = 4


class _Kind(IntEnum):
    """What a frame holds. It is the frame's first byte."""

    HELLO = 0
    HEARTBEAT = 1
    CARDS = 2
    DATA = 3


class MeshListener(Protocol):
    """What a mesh reports to, with the lock held."""

    def picture_changed(self) -> None: ...

    def take_data(self, link: str, data: memoryview) -> None: ...

    def refused(self, theirs: Hello, difference: str) -> None:
        """A process has been turned away, and has turned this one away."""


@dataclass
class _Link:
    """A wire, and what is known of its far end."""

    wire: Wire
    own_hello: Hello
    opened_at: float
    heard_at: float
    sent_at: float
    #: Both are set once the peer has been admitted.
    name: str = ""
    peer: Hello | None = None
    is_refused: bool = False
    #: The serial of each process's card that the peer has.
    known_serials: dict[str, int] = field(default_factory=dict)


@dataclass
class _Dialling:
    """When an agent that has no link to this one is dialled next."""

    next_at: float
    pause: float = _SHORTEST_PAUSE


class Mesh:
    """Keeps the links that the topology asks for, and a `Picture` of who can be reached.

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
        self._dialler = dialler
        self._now = dialler.clock.now
        self._layout = layout
        self._hello = hello
        self._timeout = timeout
        self._lock = lock
        self._listener = listener
        self._wire_numbers = itertools.count()
        self._links: dict[Wire, _Link] = {}
        self._named: dict[str, _Link] = {}
        self._dialling: dict[int, _Dialling] = {}
        self._addresses: dict[int, str] = {}

        self.own = Card(hello.process, hello.rank, dialler.address)
        #: The latest card of each process, in the order in which they came.
        self.cards = {hello.process: self.own}
        self.picture = Picture(self.own, self.cards, layout)

    @property
    def has_wires(self) -> bool:
        return bool(self._links)

    def is_open(self, link: str) -> bool:
        return link in self._named

    def publish(self, **changes: Any) -> None:
        """Change this process's card, and tell the others."""
        card = replace(self.own, **changes)
        if card != self.own:
            self.own = self.cards[card.process] = replace(card, serial=card.serial + 1)
            self._redraw()

    def send_data(self, link: str, *parts: bytes | memoryview) -> None:
        if link in self._named:
            self._send(self._named[link], _Kind.DATA, *parts)

    def close_links_to(self, processes: Collection[str], but: Collection[str], age: float) -> None:
        """Close the links to these processes that are so many seconds old, except for some."""
        for name, link in list(self._named.items()):
            is_spare = link.peer is not None and link.peer.process in processes and name not in but
            if is_spare and self._now() - link.opened_at > age:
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
            hello = replace(self._hello, wire_number=number, has_begun=self.picture.has_begun)
            self._links[wire] = _Link(wire, hello, opened_at=now, heard_at=now, sent_at=now)
            self._send(self._links[wire], _Kind.HELLO, hello.encode())

    def received(self, wire: Wire, frame: bytes) -> None:
        with self._lock:
            link = self._links.get(wire)
            if link is None or link.is_refused:
                return
            link.heard_at = self._now()
            try:
                self._take_frame(link, frame)
            except ProtocolError:
                self._drop(link)

    def closed(self, wire: Wire) -> None:
        with self._lock:
            if wire in self._links:
                self._drop(self._links[wire])

    def _take_frame(self, link: _Link, frame: bytes) -> None:
        kind = frame[0] if frame else None
        if link.peer is None and kind == _Kind.HELLO:
            self._admit(link, Hello.decode(frame[1:]))
        elif link.peer is not None and kind == _Kind.DATA:
            self._listener.take_data(link.name, memoryview(frame)[1:])
        elif link.peer is not None and kind == _Kind.CARDS:
            self._take_cards(link, link.peer, cards.decode(frame[1:], self._layout.size))
        elif link.peer is None or kind != _Kind.HEARTBEAT:
            raise ProtocolError("it sent a frame of an unknown kind")

    def _admit(self, link: _Link, theirs: Hello) -> None:
        ours = link.own_hello
        if link.wire.proven_rank not in (None, theirs.rank):
            raise ProtocolError("it came as another agent")
        if theirs.run_number != ours.run_number or theirs.rank == ours.rank:
            link.is_refused = True  # but one of the two may yet move on
        elif difference := ours.difference(theirs):
            link.is_refused = True
            self._listener.refused(theirs, difference)
        else:
            link.name, link.peer = ours.link_name(theirs), theirs
            self._named[link.name] = link
            self._publish_links()

    def _take_cards(self, link: _Link, peer: Hello, received: list[Card]) -> None:
        is_news = False
        for card in received:
            if card.process == peer.process and card.rank != peer.rank:
                raise ProtocolError("it came as another agent")
            link.known_serials[card.process] = card.serial
            known = self.cards.get(card.process)
            if card.process != self.own.process and (known is None or known.serial < card.serial):
                self.cards.pop(card.process, None)
                self.cards[card.process], is_news = card, True
        if is_news:
            self._redraw()
        # The close tells a peer that has said goodbye that all its frames have come.
        if peer.process in self.cards and self.cards[peer.process].stage == "left":
            self._drop(link)

    # Cards

    def _redraw(self) -> None:
        """Read the cards anew, and give each peer those that it lacks."""
        self.picture = Picture(self.own, self.cards, self._layout)
        reachable = self.picture.reachable
        self._addresses |= {card.rank: card.address for card in reachable.values()}
        self._forget_old_cards()
        for link in self._named.values():
            known = link.known_serials
            news = [card for card in reachable.values() if card.serial > known.get(card.process, 0)]
            link.known_serials = {
                process: max(card.serial, known.get(process, 0))
                for process, card in reachable.items()
            }
            if news:
                self._send(link, _Kind.CARDS, cards.encode(news))
        self._listener.picture_changed()

    def _forget_old_cards(self) -> None:
        gone: dict[int, list[str]] = {}
        for process, card in self.cards.items():
            if process not in self.picture.reachable:
                gone.setdefault(card.rank, []).append(process)
        for processes in gone.values():
            for process in processes[:-_REMEMBERED]:
                del self.cards[process]

    def _publish_links(self) -> None:
        now, named = self._now(), self._named
        self.publish(
            links={name: link.peer.process for name, link in named.items() if link.peer},
            quiet_links=[n for n, link in named.items() if now - link.heard_at > self._timeout / 2],
        )

    # Time

    def watch(self, forgives: bool) -> None:
        """Send heartbeats, and close silent links. `forgives` overlooks the silence so far."""
        now = self._now()
        for link in list(self._links.values()):
            if forgives:
                link.heard_at = now
            if now - link.heard_at > (_REFUSED_STAYS if link.is_refused else self._timeout):
                self._drop(link)
            elif link.peer and now - link.sent_at >= min(_HEARTBEAT_PERIOD, self._timeout / 10):
                self._send(link, _Kind.HEARTBEAT)
        self._publish_links()

    def dial(self, searches: bool) -> None:
        """Dial the agents that this one should have a link to, less and less often."""
        now, rank = self._now(), self.own.rank
        linked = {
            link.peer.rank
            for name, link in self._named.items()
            if link.peer and name not in self.own.quiet_links
        }
        lacking = self.picture.wanted_peers(searches) - linked
        self._dialling = {
            peer: self._dialling.get(peer) or _Dialling(now + _SECOND_DIAL * (rank > peer))
            for peer in sorted(lacking)
        }
        for peer, dialling in self._dialling.items():
            if now >= dialling.next_at:
                dialling.pause = min(1.5 * dialling.pause, _LONGEST_PAUSE)
                dialling.next_at = now + dialling.pause
                self._dialler.dial(peer, self._addresses.get(peer))

    def _send(self, link: _Link, kind: _Kind, *parts: bytes | memoryview) -> None:
        link.sent_at = self._now()
        link.wire.send(b"".join((bytes([kind]), *parts)))

    def _drop(self, link: _Link) -> None:
        if self._links.pop(link.wire, None) is not None:
            link.wire.close()
            self._named.pop(link.name, None)
            self._publish_links()
