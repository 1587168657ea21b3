"""Which links some of the agents should have between them."""

import hashlib
from collections.abc import Sequence

from fedcons.network.graph import Graph, Topology, edges_of

#: Two ranks, the lower first.
Pair = tuple[int, int]
#: A run of no more agents than this has no shortcuts.
_FEW_AGENTS = 8


class Layout:
    """Lays the topology, and beside it the *shortcuts*.

    Those are a second ring, in a shuffled order. They bring a state to all agents in about log N
    hops, and keep nearly all survivors joined when many agents are lost at once.
    """

    def __init__(self, topology: Topology, size: int) -> None:
        self.size = size
        #: A named topology can be laid again. A list of edges allows no other link.
        self.name = topology if isinstance(topology, str) else None
        self.edges = Graph(topology, size).edges
        has_shortcuts = self.name is not None and size > _FEW_AGENTS
        self._shuffled = sorted(range(size), key=_place_in_shuffle) if has_shortcuts else []
        #: The number of agents that the topology was last laid over, and its edges among them.
        self._laid = size, self.edges

    def pairs(self, ranks: Sequence[int]) -> set[Pair]:
        """Lay the topology over these ranks, which are in ascending order."""
        if self.name is None:
            among = set(ranks)
            return {(low, high) for low, high in self.edges if low in among and high in among}
        if self._laid[0] != len(ranks):
            self._laid = len(ranks), edges_of(self.name, len(ranks), seed=0)
        return {(ranks[min(edge)], ranks[max(edge)]) for edge in self._laid[1]}

    def peers(self, rank: int, ranks: Sequence[int]) -> set[int]:
        """List the neighbours of one of these ranks, by the topology and by the shortcuts."""
        peers = {end for pair in self.pairs(ranks) if rank in pair for end in pair}
        among = set(ranks)
        if ring := [other for other in self._shuffled if other in among]:
            position = ring.index(rank)
            peers |= {ring[position - 1], ring[(position + 1) % len(ring)]}
        return peers - {rank}


def _place_in_shuffle(rank: int) -> bytes:
    """A hash is the same in every version of Python, which a seeded shuffle need not be."""
    return hashlib.sha256(str(rank).encode()).digest()
