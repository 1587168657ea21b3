"""What the cards show: whom this process can reach, and the view that those would make."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property

import networkx as nx

from fedcons.network.graph import Graph, Topology, edges_of
from fedcons.network.membership.cards import Card, Edge

#: Two ranks, the lower first.
Pair = tuple[int, int]


class Layout:
    """Says which links some of the agents should have between them."""

    def __init__(self, topology: Topology, size: int) -> None:
        self.size = size
        #: A named topology can be laid again. A list of edges allows no other link.
        self.name = topology if isinstance(topology, str) else None
        self.edges = Graph(topology, size).edges
        self._laid: dict[int, list[Pair]] = {}

    def pairs(self, ranks: Sequence[int]) -> set[Pair]:
        """Lay the topology over these ranks, which are in ascending order."""
        if self.name is None:
            return {(low, high) for low, high in self.edges if low in ranks and high in ranks}
        if len(ranks) not in self._laid:
            self._laid[len(ranks)] = edges_of(self.name, len(ranks), seed=0)
        return {(ranks[min(edge)], ranks[max(edge)]) for edge in self._laid[len(ranks)]}

    def neighbours(self, rank: int, ranks: Sequence[int]) -> set[int]:
        return {end for pair in self.pairs(ranks) if rank in pair for end in pair} - {rank}

    def allows(self, rank: int, peer: int) -> bool:
        return self.name is not None or (min(rank, peer), max(rank, peer)) in self.edges


class Picture:
    """One process's reading of the cards at one moment. In time, all that are linked read alike."""

    def __init__(self, own: Card, cards: Mapping[str, Card], layout: Layout) -> None:
        self.own = own
        self._layout = layout
        self._cards = dict(cards)
        #: The processes that some path of links leads to, this one among them.
        self.reachable = self._walk(self._cards)

    def _links(self, card: Card) -> Iterator[tuple[str, Card]]:
        """Yield the links that both ends hold to be open, each with the card at its far end."""
        for link, process in card.links.items():
            other = self._cards.get(process)
            if other is not None and other.links.get(link) == card.process:
                yield link, other

    def _walk(self, among: Collection[str], avoids_quiet: bool = False) -> dict[str, Card]:
        found, frontier = {self.own.process: self.own}, [self.own]
        while frontier:
            card = frontier.pop()
            for link, other in self._links(card):
                is_avoided = avoids_quiet and link in (*card.quiet_links, *other.quiet_links)
                if other.process in among and other.process not in found and not is_avoided:
                    found[other.process] = other
                    frontier.append(other)
        return found

    @cached_property
    def audible(self) -> dict[str, Card]:
        """The processes that can be reached without a link that has fallen quiet."""
        return self._walk(self.reachable, avoids_quiet=True)

    @cached_property
    def has_begun(self) -> bool:
        """Whether a run is under way, or some process has a trained model to go on from."""
        return any(card.view_number or card.has_model for card in self.reachable.values())

    @cached_property
    def _invited(self) -> set[str]:
        proposals = [card.proposal for card in self.reachable.values() if card.proposal]
        return {process for view in proposals for process in view.processes}

    def is_late(self, card: Card) -> bool:
        """Say whether a process has found a run under way, and has not yet asked to join it."""
        return card.stage == "starting" and self.has_begun and card.process not in self._invited

    @cached_property
    def candidates(self) -> dict[int, Card]:
        """The process that would take part for each rank. Of two, it is the one that has so far."""
        willing = [
            card
            for card in self.reachable.values()
            if card.stage in ("starting", "present") and not self.is_late(card)
        ]
        willing.sort(key=lambda card: (card.rank, card.view_number, card.process))
        return {card.rank: card for card in willing}

    @cached_property
    def members(self) -> list[Card]:
        """The candidates that this one could exchange with, by rank, or none if it is not one."""
        processes = {card.process for card in self.candidates.values()}
        if self.own.process not in processes:
            return []
        return sorted(self._walk(processes).values(), key=lambda card: card.rank)

    @cached_property
    def links(self) -> dict[Pair, list[str]]:
        """The open links between members, by their two positions. Both ends may have dialled."""
        positions = {card.process: position for position, card in enumerate(self.members)}
        links: dict[Pair, list[str]] = {}
        for position, card in enumerate(self.members):
            for link, other in self._links(card):
                if positions.get(other.process, -1) > position:
                    links.setdefault((position, positions[other.process]), []).append(link)
        return links

    @cached_property
    def edges(self) -> list[Edge]:
        """The topology's links that are open, and as few others as join all the members."""
        ranks = [card.rank for card in self.members]
        laid = self._layout.pairs(ranks)
        is_laid = {(low, high): (ranks[low], ranks[high]) in laid for low, high in self.links}
        edges, joined = [], nx.utils.UnionFind()
        for low, high in sorted(self.links, key=lambda pair: (not is_laid[pair], pair)):
            if is_laid[low, high] or joined[low] != joined[high]:
                joined.union(low, high)
                edges.append(Edge(low, high, min(self.links[low, high])))
        return edges

    def wanted_peers(self, searches: bool) -> set[int]:
        """List the ranks that this process should have a link to.

        With `searches` they include every agent that it cannot hear, wherever the topology allows.
        """
        rank, everyone = self.own.rank, range(self._layout.size)
        unheard = set(everyone) - {card.rank for card in self.audible.values()}
        peers = unheard & self._layout.neighbours(rank, everyone)
        if searches:
            peers = {peer for peer in unheard if self._layout.allows(rank, peer)}
        if self.members:
            return peers | self._layout.neighbours(rank, sorted(self.candidates))
        return peers | self._layout.neighbours(rank, everyone)
