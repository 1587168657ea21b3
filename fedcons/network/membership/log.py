"""Log messages and errors that say which agents have come and gone, and why."""

import logging
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from fedcons.errors import AgentLostError
from fedcons.network.membership.cluster import ClusterState
from fedcons.network.membership.gossip import PeerState, View
from fedcons.network.membership.hello import Hello
from fedcons.network.membership.linking.layout import Pair
from fedcons.notes import plain

_LOG = logging.getLogger("fedcons")


def listed(ranks: Iterable[int]) -> str:
    names = [str(rank) for rank in ranks]
    return f"agent {names[0]}" if len(names) == 1 else f"agents {', '.join(names)}"


@dataclass(frozen=True)
class _LastSeen:
    """The last that was seen of a process."""

    state: PeerState
    is_audible: bool


class MembershipLog:
    """Logs each change among the members once, and explains a run that cannot go on."""

    def __init__(self, rank: int, timeout: float) -> None:
        self._rank = rank
        self._timeout = timeout
        #: The members of the last view that came to any work, by rank.
        self._members: dict[int, str] = {}
        #: The processes of those members that have gone since, in the order in which they went.
        self._gone: list[str] = []
        #: The last sighting of each of those members that is out of reach.
        self._last_seen: dict[str, _LastSeen] = {}
        self._cluster: ClusterState | None = None
        self._flapping: set[Pair] = set()
        self._has_seen_a_finish = self._came_late = False
        #: The last process of each rank that was turned away.
        self._refused: dict[int, str] = {}

    def observe(self, cluster: ClusterState) -> None:
        self._last_seen = {
            process: seen
            for process in self._members.values()
            if process not in cluster.reachable and (seen := self._find_last_seen(process, cluster))
        }
        self._cluster = cluster
        self._has_seen_a_finish |= any(state.finished_with for state in cluster.reachable.values())
        self._came_late |= cluster.is_late(cluster.own)
        self._record_departures(cluster)
        self._log_flapping(cluster)

    def _find_last_seen(self, process: str, latest: ClusterState | None) -> _LastSeen | None:
        """`latest` may have a state that came just as the process went, and says why it did."""
        if latest and self._cluster and process in self._cluster.reachable:
            return _LastSeen(latest.states[process], process in self._cluster.audible)
        return self._last_seen.get(process)

    def _log_flapping(self, cluster: ClusterState) -> None:
        for low, high in sorted(cluster.flapping - self._flapping):
            _LOG.warning(
                "the link between agents %d and %d keeps dropping out; agent %d goes on without "
                "it, if there is another way",
                *(low, high, self._rank),
            )
        for low, high in sorted(self._flapping - cluster.flapping):
            if {low, high} <= cluster.audible_ranks:
                _LOG.warning(
                    "the link between agents %d and %d has stopped dropping out; agent %d trusts "
                    "it again",
                    *(low, high, self._rank),
                )
        self._flapping = cluster.flapping

    def _record_departures(self, cluster: ClusterState) -> None:
        """Add the members that have just gone to `_gone`, and drop those that are back."""
        willing = {state.process for state in cluster.candidates.values()}
        gone = [process for process in self._members.values() if process not in willing]
        was_gone = set(self._gone)
        still_gone = [process for process in self._gone if process not in willing]
        just_gone = [process for process in gone if process not in was_gone]
        # A lost agent hides those beyond it, which seem to go at the same moment. So one that had
        # a link to a process still within reach counts as having gone first.
        just_gone.sort(key=lambda process: not self._had_link_to(process, cluster.reachable))
        self._gone = still_gone + just_gone

    def _had_link_to(self, process: str, others: Collection[str]) -> bool:
        seen = self._find_last_seen(process, self._cluster)
        return seen is not None and any(peer in others for peer in seen.state.links.values())

    def _why_gone(self, process: str) -> str:
        seen = self._find_last_seen(process, self._cluster)
        if seen and seen.state.stage == "left":
            return plain(seen.state.leave_reason)
        if seen and seen.state.stage == "stalled":
            return f"its training loop kept the others waiting for {self._timeout:g} s"
        if seen and not seen.is_audible:
            return f"nothing was heard from it for {self._timeout:g} s"
        return "its links closed"

    def view_opened(self, view: View, size: int) -> None:
        """Log how the members differ from those of the last view that was opened."""
        before, members = self._members, dict(zip(view.ranks, view.processes, strict=True))
        changes = [
            f"agent {rank} was lost: {self._why_gone(process)}"
            for rank, process in before.items()
            if members.get(rank) != process
        ]
        if before:
            changes += [
                f"agent {rank} has joined"
                for rank, process in members.items()
                if before.get(rank) != process
            ]
        elif not self._came_late:
            changes += [f"agent {rank} has not come" for rank in range(size) if rank not in members]
        self._members, self._gone = members, []
        for change in changes:
            _LOG.warning(
                "%s; agent %d goes on, with %d of %d", change, self._rank, len(members), size
            )

    def refusal(self, theirs: Hello, difference: str) -> None:
        if self._refused.get(theirs.rank) != theirs.process:
            self._refused[theirs.rank] = theirs.process
            _LOG.warning(
                "agent %d refused a process that came as agent %d, since %s",
                *(self._rank, theirs.rank, plain(difference)),
            )

    def shortage(self, cluster: ClusterState, size: int, min_agents: int) -> AgentLostError:
        """Say why this process gives up. The first to go is named, since others may follow it."""
        present = [state.rank for state in cluster.members]
        if not present:
            fault = f"another process is agent {self._rank} of this run; give each its own RANK"
            return AgentLostError(fault, self._rank)
        absent = [rank for rank in range(size) if rank not in present]
        turns = {process: turn for turn, process in enumerate(self._gone)}
        lost = [rank for rank in absent if rank in self._members]
        lost.sort(key=lambda rank: turns.get(self._members[rank], len(turns)))
        if not lost:
            others = (
                "have finished" if self._has_seen_a_finish else "have finished, or never started"
            )
            fault = f"agent {self._rank} found no run to join: {listed(absent)} did not come"
            fault += f". The others {others}"
            if min_agents <= len(present) <= size / 2:
                fault += ". Without a checkpoint, a run begins only with over half of its agents"
            return AgentLostError(fault, min(absent, default=None))
        first, *later = lost
        fault = f"agent {first} was lost: {self._why_gone(self._members[first])}"
        if later:
            fault += f". Then {listed(sorted(later))} went too"
        fault += (
            f". That leaves {listed(present)}, where min_agents is {min_agents}, and none came "
            f"back within {self._timeout:g} s"
        )
        if len(present) == 1:
            fault += ". If this agent was itself frozen or cut off, the others may have finished"
        return AgentLostError(fault, first)
