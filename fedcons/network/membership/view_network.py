"""Sums and messages among the members of one view."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NoReturn, TypeVar

import numpy as np

from fedcons.errors import InputError
from fedcons.network.exchange import Network, Traffic
from fedcons.network.graph import Graph
from fedcons.network.masking.masks import Masks
from fedcons.network.membership.view_links import ViewLinks
from fedcons.network.purposes import Purpose
from fedcons.network.study import Study
from fedcons.network.transport import MALFORMED

T = TypeVar("T")
#: A payload goes in messages of at most so many bytes, so that several hops can overlap.
_LONGEST_MESSAGE = 2**18
#: A sixteenth of them may be on their way at once, within these limits.
_FEWEST_UNDER_WAY, _MOST_UNDER_WAY = 8, 128


@dataclass(frozen=True)
class Payload:
    """Bytes that are produced only as they are sent."""

    length: int
    parts: Iterator[memoryview]


class ViewNetwork(Network):
    """A `Network` whose agents are a view's members. Any call may raise `ViewEndedError`."""

    def __init__(self, links: ViewLinks, traffic: Traffic, study: Study | None) -> None:
        """It adds what it sends to `traffic`, and in a study, to the audit log.

        In a study with masks, all members make theirs together.
        """
        super().__init__(None)
        self.view = view = links.view
        self.traffic = traffic
        self._view_links = links
        self._take_place(links, Graph([(edge.low, edge.high) for edge in view.edges], links.size))
        if study is not None:
            self._study = replace(study, masks=None, audit=study.audit.among(view.ranks))
            if study.masks:
                self._study.masks = self._agree_on_masks(study)
                # A site that has come back knows only of its own consent.
                study.objectors[:] = self.union(Purpose.MEMBERSHIP, [study.objectors])[0]

    def _agree_on_masks(self, study: Study) -> Masks:
        """Make new secrets, since masks cancel only in a sum over all the sites that share them.

        Each site signs its public key, so that none that passes it on can replace it.
        """
        masks = Masks()

        def statement(public: str) -> bytes:
            return f"fedcons masks in view {self.view.name}: {public}".encode()

        signature = study.key.sign(statement(masks.public)).hex()
        signed = self.gather(Purpose.MEMBERSHIP, (masks.public, signature))
        with contextlib.suppress(*MALFORMED):
            if all(
                study.sites[rank].certificate.has_signed(bytes.fromhex(proof), statement(public))
                for rank, (public, proof) in zip(self.view.ranks, signed, strict=True)
            ):
                masks.agree([public for public, _ in signed])
                return masks
        raise InputError("a site passed on a key for the masks that its owner did not sign")

    def wait_for_end(self) -> NoReturn:
        """Do nothing more in this view, which another member is about to leave."""
        self._view_links.wait_for_end()

    def relay(
        self,
        what: str,
        holders: Sequence[int],
        lacking: Sequence[int],
        pack: Callable[[], Payload],
        unpack: Callable[[Iterator[memoryview]], T],
    ) -> T | None:
        """Bring each member that lacks something a payload from the nearest member that holds it.

        `pack` is called at the holders that send. Returns what `unpack` gives where it is lacking.
        """
        paths = self.graph.paths_from(holders)
        hops = {hop for member in lacking for hop in pairwise(paths[member])}
        sources = [source for source, target in hops if target == self.rank]
        targets = sorted(target for source, target in hops if source == self.rank)
        self.traffic.rounds += max(len(paths[member]) - 1 for member in lacking)
        if not (sources or targets):
            return None
        parts = self._pass_on(what, Payload(0, iter(())) if sources else pack(), sources, targets)
        unpacked = unpack(parts) if self.rank in lacking else None
        for _ in parts:  # which sends whatever is left
            pass
        return unpacked

    def _pass_on(
        self, what: str, payload: Payload, sources: list[int], targets: list[int]
    ) -> Iterator[memoryview]:
        """Send each message on as it comes. Receipts keep all but a few from waiting in memory."""

        def pass_on(what: str, words: np.ndarray) -> np.ndarray:
            transfer = partial(self._transfer, Purpose.COMMON_MODEL, what)
            if sources:
                (words,) = transfer(words, [], sources)
            transfer(words, targets, [])
            return words

        length = int(pass_on(f"the length of {what}", np.array([payload.length], float))[0])
        starts = range(0, length, _LONGEST_MESSAGE)
        under_way = min(max(len(starts) // 16, _FEWEST_UNDER_WAY), _MOST_UNDER_WAY)
        receipt = partial(self._transfer, Purpose.CONTROL, f"a receipt for {what}", np.zeros(0))
        unsent = memoryview(b"")
        for number, start in enumerate(starts):
            size = min(_LONGEST_MESSAGE, length - start)
            words = np.zeros(math.ceil(size / 8))
            room = words.view(np.uint8)[: 0 if sources else size].data
            while room:
                unsent = unsent or next(payload.parts)
                count = min(len(room), len(unsent))
                room[:count] = unsent[:count]
                room, unsent = room[count:], unsent[count:]
            if number >= under_way:
                receipt([], targets)
            words = pass_on(what, words)
            if number + under_way < len(starts):
                receipt(sources, [])
            yield words.view(np.uint8)[:size].data
