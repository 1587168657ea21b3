"""Heartbeats between neighbours, which tell a slow agent from a lost one and spread the news.

A gloo timeout closes all of a group's links, so training messages are awaited without one.
Heartbeats run on threads, in a group of their own, which still works when the other is closed.
"""

import contextlib
import json
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from fedcons.network.gloo.rendezvous import poll
from fedcons.network.transport import News

FOREVER = timedelta(days=365)
_BEAT_BYTES = 1024
_BEAT_TAG, _UNUSED_TAG = 1, 2


@dataclass
class Link:
    """One neighbour, as this agent knows it."""

    #: The latest operations that this agent began on the link. Each has its number, a hash of all
    #: the tags so far, and a description.
    operations: deque[tuple[int, int, str]] = field(default_factory=lambda: deque([(0, 0, "")], 64))
    heard_at: float = field(default_factory=time.monotonic)
    heard: int = 0
    sent: int = 0
    #: gloo cannot be asked whether a send is done, so beats are kept until they are acknowledged.
    unacknowledged: deque[tuple[dist.Work, torch.Tensor]] = field(default_factory=deque)
    #: Whether the neighbour may still be receiving one of those messages.
    receiving: bool = False
    #: The number of the beat that carried this agent's news or goodbye.
    last_word: int = 0
    closed: bool = False
    said_goodbye: bool = False

    @property
    def operation(self) -> tuple[int, int, str]:
        return self.operations[-1]

    def begin(self, tag: int, what: str) -> None:
        number, tags, _ = self.operation
        self.operations.append((number + 1, (31 * tags + tag) % (2**61 - 1), what))

    def has_last_word(self) -> bool:
        return self.closed or self.sent - len(self.unacknowledged) >= self.last_word


def sever(group: dist.ProcessGroup, peers: list[int]) -> None:
    """Wake every thread that waits on `group`, by letting a receive time out."""
    for peer in peers:
        with contextlib.suppress(RuntimeError):
            group.recv([torch.zeros(1)], peer, _UNUSED_TAG).wait(timedelta(milliseconds=1))


class Pulse:
    def __init__(self, group: dist.ProcessGroup, rank: int, on_news: Callable[[], None]) -> None:
        self.links: dict[int, Link] = {}
        self.news: News | None = None
        self.timeout = 60.0
        #: The neighbour that the main thread waits for, if any.
        self.awaited: int | None = None
        self._group, self._rank, self._on_news = group, rank, on_news
        self._lock = threading.RLock()
        self._leaving = threading.Event()
        self._threads: list[threading.Thread] = []
        self._start(self._watch)

    def _start(self, target: Callable[..., None], *args: int) -> None:
        self._threads.append(threading.Thread(target=target, args=args, daemon=True))
        self._threads[-1].start()

    def add(self, peer: int) -> None:
        with self._lock:
            self.links[peer] = Link()
        self._start(self._listen, peer)

    def announce(self, news: News) -> None:
        """Tell the neighbours, who tell theirs, and then wake the main thread. First news wins."""
        with self._lock:
            if self.news is not None or self._leaving.is_set():
                return
            self.news = news
            self._beat(news=asdict(News(news.agent, news.message[:400])))
        self._on_news()

    def close(self) -> None:
        with self._lock:
            if self.news is None:
                self._beat(goodbye=True)
            self._leaving.set()
        # gloo resets a link that it closes, which would drop whatever is still on its way.
        culprit = self.news.agent if self.news else None
        living = [link for peer, link in self.links.items() if peer != culprit]
        poll(lambda: all(link.has_last_word() for link in living), 2)
        if self.news is None:
            poll(lambda: all(link.closed or not link.receiving for link in living), self.timeout)
        sever(self._group, list(self.links))
        for thread in self._threads:
            thread.join(1)

    def _beat(self, only: int | None = None, **extra: object) -> None:
        with self._lock:
            for peer, link in self.links.items():
                if link.closed or only not in (None, peer):
                    continue
                busy = self.awaited is not None
                beat = {"operation": link.operation, "heard": link.heard, "busy": busy, **extra}
                text = json.dumps(beat, ensure_ascii=False).encode().ljust(_BEAT_BYTES)
                buffer = torch.frombuffer(bytearray(text[:_BEAT_BYTES]), dtype=torch.uint8)
                with contextlib.suppress(RuntimeError):  # the listener reports a closed link
                    work = self._group.send([buffer], peer, _BEAT_TAG)
                    link.unacknowledged.append((work, buffer))
                    link.sent += 1
                    if extra:
                        link.last_word = link.sent

    def _listen(self, peer: int) -> None:
        link, buffer = self.links[peer], torch.zeros(_BEAT_BYTES, dtype=torch.uint8)
        try:
            while True:
                self._group.recv([buffer], peer, _BEAT_TAG).wait(FOREVER)
                self._hear(peer, link, json.loads(buffer.numpy().tobytes()))
        except (RuntimeError, ValueError, KeyError):
            link.closed = True
            if not link.said_goodbye:
                self.announce(self.closed_link(peer))

    def closed_link(self, peer: int) -> News:
        if self.links[peer].said_goodbye:
            return News.of_early_end(peer, self._rank)
        return News(peer, f"agent {peer} was lost: its link to agent {self._rank} closed")

    def _hear(self, peer: int, link: Link, beat: dict[str, Any]) -> None:
        number, tags, theirs = beat["operation"]
        # An agent runs ahead of the messages that it has not waited for, so look back.
        matching = [own for own in link.operations.copy() if own[0] == number]
        with self._lock:
            link.receiving = beat["busy"] and bool(matching)
            link.heard, link.heard_at = link.heard + 1, time.monotonic()
            while len(link.unacknowledged) > link.sent - beat["heard"]:
                link.unacknowledged.popleft()
        if "goodbye" in beat:
            link.said_goodbye = True
        if "news" in beat:
            self.announce(News(**beat["news"]))
        if "goodbye" in beat or "news" in beat:
            self._beat(only=peer)
        if matching and matching[0][1] != tags:
            ours = matching[0][2]
            fault = f"agent {self._rank} and agent {peer} are out of step: one is at {ours} and "
            fault += f"the other at {theirs}. Every agent must make the same calls in the same "
            self.announce(News(None, fault + "order, with the same version of fedcons"))

    def _watch(self) -> None:
        waiting: tuple[int, int] | None = None
        since = last = time.monotonic()
        while not self._leaving.wait(interval := min(0.5, self.timeout / 5)) and not self.news:
            self._beat()
            now = time.monotonic()
            for peer, link in list(self.links.items()):
                if now - last > interval + self.timeout / 2:  # it was this agent that stood still
                    link.heard_at = now
                if not link.said_goodbye and now - link.heard_at > self.timeout:
                    silence = f"agent {self._rank} heard nothing from it for {self.timeout:g} s"
                    self.announce(News(peer, f"agent {peer} was lost: {silence}"))
            last, awaited = now, self.awaited
            current = None if awaited is None else (awaited, self.links[awaited].operation[0])
            if current is None or current != waiting:
                waiting, since = current, now
            elif now - since > max(2 * self.timeout, 60):
                logging.getLogger("fedcons").warning(
                    "agent %d still waits for agent %d, which is alive", self._rank, awaited
                )
                since = now
