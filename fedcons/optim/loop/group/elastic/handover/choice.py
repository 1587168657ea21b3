"""What the members of a view tell each other, and what all of them conclude from it."""

from dataclasses import dataclass
from functools import cached_property

import networkx as nx

from fedcons.network.graph import Graph
from fedcons.optim.loop.group.elastic.versions import Claim, Version, choose


@dataclass(frozen=True)
class Report:
    """What one member says of itself. Its size does not grow with the number of agents."""

    claim: Claim
    #: Whether it has loaded an optimizer's state, but not the weights that belong to that.
    lacks_weights: bool
    #: The exchanges behind its model that it was a member of.
    attendance: int
    #: The tag of a model that it has fetched, if any, and whether it would try to fetch one.
    fetched_tag: str
    may_fetch: bool

    multipliers_view: str
    #: How many members that view had.
    companions: int
    weight: float
    is_beginning: bool
    is_at_exchange: bool
    is_finishing: bool
    has_new_kept: bool
    is_summing: bool
    is_at_first_sum: bool


class Choice:
    """The chosen model, and who lacks it. Members are known by their positions in the view."""

    def __init__(self, reports: list[Report], shares_state: bool = False) -> None:
        """`shares_state` says that all members must have the same optimizer state."""
        self.reports = reports
        self._shares_state = shares_state
        self.version = choose([report.claim for report in reports])
        tags = [report.claim.version.tag for report in reports]
        self.holders = [member for member, tag in enumerate(tags) if tag == self.version.tag]
        self.lacking = [member for member, tag in enumerate(tags) if tag != self.version.tag]

    @property
    def is_rollback(self) -> bool:
        """Whether the chosen model was loaded in mid-run."""
        return any(self.reports[m].claim.replaced_training is not None for m in self.holders)

    @cached_property
    def far_behind(self) -> list[int]:
        """Those that need an optimizer's state too.

        One that has missed no more than the last exchange is better off with its own momentum,
        if it may have its own.
        """

        def is_far(version: Version) -> bool:
            is_loaded = version.is_declared or self.version.is_declared
            missed = abs(self.version.exchanges - version.exchanges)
            return self._shares_state or is_loaded or missed > 1

        return [member for member in self.lacking if is_far(self.reports[member].claim.version)]

    def fetcher_and_donor(self, graph: Graph, min_agents: int) -> tuple[int, int] | None:
        """Name a member that should fetch the model while the holders train on, and from whom."""
        training = [self.reports[member] for member in self.holders]
        training = [r for r in training if r.is_at_exchange and not r.is_finishing]
        if self.version.is_declared or not training or len(self.holders) < min_agents:
            return None
        holders = set(self.holders)
        for member in self.far_behind:
            donors = [near for near in graph.neighbours[member] if near in holders]
            if donors and self.reports[member].may_fetch and self._can_do_without(member, graph):
                return member, donors[member % len(donors)]  # so that several share the work
        return None

    def _can_do_without(self, member: int, graph: Graph) -> bool:
        """Say whether the holders have had a view to themselves, or are joined without it."""
        last_views = {
            (self.reports[holder].multipliers_view, self.reports[holder].companions)
            for holder in self.holders
        }
        if [companions for _, companions in last_views] == [len(self.holders)]:
            return True
        rest = nx.Graph(graph.edges)
        rest.remove_node(member)
        return set(self.holders) <= nx.node_connected_component(rest, self.holders[0])
