"""Passing totals on to the processes that have missed them, outside any view."""

from collections.abc import Callable, Collection

from fedcons.errors import InputError
from fedcons.network.membership.cluster import ClusterState
from fedcons.network.membership.linking.link import FrameKind, MeshLink
from fedcons.network.membership.totals import SumKey, Total, Totals
from fedcons.network.purposes import Purpose
from fedcons.network.study import Study


class Replay:
    """Sends a total on every link once some process wants it, so it reaches one at any distance."""

    def __init__(
        self, totals: Totals, links: Collection[MeshLink], now: Callable[[], float]
    ) -> None:
        """`links` follows the links that are open."""
        self._totals = totals
        self._links = links
        self._now = now
        self._study = Study.current

    def answer_wants(self, cluster: ClusterState) -> None:
        """A member that is still in the view of a sum is about to have its total anyway."""
        for state in cluster.reachable.values():
            if state.wanted_sum and state is not cluster.own:
                key = SumKey(*state.wanted_sum)
                total = self._totals.find(key)
                if total and not (state.is_in_view and state.view_number == total.view_number):
                    self._flood(key, total)

    def leave_latest_behind(self) -> None:
        """A process that leaves ends its view, perhaps before the last total has reached all."""
        key = self._totals.latest
        if key and (total := self._totals.find(key)):
            self._flood(key, total)

    def give_first(self, link: MeshLink, held: int) -> None:
        """Give a process that has no optimizer yet the totals from before the first step."""
        for key, total in self._totals.first_from(held):
            self._send(key, total, link)

    def _flood(self, key: SumKey, total: Total) -> None:
        for link in self._links:
            if link.name not in total.sent_on:
                total.sent_on.add(link.name)
                self._send(key, total, link)

    def _send(self, key: SumKey, total: Total, link: MeshLink) -> None:
        if self._study and total.size:
            peers = [link.wire.peer_rank]
            try:
                self._study.audit.record(peers, Purpose.POOLED, "a total", total.size)
            except InputError:  # nothing leaves unrecorded, and the loop's next message will raise
                return
        for frame in total.frames(key):
            link.send(self._now(), FrameKind.TOTAL, frame)
