"""A `Transport` between the sites of a study, whose links are reopened when they drop."""

import json
import struct
import threading
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from fedcons.errors import InputError
from fedcons.network.agreement import digest
from fedcons.network.audit import Audit
from fedcons.network.purposes import Purpose
from fedcons.network.tls.bulletins import Board, Entry
from fedcons.network.tls.endpoint import Line
from fedcons.network.tls.identity import Key, Site
from fedcons.network.tls.link import Breach, Link, Slot
from fedcons.network.transport import Buffer, News, T

_MALFORMED = ValueError, TypeError, LookupError, AttributeError, RecursionError, struct.error
#: Of two sites that can dial each other, the earlier waits this long for the later to do so.
_SECOND_DIAL = 2.0
_HINT = " (its port answers, but a certificate is refused)"


@dataclass(eq=False)
class _Call:
    """One stream of a link. It carries a hello each way, and then the link's frames."""

    mesh: "Mesh"
    peer: int
    cancel: Callable[[], object] = field(default=bool)  # until gRPC has a call to cancel
    began: float = field(default_factory=time.monotonic)
    over: bool = False

    def hold(self, cancel: Callable[[], object]) -> None:
        self.cancel = cancel

    def speak(self) -> Iterator[bytes]:
        mesh, link = self.mesh, self.mesh.links[self.peer]
        yield mesh.hello(self.peer)
        while True:
            with link.wake:
                while not (frame := mesh.open.get(self.peer) is self and link.next_frame()):
                    if self.over:
                        return
                    link.wake.wait()
            yield frame

    def listen(self, frames: Iterator[bytes]) -> None:
        try:
            if (hello := next(frames, None)) and self.mesh.admit(self, json.loads(hello)):
                for frame in frames:
                    self.mesh.hear(self, frame)
        except (Breach, *_MALFORMED) as error:
            self.mesh.breached(self.peer, error)
        finally:
            self.mesh.end(self)


class Mesh:
    """The run begins once all sites have seen the same cards, one from each site's process.

    Until then a site may come and go. After that, a process with another card is turned away.
    """

    def __init__(
        self,
        sites: Sequence[Site],
        rank: int,
        key: Key,
        settings: Mapping[str, object],
        timeout: float,
        audit: Audit,
    ) -> None:
        self.sites, self.rank, self.size, self.meetings = sites, rank, len(sites), 0
        self._settings = {k: [digest(v), json.dumps(v)[:80]] for k, v in settings.items()}
        self._timeout, self._audit, self._line = timeout, audit, Line(sites, rank, key)
        self._board = Board(sites, rank, key, digest(settings))
        self._changed = threading.Condition(lock := threading.RLock())
        self.links = {peer: Link(lock) for peer in range(self.size) if peer != rank}
        #: Each link's current call.
        self.open: dict[int, _Call] = {}
        self._calls: set[_Call] = set()
        self._threads: list[threading.Thread] = []
        self._refused: set[int] = set()
        self._cards: list[Any] | None = None
        self._news: News | None = None
        self._awaited: tuple[int, Slot] | None = None
        self._leaving, self._closed = False, threading.Event()

    # Starting

    def gather(
        self,
        card: object,
        peers: Sequence[int],
        listen: str | None,
        patience: float,
        say: Callable[[str], None],
    ) -> list[Any]:
        """Wait for every site. Returns their cards."""
        self._own, deadline, said = digest(card), time.monotonic() + patience, ""
        self._pin("card", card)
        if listen:
            self._line.answer(listen, self._begin)
        self._start(self._watch)
        self.connect(peers, self._timeout)
        while True:
            with self._changed:
                self._raise_news()
                cards = self._board.read("card")
                if all(cards) and self._board.read("roster")[self.rank] != digest(cards):
                    self._pin("roster", digest(cards))
                seen = [roster == digest(cards) for roster in self._board.read("roster")]
                if all(seen):
                    self._cards = cards
                    for link in self.links.values():
                        link.heard_at = time.monotonic()
                    return cards
                absent = [at for at in self.links if not (seen[at] if all(cards) else cards[at])]
                names = ", ".join(self.sites[k].name + _HINT * (k in self._refused) for k in absent)
                if time.monotonic() > deadline:
                    fault = f"{names} did not join within site.wait={patience:g} s"
                    self._announce(News(absent[0], fault))
                if self._changed.wait(0.3) or names == said:
                    continue
            say(f"waiting for {(said := names)}")

    def _start(self, target: Callable[..., None], *args: int) -> None:
        self._threads.append(threading.Thread(target=target, args=args, daemon=True))
        self._threads[-1].start()

    def _begin(self, peer: int) -> _Call:
        with self._changed:
            self._calls.add(call := _Call(self, peer, over=self._closed.is_set()))
        return call

    def _dial(self, peer: int) -> None:
        second = self.rank < peer and self.sites[self.rank].address
        pause, down_since = 0.0, time.monotonic()
        while not self._closed.wait(pause):
            pause, now = 0.1 if self._cards else min(1.0, pause + 0.05), time.monotonic()
            if peer in self.open or self.links[peer].ended:
                down_since = now
            elif not second or now - down_since > min(_SECOND_DIAL, self._timeout / 3):
                refused = self._line.dial(peer, self._begin(peer))
                (self._refused.add if refused else self._refused.discard)(peer)
                down_since = time.monotonic()

    def hello(self, peer: int) -> bytes:
        yours = self._cards and digest(self._cards[peer])
        return json.dumps({"settings": self._settings, "mine": self._own, "yours": yours}).encode()

    def admit(self, call: _Call, hello: dict[str, Any]) -> bool:
        peer, link, name = call.peer, self.links[call.peer], self.sites[call.peer].name
        with self._changed:
            self._record(peer, Purpose.SETTINGS, "its settings", len(self.hello(peer)))
            if self._cards and hello["mine"] != digest(self._cards[peer]):
                if not link.ended:
                    self._announce(News(peer, f"agent {peer} was lost: it has started again"))
                return False
            told = self._news and (link.ended or link.heard_last_word)
            if call.over or told or hello["yours"] not in (None, self._own):
                return False
            if earlier := self.open.get(peer):
                self.end(earlier)
            self.open[peer], link.heard_at = call, time.monotonic()
            link.reopen()
            for key in {**self._settings, **hello["settings"]}:
                ours, theirs = (
                    s.get(key, ["", "none"]) for s in (self._settings, hello["settings"])
                )
                if ours[0] != theirs[0]:
                    values = (
                        f"{self.sites[self.rank].name} has {ours[1]} and {name} has {theirs[1]}"
                    )
                    self._announce(News(None, f"the sites differ in {key}: {values}"))
            self._beat(peer)
            for entry in self._board.entries.values() if not self._news else ():
                self._pass_on(entry, peer)
        return True

    # Notes

    def _record(self, peer: int, why: Purpose, what: str, size: int) -> None:
        try:
            self._audit.record([peer], why, what, size)
        except InputError as error:
            self._announce(News(self.rank, f"agent {self.rank} was lost: {error}"))

    def _pass_on(self, entry: Entry, peer: int) -> None:
        text = json.dumps({"entry": entry}).encode()
        self._record(
            peer, Purpose.SETTINGS, f"{self.sites[entry.rank].name}'s {entry.topic}", len(text)
        )
        self.links[peer].note(text)

    def _pin(self, topic: str, value: object) -> None:
        with self._changed:
            entry = self._board.pin(topic, value)
            for peer in self.open:
                self._pass_on(entry, peer)

    def _waits_for(self, peer: int) -> bool:
        return bool(self._awaited and self._awaited[0] == peer and not self._awaited[1].is_full)

    def _beat(self, peer: int) -> None:
        link = self.links[peer]
        beat = {"queued": link.queued, "waits": self._waits_for(peer), "heard": link.ended}
        beat["received"] = link.received
        ending = {"news": self._news and (self._news.agent, self._news.message)}
        link.note(json.dumps(beat | (ending if self._news or self._leaving else {})).encode())

    def hear(self, call: _Call, frame: bytes) -> None:
        peer, link = call.peer, self.links[call.peer]
        with self._changed:
            if self.open.get(peer) is not call:
                return
            note = json.loads(link.hear(frame) or "{}")
            if (
                "entry" in note
                and not self._news
                and self._board.take(entry := Entry(*note["entry"]))
            ):
                for other in self.open.keys() - {peer}:
                    self._pass_on(entry, other)
            link.heard_last_word |= bool(note.get("heard"))
            drained = note.get("queued") == link.received
            if note.get("news"):
                agent, message = note["news"]
                self._announce(News(agent and int(agent), str(message)[:400]))
            if "news" in note and (drained or note["news"]) and not link.ended:
                link.ended = True
                self._beat(peer)
            stuck = drained and note["waits"] and note["received"] == link.queued
            if stuck and self._waits_for(peer):
                self.breached(peer, Breach("each waits for the other"))
            self._changed.notify_all()

    def breached(self, peer: int, error: Exception) -> None:
        how = error if isinstance(error, Breach) else "it sent something of an unknown form"
        fault = f"agent {peer} is out of step with agent {self.rank}: {how}"
        self._announce(
            News(None, f"{fault}. Every agent must make the same calls in the same order")
        )

    def end(self, call: _Call) -> None:
        with self._changed:
            call.over = True
            self._calls.discard(call)
            if self.open.get(call.peer) is call:
                del self.open[call.peer]
            self.links[call.peer].wake.notify_all()
            self._changed.notify_all()

    def _announce(self, news: News) -> None:
        """The first news wins."""
        with self._changed:
            if self._news is None and not self._leaving:
                self._news = news
                for peer in self.open:
                    self._beat(peer)
                self._changed.notify_all()

    def _watch(self) -> None:
        last = time.monotonic()
        while not self._closed.wait(interval := min(0.5, self._timeout / 6)):
            with self._changed:
                now, stale = time.monotonic(), min(20, max(1, self._timeout / 3))
                for peer, link in self.links.items():
                    if now - last > interval + self._timeout / 2:  # this site itself stood still
                        link.heard_at = now
                    if peer in self.open:
                        self._beat(peer)
                    silent = now - link.heard_at > self._timeout
                    if self._cards and link.wanted and silent and not link.ended:
                        silence = f"agent {self.rank} heard nothing from it for {self._timeout:g} s"
                        self._announce(News(peer, f"agent {peer} was lost: {silence}"))
                for call in list(self._calls):
                    current = self.open.get(call.peer) is call
                    if now - (self.links[call.peer].heard_at if current else call.began) > stale:
                        self.end(call)
                        call.cancel()
                last = now

    # The transport

    def _raise_news(self) -> None:
        if self._news is not None:
            raise self._news.error()

    def _require_alive(self, peer: int) -> None:
        if self.links[peer].ended:
            self._announce(News.of_early_end(peer, self.rank))
        self._raise_news()

    def meet(self, greeting: T) -> list[T]:
        # No site can be two meetings ahead of another, so two topics are enough.
        self.meetings += 1
        self._pin(topic := f"meeting {self.meetings % 2}", [self.meetings, self._own, greeting])
        awaited = [[self.meetings, digest(card)] for card in self._cards or ()]
        with self._changed:
            while True:
                heard = self._board.read(topic)
                absent = [at for at, said in enumerate(heard) if (said or [])[:2] != awaited[at]]
                if not absent:
                    return [said[2] for said in heard]
                for peer in absent:
                    self._require_alive(peer)
                self._changed.wait(1)

    def connect(self, peers: Sequence[int], timeout: float) -> None:
        """The study's own timeout holds."""
        for peer in peers:
            if not (link := self.links[peer]).wanted:
                link.heard_at, link.wanted = time.monotonic(), True
                if self.sites[peer].address:
                    self._start(self._dial, peer)

    def post(self, what: str, outbox: Buffer, inbox: Buffer) -> Callable[[], None]:
        tag, data = zlib.crc32(what.encode()), memoryview(outbox.values.tobytes())
        rows = zip(inbox.peers, inbox.values, strict=True)
        slots = {peer: Slot(what, tag, row.view(np.uint8)) for peer, row in rows}
        with self._changed:
            self._raise_news()
            for peer in outbox.peers:
                self.links[peer].send(tag, data)
            for peer, slot in slots.items():
                try:
                    self.links[peer].expect(slot)
                except Breach as error:
                    self.breached(peer, error)
        return partial(self._land, slots)

    def _land(self, slots: dict[int, Slot]) -> None:
        with self._changed:
            try:
                for peer, slot in slots.items():
                    self._awaited = peer, slot
                    while not slot.is_full:
                        self._require_alive(peer)
                        self._changed.wait(1)
            finally:
                self._awaited = None

    def abandon(self, reason: str) -> None:
        if self._cards:
            self._announce(News(self.rank, f"agent {self.rank} was lost: {reason}"))

    def close(self) -> None:
        """Stay until the neighbours have all that was sent, or have heard why not."""
        if self._closed.is_set():
            return
        culprit, begun = self._news and self._news.agent, bool(self._cards or self._news)
        links = [link for peer, link in self.links.items() if link.wanted and peer != culprit]
        # A site that is only starting should still learn that the study files differ.
        stay = (
            self._timeout if not self._news or self._news.agent is None else min(self._timeout, 3)
        )
        try:
            with self._changed:
                self._leaving = begun
                for peer in self.open:
                    self._beat(peer)
                self._changed.wait_for(
                    lambda: all(k.ended or k.heard_last_word for k in links), stay * begun
                )
                for call in self._calls:
                    call.over = True
                    self.links[call.peer].wake.notify_all()
                self._closed.set()
                self._changed.wait_for(lambda: not self.open, 1)
        finally:
            self._closed.set()
            for call in list(self._calls):
                self.end(call)
                call.cancel()
            self._line.close()
            for thread in self._threads:
                thread.join(1)
