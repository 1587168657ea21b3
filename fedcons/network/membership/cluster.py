"""What gossip shows: which processes are within reach, and the view that those would make."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import networkx as nx

from fedcons.network.membership.gossip import Edge, PeerState, View
from fedcons.network.membership.linking.layout import Layout, Pair


def _is_heard(link: str, state: PeerState, other: PeerState) -> bool:
    return link not in state.quiet_links and link not in other.quiet_links


def _flaps(state: PeerState, other: PeerState) -> bool:
    return other.process in state.flapping or state.process in other.flapping


def _is_dependable(link: str, state: PeerState, other: PeerState) -> bool:
    return _is_heard(link, state, other) and not _flaps(state, other)


class ClusterState:
    """The run as one process knows it from gossip. Linked processes come to see the same."""

    def __init__(self, own: PeerState, states: Mapping[str, PeerState], layout: Layout) -> None:
        self.own = own
        self._layout = layout
        #: The latest state of every known process, including those that are out of reach.
        self.states = dict(states)
        #: The processes that some path of links leads to, this one among them.
        self.reachable = self._walk(self.states)

    def _links(self, state: PeerState) -> Iterator[tuple[str, PeerState]]:
        """Yield the links that both ends hold to be open, each with the state at its far end."""
        for link, process in state.links.items():
            other = self.states.get(process)
            if other is not None and other.links.get(link) == state.process:
                yield link, other

    def _walk(
        self,
        among: Mapping[str, PeerState],
        is_usable: Callable[[str, PeerState, PeerState], bool] | None = None,
    ) -> dict[str, PeerState]:
        found, frontier = {self.own.process: self.own}, [self.own]
        while frontier:
            state = frontier.pop()
            for link, process in state.links.items():
                if process in found or process not in among:
                    continue
                other = among[process]
                is_open = other.links.get(link) == state.process
                if is_open and (is_usable is None or is_usable(link, state, other)):
                    found[process] = other
                    frontier.append(other)
        return found

    @cached_property
    def is_calm(self) -> bool:
        """Whether no link has fallen quiet."""
        return not any(state.quiet_links for state in self.reachable.values())

    @cached_property
    def audible(self) -> dict[str, PeerState]:
        """The processes that can be reached without a link that has fallen quiet."""
        return self.reachable if self.is_calm else self._walk(self.reachable, _is_heard)

    @cached_property
    def audible_ranks(self) -> frozenset[int]:
        return frozenset(state.rank for state in self.audible.values())

    @cached_property
    def dependable_ranks(self) -> frozenset[int]:
        """The ranks that can be reached without a link that is quiet, or keeps dropping out."""
        if not self.flapping:
            return self.audible_ranks
        return frozenset(state.rank for state in self._walk(self.audible, _is_dependable).values())

    @cached_property
    def flapping(self) -> set[Pair]:
        """The pairs of ranks within reach whose link keeps dropping out."""
        return {
            (min(state.rank, other.rank), max(state.rank, other.rank))
            for state in self.reachable.values()
            for process in state.flapping
            if (other := self.reachable.get(process))
        }

    def has_flapping_link_to(self, rank: int) -> bool:
        return (min(rank, self.own.rank), max(rank, self.own.rank)) in self.flapping

    @cached_property
    def start_error(self) -> str:
        """Why the run cannot begin, if any process knows of a reason."""
        return min(
            filter(None, (state.start_error for state in self.reachable.values())), default=""
        )

    @cached_property
    def has_waiting_member(self) -> bool:
        return any(state.is_waiting for state in self.members)

    @cached_property
    def has_begun(self) -> bool:
        """Whether a run is under way, or some process has a trained model to go on from."""
        return any(state.view_number or state.has_model for state in self.reachable.values())

    @cached_property
    def _invited(self) -> set[str]:
        proposals = [state.proposal for state in self.reachable.values() if state.proposal]
        return {process for view in proposals for process in view.processes}

    def is_late(self, state: PeerState) -> bool:
        """Say whether a process has found a run under way, and has not yet asked to join it."""
        return state.stage == "starting" and self.has_begun and state.process not in self._invited

    def can_finish(self, view: View, exchange: str) -> bool:
        """Say whether all of a view's links are sound, and no member has given up that exchange."""
        states = [self.reachable[p] for p in view.processes if p in self.reachable]
        if len(states) < len(view.processes):
            return False

        def is_sound(link: str, low: PeerState, high: PeerState) -> bool:
            return link in dict(self._links(low)) and _is_dependable(link, low, high)

        def is_still_in(state: PeerState) -> bool:
            """A member with an older view number may have entered, and not yet have said so."""
            is_in_view = state.view_number == view.number and state.is_in_view
            return is_in_view or state.view_number < view.number

        return all(is_sound(e.link, states[e.low], states[e.high]) for e in view.edges) and all(
            is_still_in(state) or state.last_exchange == exchange for state in states
        )

    @cached_property
    def candidates(self) -> dict[int, PeerState]:
        """The process that would take part for each rank. Of two, it is the one that has so far."""
        willing = [
            state
            for state in self.reachable.values()
            if state.stage in ("starting", "present") and not self.is_late(state)
        ]
        willing.sort(key=lambda state: (state.rank, state.view_number, state.process))
        return {state.rank: state for state in willing}

    @cached_property
    def members(self) -> list[PeerState]:
        """The candidates that this one could exchange with, by rank, or none if it is not one."""
        states = {state.process: state for state in self.candidates.values()}
        if self.own.process not in states:
            return []
        joined = states if len(states) == len(self.reachable) else self._walk(states)
        return sorted(joined.values(), key=lambda state: state.rank)

    @cached_property
    def offered_view(self) -> View | None:
        """The leader's proposal, if it has a place for this process, which has yet to enter it."""
        view = self.members[0].proposal if self.members else None
        if view and view.number > self.own.view_number and self.own.process in view.processes:
            return view
        return None

    @cached_property
    def member_processes(self) -> list[str]:
        return [state.process for state in self.members]

    @cached_property
    def links(self) -> dict[Pair, list[str]]:
        """The open links between members, by their two positions. Both ends may have dialled."""
        positions = {state.process: position for position, state in enumerate(self.members)}
        links: dict[Pair, list[str]] = {}
        for position, state in enumerate(self.members):
            for link, other in self._links(state):
                if positions.get(other.process, -1) > position:
                    links.setdefault((position, positions[other.process]), []).append(link)
        return links

    @cached_property
    def edges(self) -> list[Edge]:
        """The topology's links that are open, and as few others as join all the members.

        One that keeps dropping out is taken only if nothing else joins its ends.
        """
        members = self.members
        laid = self._layout.pairs([state.rank for state in members])

        def demerits(pair: Pair) -> tuple[bool, bool]:
            low, high = members[pair[0]], members[pair[1]]
            return _flaps(low, high), (low.rank, high.rank) not in laid

        edges, joined = [], nx.utils.UnionFind()
        for against, (low, high) in sorted((demerits(pair), pair) for pair in self.links):
            if not any(against) or joined[low] != joined[high]:
                joined.union(low, high)
                edges.append(Edge(low, high, min(self.links[low, high])))
        return edges
