"""Whom a process dials, and when."""

from collections.abc import Collection
from dataclasses import dataclass

from fedcons.network.membership.cluster import ClusterState
from fedcons.network.membership.linking.layout import Layout
from fedcons.network.membership.linking.pauses import SHORTEST_PAUSE, longer, spreading_time
from fedcons.network.membership.linking.search import Search
from fedcons.network.membership.wires import Dialler

#: Seconds before the first dial at the end with the higher rank, so that both seldom dial at once.
_SECOND_DIAL = 0.1


@dataclass
class _Retry:
    """When an agent that has no link to this one is dialled next."""

    next_at: float
    pause: float = SHORTEST_PAUSE


class Dialling:
    """Dials the neighbours that the layout gives this process, and searches for the other agents.

    The layout is laid over all ranks at first, and later over the candidates once they have
    stopped changing. To lay it over each passing set would open links that are never used.
    """

    def __init__(self, dialler: Dialler, layout: Layout) -> None:
        self._dialler = dialler
        self._layout = layout
        self._search = Search(dialler.rank, dialler.size, dialler.is_dialling)
        self._settling_time = spreading_time(dialler.size)
        #: This process's neighbours among all ranks, and among the candidates as they last settled.
        self._first_peers = self._peers = layout.peers(dialler.rank, range(dialler.size))
        self._candidates: list[int] = []
        #: When the candidates last changed, unless the layout has been laid over them since.
        self._changed_at: float | None = None
        self._retries: dict[int, _Retry] = {}
        self._addresses: dict[int, str] = {}

    @property
    def is_searching_urgently(self) -> bool:
        return self._layout.name is not None and self._search.is_urgent

    def observe(self, cluster: ClusterState) -> None:
        self._addresses |= {state.rank: state.address for state in cluster.reachable.values()}
        self._search.note_found(cluster.dependable_ranks)
        candidates = sorted(cluster.candidates) if cluster.members else []
        if candidates != self._candidates:
            self._candidates, self._changed_at = candidates, self._dialler.clock.now()

    def dial(
        self, cluster: ClusterState, linked: Collection[int], lays_again: bool, searches: bool
    ) -> None:
        """Make the dials that are due. `linked` has the ranks that need none."""
        now = self._dialler.clock.now()
        if lays_again:
            self._lay_again_if_settled(now)
        wanted = self._first_peers
        if lays_again and cluster.members:
            wanted = (wanted - cluster.audible_ranks) | self._peers
        self._retry([peer for peer in sorted(wanted) if peer not in linked], now)
        if searches and self._layout.name is not None:
            for peer in self._search.take_turn(now):
                if not (peer in wanted or peer in linked or cluster.has_flapping_link_to(peer)):
                    self._search.note_dial(peer)
                    self._dialler.dial(peer, self._addresses.get(peer))

    def _lay_again_if_settled(self, now: float) -> None:
        if self._changed_at is not None and now - self._changed_at >= self._settling_time:
            self._changed_at = None
            ranks = self._candidates or range(self._layout.size)
            self._peers = self._layout.peers(self._dialler.rank, ranks)

    def _retry(self, lacking: list[int], now: float) -> None:
        """Dial these again and again, less and less often."""
        rank = self._dialler.rank
        self._retries = {
            peer: self._retries.get(peer) or _Retry(now + _SECOND_DIAL * (rank > peer))
            for peer in lacking
        }
        for peer, retry in self._retries.items():
            if now >= retry.next_at:
                retry.pause = longer(retry.pause)
                retry.next_at = now + retry.pause
                self._dialler.dial(peer, self._addresses.get(peer))
