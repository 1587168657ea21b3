"""The trees of a sum use only the graph's edges, and on a ring load every agent alike."""

import itertools
from collections import Counter

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedcons.network.graph import TOPOLOGIES, Graph
from fedcons.network.model_sum.ring import find_ring
from fedcons.network.model_sum.routes import Routes


@st.composite
def graphs(draw, most=7):
    size = draw(st.integers(2, most))
    order = draw(st.permutations(range(size)))
    tree = [(order[k], order[draw(st.integers(0, k - 1))]) for k in range(1, size)]
    more = draw(st.sets(st.sampled_from(list(itertools.combinations(range(size), 2)))))
    return Graph([*tree, *more], size)


def is_ring(order, graph):
    steps = itertools.pairwise([*order, order[0]])
    return sorted(order) == list(range(graph.size)) and all(
        b in graph.neighbours[a] for a, b in steps
    )


@given(graphs())
def test_a_ring_is_found_if_any_order_of_the_agents_is_one(graph):
    exists = any(
        is_ring([0, *rest], graph) for rest in itertools.permutations(range(1, graph.size))
    )
    found = find_ring(graph.neighbours)
    assert (found is not None) == exists
    assert found is None or is_ring(found, graph)


@pytest.mark.parametrize("size", [4, 6, 12, 16, 20, 36, 64, 100])
def test_an_even_grid_has_a_ring(size):
    graph = Graph("grid", size)
    assert is_ring(find_ring(graph.neighbours), graph)


def test_the_search_gives_up_on_a_large_graph_without_a_ring():
    assert find_ring(Graph("grid", 81).neighbours) is None


@given(graphs(most=12))
def test_every_piece_has_a_spanning_tree_whose_turns_come_in_order(graph):
    routes = Routes(graph)
    for piece in range(graph.size):
        places = [routes.place(agent, piece) for agent in range(graph.size)]
        edges = [(agent, child) for agent, place in enumerate(places) for child in place.children]
        assert nx.is_arborescence(nx.DiGraph(edges)) and len(edges) == graph.size - 1
        for place in places:
            assert place.branch_sizes == [1 + sum(places[k].branch_sizes) for k in place.children]
        for agent, child in edges:
            assert child in graph.neighbours[agent] and places[child].parent == agent
            assert places[child].hops_up < places[agent].hops_up <= places[agent].hops_down
            assert places[child].hops_down == places[agent].hops_down + 1 <= routes.hops


@pytest.mark.parametrize(
    ("topology", "hops"), [("ring", 16), ("grid", 16), ("exponential", 4), ("complete", 2)]
)
def test_on_a_ring_every_agent_sends_what_an_all_reduce_would(topology, hops):
    routes, sent = Routes(Graph(topology, 16)), Counter()
    for agent, piece in itertools.product(range(16), range(5, 21)):
        place = routes.place(agent, piece)
        sent[agent] += len(place.children) + (place.parent is not None)
    assert set(sent.values()) == {2 * 15}
    assert routes.hops == hops


@pytest.mark.parametrize("topology", TOPOLOGIES)
def test_two_agents_swap_halves(topology):
    routes = Routes(Graph(topology, 2))
    assert [routes.place(0, piece).parent for piece in range(2)] == [None, 1]
