"""What the cards show: whom this process can reach, and the view that those would make."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property

import networkx as nx

from fedcons.network.membership.gossip import Card, Edge, View
from fedcons.network.membership.linking.layout import Layout, Pair


def _is_heard(link: str, card: Card, other: Card) -> bool:
    return link not in card.quiet_links and link not in other.quiet_links


def _flaps(card: Card, other: Card) -> bool:
    return other.process in card.flapping or card.process in other.flapping


def _is_dependable(link: str, card: Card, other: Card) -> bool:
    return _is_heard(link, card, other) and not _flaps(card, other)


class Picture:
    """One process's reading of the cards at one moment. In time, all that are linked read alike."""

    def __init__(self, own: Card, cards: Mapping[str, Card], layout: Layout) -> None:
        self.own = own
        self._layout = layout
        #: Those of the processes that are out of reach too.
        self.cards = dict(cards)
        #: The processes that some path of links leads to, this one among them.
        self.reachable = self._walk(self.cards)

    def _links(self, card: Card) -> Iterator[tuple[str, Card]]:
        """Yield the links that both ends hold to be open, each with the card at its far end."""
        for link, process in card.links.items():
            other = self.cards.get(process)
            if other is not None and other.links.get(link) == card.process:
                yield link, other

    def _walk(
        self, among: Mapping[str, Card], is_usable: Callable[[str, Card, Card], bool] | None = None
    ) -> dict[str, Card]:
        found, frontier = {self.own.process: self.own}, [self.own]
        while frontier:
            card = frontier.pop()
            for link, process in card.links.items():
                if process in found or process not in among:
                    continue
                other = among[process]
                is_open = other.links.get(link) == card.process
                if is_open and (is_usable is None or is_usable(link, card, other)):
                    found[process] = other
                    frontier.append(other)
        return found

    @cached_property
    def is_calm(self) -> bool:
        """Whether no link has fallen quiet."""
        return not any(card.quiet_links for card in self.reachable.values())

    @cached_property
    def audible(self) -> dict[str, Card]:
        """The processes that can be reached without a link that has fallen quiet."""
        return self.reachable if self.is_calm else self._walk(self.reachable, _is_heard)

    @cached_property
    def audible_ranks(self) -> frozenset[int]:
        return frozenset(card.rank for card in self.audible.values())

    @cached_property
    def dependable_ranks(self) -> frozenset[int]:
        """Those that can be reached without a link that is quiet, or that keeps dropping out."""
        if not self.flapping:
            return self.audible_ranks
        return frozenset(card.rank for card in self._walk(self.audible, _is_dependable).values())

    @cached_property
    def flapping(self) -> set[Pair]:
        """The pairs of ranks within reach whose link keeps dropping out."""
        return {
            (min(card.rank, other.rank), max(card.rank, other.rank))
            for card in self.reachable.values()
            for process in card.flapping
            if (other := self.reachable.get(process))
        }

    def has_flapping_link_to(self, rank: int) -> bool:
        return (min(rank, self.own.rank), max(rank, self.own.rank)) in self.flapping

    @cached_property
    def objection(self) -> str:
        """Why the run cannot begin, if any process knows of a reason."""
        return min(filter(None, (card.objection for card in self.reachable.values())), default="")

    @cached_property
    def has_waiting_member(self) -> bool:
        return any(card.is_waiting for card in self.members)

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

    def can_finish(self, view: View, exchange: str) -> bool:
        """Say whether all of a view's links are sound, and no member has given up that exchange."""
        cards = [self.reachable[p] for p in view.processes if p in self.reachable]
        if len(cards) < len(view.processes):
            return False

        def is_sound(link: str, low: Card, high: Card) -> bool:
            return link in dict(self._links(low)) and _is_dependable(link, low, high)

        def is_still_in(card: Card) -> bool:
            """Word of its entry may still be on its way."""
            is_in_view = card.view_number == view.number and card.is_in_view
            return is_in_view or card.view_number < view.number

        return all(is_sound(e.link, cards[e.low], cards[e.high]) for e in view.edges) and all(
            is_still_in(card) or card.last_exchange == exchange for card in cards
        )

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
        cards = {card.process: card for card in self.candidates.values()}
        if self.own.process not in cards:
            return []
        joined = cards if len(cards) == len(self.reachable) else self._walk(cards)
        return sorted(joined.values(), key=lambda card: card.rank)

    @cached_property
    def offered_view(self) -> View | None:
        """The leader's proposal, if it has a place for this process, which has yet to enter it."""
        view = self.members[0].proposal if self.members else None
        if view and view.number > self.own.view_number and self.own.process in view.processes:
            return view
        return None

    @cached_property
    def member_processes(self) -> list[str]:
        return [card.process for card in self.members]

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
        """The topology's links that are open, and as few others as join all the members.

        One that keeps dropping out is taken only if nothing else joins its ends.
        """
        members = self.members
        laid = self._layout.pairs([card.rank for card in members])

        def demerits(pair: Pair) -> tuple[bool, bool]:
            low, high = members[pair[0]], members[pair[1]]
            return _flaps(low, high), (low.rank, high.rank) not in laid

        edges, joined = [], nx.utils.UnionFind()
        for against, (low, high) in sorted((demerits(pair), pair) for pair in self.links):
            if not any(against) or joined[low] != joined[high]:
                joined.union(low, high)
                edges.append(Edge(low, high, min(self.links[low, high])))
        return edges
