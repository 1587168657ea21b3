"""A sum in pieces, over links in memory that exist only along the graph's edges."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedcons import AgentLostError, InputError
from fedcons.network.exchange import Network
from fedcons.network.graph import Graph
from fedcons.network.model_sum.pipeline import ModelSum
from fedcons.network.model_sum.routes import Routes
from tests.network.in_memory import World
from tests.network.model_sum.test_routes import graphs


class Numbers:
    """A piece that keeps its own term, to show that no other piece overwrites it."""

    def __init__(self, term, taken):
        self.term, self.taken = term, taken
        self.words = self.kept_words = len(term)

    def add(self, messages):
        messages.kept[:] = self.term
        messages.own_sum[:] = sum(messages.partial_sums, self.term)

    def take_total(self, messages):
        assert np.array_equal(messages.kept, self.term)
        self.total = messages.total.copy()
        self.taken.append(self)


def term(rank, piece, size):
    return np.random.default_rng([rank, piece]).normal(size=size)


def summing(graph, sizes, memory_words):
    def agent(links):
        network, taken = Network(links, graph.edges), []
        header, *pieces = (Numbers(term(links.rank, *each), taken) for each in enumerate(sizes))
        model_sum = ModelSum(network, Routes(network.graph), pieces, memory_words)
        for _ in range(2):
            taken.clear()
            model_sum.run(header)
            assert taken[0] is header and len(taken) == len(sizes)
        totals = np.concatenate([piece.total for piece in (header, *pieces)])
        return totals, network.traffic, len(model_sum.memory)

    return agent


@settings(max_examples=25, deadline=None)
@given(graphs(), st.lists(st.integers(1, 9), min_size=2, max_size=20), st.integers(1, 400))
def test_every_agent_gets_the_same_bits_of_the_sum(graph, sizes, memory_words):
    results = World(graph.size).run(summing(graph, sizes, memory_words))
    totals, traffic, _ = zip(*results, strict=True)
    wanted = [sum(term(rank, *each) for rank in range(graph.size)) for each in enumerate(sizes)]
    np.testing.assert_allclose(totals[0], np.concatenate(wanted), atol=1e-14)
    assert all(np.array_equal(found, totals[0]) for found in totals)
    assert len({own.rounds for own in traffic}) == 1
    messages = 2 * 2 * (graph.size - 1)  # of each piece, in two sums
    assert sum(own.bytes_sent for own in traffic) == messages * 8 * (sum(sizes) + len(sizes))


@pytest.mark.parametrize("topology", ["star", "complete", "ring"])
def test_the_memory_does_not_grow_with_the_degree(topology):
    results = World(7).run(summing(Graph(topology, 7), [100] * 71, memory_words=7000))
    assert max(memory for _, _, memory in results) <= 7100


def test_an_agent_that_dies_in_mid_sum_ends_the_rest():
    world = World(4)

    class Fatal(Numbers):
        def add(self, messages):
            world.kill(2)
            raise SystemError

    def agent(links):
        network = Network(links)
        pieces = [Numbers(np.ones(3), []) for _ in range(9)]
        if links.rank == 2:
            pieces[5] = Fatal(np.ones(3), [])
        ModelSum(network, Routes(network.graph), pieces[1:], 1000).run(pieces[0])

    errors = world.run(agent)
    assert [(type(errors[k]), errors[k].agent) for k in (0, 1, 3)] == [(AgentLostError, 2)] * 3


def test_agents_that_sum_different_models_are_told_so():
    def agent(links):
        return summing(Graph("ring", 3), [2, 3, 4 + (links.rank == 1)], 1000)(links)

    for error in World(3).run(agent):
        assert isinstance(error, InputError) and "out of step" in str(error)
