"""The trees along which the pieces of a model are summed."""

from dataclasses import dataclass

import networkx as nx

from fedcons.network.graph import Graph
from fedcons.network.model_sum.ring import find_ring


@dataclass(frozen=True)
class Place:
    """One agent's place in a tree. Partial sums go up to the root, and the total comes down."""

    #: None at the root.
    parent: int | None
    children: list[int]
    #: For each child, the agents in its branch of the tree.
    branch_sizes: list[int]
    #: The hops that a piece has made when this agent passes it up, and when it passes it down.
    hops_up: int
    hops_down: int


class Routes:
    """Gives each piece of a sum a spanning tree of the graph. Every agent works out the same.

    On a graph with a ring, each piece has the tree of the piece before, turned by one place along
    the ring. So every agent is the root of an equal share, and sends 2(N − 1)/N copies of the
    model. The tree reaches both ways along the ring, which halves its depth, and takes any shortcut
    that every agent has. On any other graph, all pieces have the tree of the shortest paths from
    the graph's centre.
    """

    def __init__(self, graph: Graph) -> None:
        size = graph.size
        ring = find_ring(graph.neighbours)
        self._turns = ring is not None
        #: The tree joins positions in this list.
        self._agents = ring or list(range(size))
        self._positions = {agent: position for position, agent in enumerate(self._agents)}

        if ring is None:
            links = nx.Graph(graph.edges) if size > 1 else nx.trivial_graph()
            root = min(nx.center(links, usebounds=True))
        else:
            links, root = nx.circulant_graph(size, _common_strides(graph, ring)), 0
        self._parents: dict[int, int] = dict(nx.bfs_predecessors(links, root))
        self._children: list[list[int]] = [[] for _ in range(size)]
        self._depths, self._heights, self._branch_sizes = [0] * size, [0] * size, [1] * size
        for child, parent in self._parents.items():  # parents come before their children
            self._children[parent].append(child)
            self._depths[child] = self._depths[parent] + 1
        for child, parent in reversed(self._parents.items()):
            self._heights[parent] = max(self._heights[parent], self._heights[child] + 1)
            self._branch_sizes[parent] += self._branch_sizes[child]

        self._height = self._heights[root]
        #: The sequential hops of one piece, up and down.
        self.hops = 2 * self._height
        #: The most messages that an agent holds for a piece, on average over N pieces in a row:
        #: one from each child, its own partial sum, and the total.
        self.messages_held = 3 if self._turns else max(map(len, self._children)) + 2

    def place(self, agent: int, piece: int) -> Place:
        size = len(self._agents)
        turn = piece if self._turns else 0
        position = (self._positions[agent] - turn) % size
        parent = self._parents.get(position)
        return Place(
            parent=None if parent is None else self._agents[(parent + turn) % size],
            children=[self._agents[(child + turn) % size] for child in self._children[position]],
            branch_sizes=[self._branch_sizes[child] for child in self._children[position]],
            hops_up=self._heights[position],
            hops_down=self._height + self._depths[position],
        )


def _common_strides(graph: Graph, ring: list[int]) -> list[int]:
    """List each d for which every agent has a link to the agent d places further along the ring."""
    size, linked = graph.size, [set(near) for near in graph.neighbours]
    return [
        stride
        for stride in range(1, size // 2 + 1)
        if all(ring[(at + stride) % size] in linked[agent] for at, agent in enumerate(ring))
    ]
