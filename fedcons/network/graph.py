"""Who talks to whom: topologies, mixing weights and the spanning tree."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from numbers import Integral

import networkx as nx
import numpy as np

from fedcons.errors import InputError, nearest

Topology = str | Sequence[Sequence[int]]


def _grid(n: int, seed: int) -> nx.Graph:
    """Lay the agents out in rows of a square, of which the last may be short."""
    width = math.ceil(math.sqrt(n))
    across = [(i, i + 1) for i in range(n - 1) if (i + 1) % width]
    down = [(i, i + width) for i in range(n - width)]
    return nx.Graph(across + down)


def _erdos_renyi(n: int, seed: int) -> nx.Graph:
    """Take the first connected draw of mean degree 4, or log n where 4 would rarely connect."""
    chance = max(4, math.log(n)) / (n - 1)
    while not nx.is_connected(graph := nx.gnp_random_graph(n, chance, seed=seed)):
        seed += 1
    return graph


#: Each takes the number of agents and a seed.
TOPOLOGIES: dict[str, Callable[[int, int], nx.Graph]] = {
    "ring": lambda n, _: nx.cycle_graph(n),
    "complete": lambda n, _: nx.complete_graph(n),
    "star": lambda n, _: nx.star_graph(n - 1),
    "line": lambda n, _: nx.path_graph(n),
    "grid": _grid,
    "exponential": lambda n, _: nx.circulant_graph(n, [2**k for k in range((n - 1).bit_length())]),
    "erdos_renyi": _erdos_renyi,
}


def edges_of(topology: Topology, size: int, seed: int) -> list[tuple[int, int]]:
    """Return a named topology's edges, or check a list of them."""
    if isinstance(topology, str):
        if topology not in TOPOLOGIES:
            raise InputError(f"unknown topology '{topology}'; {nearest(topology, TOPOLOGIES)}")
        return list(TOPOLOGIES[topology](size, seed).edges) if size > 1 else []
    try:
        edges = [(a, b) for a, b in topology]
    except (TypeError, ValueError):
        raise InputError("topology must be a name, or edges such as [[0, 1], [1, 2]]") from None
    for a, b in edges:
        if a == b or not all(isinstance(end, Integral) and 0 <= end < size for end in (a, b)):
            raise InputError(f"topology: edge [{a}, {b}] must join two agents from 0 to {size - 1}")
    return edges


class Graph:
    """A connected, undirected graph over agents 0 to size - 1. Every agent builds the same."""

    def __init__(self, topology: Topology, size: int, seed: int = 0) -> None:
        self.size = size
        self.name = topology if isinstance(topology, str) else "edge list"
        pairs = {(int(min(edge)), int(max(edge))) for edge in edges_of(topology, size, seed)}
        self.edges = sorted(pairs)
        self._graph = nx.empty_graph(size)
        self._graph.add_edges_from(self.edges)
        cut_off = set(range(size)) - nx.node_connected_component(self._graph, 0)
        if cut_off:
            raise InputError(
                f"topology is disconnected: no path joins agent 0 and agent {min(cut_off)}; "
                "add an edge"
            )
        self.neighbours = [sorted(self._graph[i]) for i in range(size)]
        self.degrees = np.array([len(near) for near in self.neighbours])
        eccentricities = nx.eccentricity(self._graph)
        self.diameter: int = max(eccentricities.values())
        centre = min(eccentricities, key=eccentricities.get)
        self._tree = nx.bfs_tree(self._graph, centre).to_undirected()
        #: Sequential hops in one tree sum.
        self.tree_hops: int = nx.diameter(self._tree, usebounds=True)

    @cached_property
    def parents(self) -> list[int | None]:
        """Each agent's parent in the spanning tree.

        A tree whose centre is an edge has two roots, each the other's parent. They swap their
        halves of a sum, which saves a hop.
        """
        roots = sorted(nx.center(self._tree))
        parents = dict(nx.bfs_predecessors(self._tree, roots[0]))
        parents[roots[0]] = roots[1] if len(roots) == 2 else None
        return [parents[i] for i in range(self.size)]

    @cached_property
    def depths(self) -> dict[int, int]:
        """Each agent's hops from its root."""
        return nx.multi_source_dijkstra_path_length(self._tree, nx.center(self._tree))

    def paths_to(self, agent: int) -> tuple[dict[int, int], int]:
        """Return the next agent on each other's shortest path, and the length of the longest."""
        return dict(nx.bfs_predecessors(self._graph, agent)), nx.eccentricity(self._graph, agent)

    def paths_from(self, sources: Sequence[int]) -> dict[int, list[int]]:
        """Find a shortest path to each agent from the nearest of these. The paths form a forest."""
        return dict(nx.multi_source_dijkstra_path(self._graph, sources))

    @cached_property
    def metropolis(self) -> np.ndarray:
        """The mixing matrix W, which is symmetric and whose rows add up to 1."""
        weights = np.zeros((self.size, self.size))
        for a, b in self.edges:
            weights[a, b] = weights[b, a] = 1 / (1 + max(self.degrees[a], self.degrees[b]))
        return weights + np.diag(1 - weights.sum(axis=1))

    @cached_property
    def spectrum(self) -> tuple[float, float]:
        """λ₂ and λmax of I − W, rounded so that hosts with different LAPACKs get the same bits."""
        if self.size == 1:
            return 1.0, 1.0
        values = np.linalg.eigvalsh(np.eye(self.size) - self.metropolis)
        return float(f"{values[1]:.6g}"), float(f"{values[-1]:.6g}")

    @property
    def gap(self) -> float:
        """λ₂/λmax. The nearer it is to 1, the faster the agents' disagreement fades."""
        second_smallest, largest = self.spectrum
        return second_smallest / largest
