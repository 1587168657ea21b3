"""Opening gloo links among the agents of a process group, who find each other in its store."""

import contextlib
import json
import threading
from collections.abc import Sequence

import torch.distributed as dist

from fedcons.network.gloo.link import GlooLink
from fedcons.network.gloo.pairs import Pair, PollingStore, new_device
from fedcons.network.gloo.rendezvous import (
    PATIENCE,
    attempt_of,
    default_store,
    poll,
    poll_for_agents,
    store_errors,
)
from fedcons.network.liveness.detector import FailureDetector
from fedcons.network.transport import Failure, T


class GlooTransport:
    """A `Transport` among the agents of torch's default process group.

    It uses only that group's ranks and store. Its links are connections of their own, so it never
    disturbs the user's collectives, and connects only the agents that are neighbours.
    """

    def __init__(
        self,
        group: dist.ProcessGroup,
        detector: FailureDetector,
        number: int = 1,
        patience: float = PATIENCE,
    ) -> None:
        """`number` counts the process's transports, and keeps their keys in the store apart.

        The other agents get `patience` seconds for their first greeting.
        """
        self.rank = group.rank()
        self.size = group.size()
        self._detector = detector
        self._patience = patience
        attempt = attempt_of(group, patience)
        self._store = dist.PrefixStore(f"fedcons-links/{attempt.name}/{number}", default_store())
        # Heartbeats have an I/O thread of their own, which no long message keeps busy.
        self._message_device = new_device(attempt.address)
        self._heartbeat_device = new_device(attempt.address)
        self._links: dict[int, GlooLink] = {}
        self._closed = threading.Event()

    def exchange_greetings(self, serial: int, greeting: T) -> list[T]:
        keys = [f"{serial}/{rank}" for rank in range(self.size)]
        with store_errors():
            self._store.set(keys[self.rank], json.dumps(greeting))
            patience = self._patience if serial == 1 else PATIENCE
            if not poll_for_agents(lambda: self._have_all_greeted(keys), patience):
                absent = next((r for r, key in enumerate(keys) if not self._store.check([key])), 0)
                raise Failure.lost(absent, "it never joined the others").error()
            greetings = [json.loads(text) for text in self._store.multi_get(keys)]
            readers = f"{serial}/seen"
            self._store.add(readers, 1)
            if self.rank == 0:  # it may host the store, so it must not leave first
                poll(lambda: self._store.add(readers, 0) == self.size, 5)
        for link in self._links.values():
            link.finish_all()  # such as the last exchange of an optimizer that is no longer used
        return greetings

    def _have_all_greeted(self, keys: list[str]) -> bool:
        """Say whether every agent has set its key, and raise if one never will."""
        for peer in self._links:
            if self._detector.has_ended(peer) and not self._store.check([keys[peer]]):
                self._detector.fail_for_early_end(peer)
        self._detector.raise_if_failed()
        return self._store.check(keys)

    def open(self, peers: Sequence[int], timeout: float) -> dict[int, GlooLink]:
        # Each opens on a thread that can be given up, since gloo ignores timeouts as it connects.
        for peer in peers:
            if peer not in self._links:
                threading.Thread(target=self._open_link, args=[peer], daemon=True).start()

        def unopened() -> list[int]:
            self._detector.raise_if_failed()
            return [peer for peer in peers if peer not in self._links]

        poll(lambda: not unopened(), max(timeout, 2 + self.size / 2))
        for peer in unopened():
            reason = (
                f"no link could be opened between it and agent {self.rank}. Check the firewall, "
                "and set GLOO_SOCKET_IFNAME if a host has several networks"
            )
            self._detector.declare(Failure.lost(peer, reason))
        self._detector.raise_if_failed()
        return {peer: self._links[peer] for peer in peers}

    def _open_link(self, peer: int) -> None:
        name, is_lower = f"{min(self.rank, peer)}-{max(self.rank, peer)}", self.rank < peer

        def pair(purpose: str, device: object) -> Pair:
            store = dist.PrefixStore(f"{name}/{purpose}", self._store)
            return Pair(PollingStore(store, self._closed), is_lower, device)

        with contextlib.suppress(RuntimeError):  # `open` reports a link that stays unopened
            messages = pair("messages", self._message_device)
            heartbeats = pair("heartbeats", self._heartbeat_device)
            self._links[peer] = GlooLink(peer, messages, heartbeats, self._detector)

    def close(self) -> None:
        self._closed.set()
        for link in list(self._links.values()):
            link.close()
