"""When a process should propose a new view. Only the member with the lowest rank ever does."""

from fedcons.network.membership.cluster import ClusterState
from fedcons.network.membership.gossip import View
from fedcons.network.membership.linking.pauses import spreading_time

#: Seconds for which the members and links must stay as they are. New links open in less.
_SETTLE = 0.15
#: The same when so many have gone that they may only have lost their way here.
_SETTLE_AFTER_GREAT_LOSS = 0.6
#: A link that keeps opening and closing puts a view off for no longer than this.
_LONGEST_DELAY = 1.5


class Leader:
    """Proposes a view once the last one no longer fits the cluster, and that has settled."""

    def __init__(self, size: int) -> None:
        self._size = size
        #: What many agents add to each wait: news must reach them, and their answers come back.
        self._round_trip = 2 * spreading_time(size)
        self._cluster: ClusterState | None = None
        self._fits = False
        #: The members and their links, and when those last changed.
        self._shape: object = None
        self._changed_at = 0.0
        #: How many members are still in a view, and when the last one left.
        self._staying, self._left_at = 0, 0.0
        #: Since when a new view has been needed, if one is.
        self._needed_since: float | None = None

    def proposal(
        self, cluster: ClusterState, last_view: View | None, can_go_on: bool, now: float
    ) -> View | None:
        """Return a new view for this process to propose, or None."""
        leads = bool(cluster.members) and cluster.members[0] is cluster.own
        if not leads:
            self._shape = None
        elif cluster is not self._cluster:
            self._read(cluster, now)
        if not (can_go_on and leads) or self._fits:
            self._needed_since = None
            return None

        if self._needed_since is None:
            self._needed_since = now
        is_overdue = now - self._needed_since >= _LONGEST_DELAY + 2 * self._round_trip
        if not (is_overdue or self._has_settled(cluster, last_view, now)):
            return None
        highest = max(state.view_number for state in cluster.reachable.values())
        return View(
            number=(highest // self._size + 1) * self._size + cluster.own.rank,
            ranks=[state.rank for state in cluster.members],
            processes=cluster.member_processes,
            edges=cluster.edges,
        )

    def _read(self, cluster: ClusterState, now: float) -> None:
        self._cluster, self._fits = cluster, _still_fits(cluster)
        shape = cluster.member_processes, [(edge.low, edge.high) for edge in cluster.edges]
        if shape != self._shape:
            self._shape, self._changed_at = shape, now
        staying = sum(state.is_in_view for state in cluster.members)
        if staying < self._staying:
            self._left_at = now
        self._staying = staying

    def _has_settled(self, cluster: ClusterState, last_view: View | None, now: float) -> bool:
        # A proposal can overtake the last view's messages on their long way round a ring. Members
        # that were about to leave that view would then have to leave the next one too.
        if self._staying and now - self._left_at < self._round_trip:
            return False
        settling_time = _SETTLE + self._round_trip
        if last_view and _is_great_loss(cluster.member_processes, last_view):
            settling_time = max(settling_time, _SETTLE_AFTER_GREAT_LOSS)
        return now - self._changed_at >= settling_time


def _still_fits(cluster: ClusterState) -> bool:
    """Say whether this process's last proposal is still the right view, which nobody has left."""
    view = cluster.own.proposal
    if view is None or view.processes != cluster.member_processes:
        return False
    if [(e.low, e.high) for e in view.edges] != [(e.low, e.high) for e in cluster.edges]:
        return False
    return all(edge.link in cluster.links[edge.low, edge.high] for edge in view.edges) and all(
        state.view_number < view.number or (state.view_number == view.number and state.is_in_view)
        for state in cluster.members
    )


def _is_great_loss(processes: list[str], last_view: View) -> bool:
    gone = len(set(last_view.processes) - set(processes))
    return gone > 1 or gone >= len(processes)
