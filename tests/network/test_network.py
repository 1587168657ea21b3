import os
import signal
import time

import numpy as np
import psutil
import pytest
import torch
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st

from fedcons import AgentLostError, InputError, spawn
from fedcons.network import wire
from fedcons.network.exchange import Network
from fedcons.network.graph import TOPOLOGIES, Graph


@given(st.sampled_from(list(TOPOLOGIES)), st.integers(1, 40), st.integers(0, 99))
def test_weights_are_symmetric_and_stochastic_and_the_tree_spans(topology, size, seed):
    graph = Graph(topology, size, seed)
    weights = graph.metropolis
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert np.array_equal(weights, weights.T)
    assert weights.min() >= 0
    assert 0 < graph.gap <= 1
    links = {tuple(sorted(pair)) for pair in enumerate(graph.parents) if pair[1] is not None}
    assert links <= set(graph.edges)
    assert len(links) == size - 1


@pytest.mark.parametrize(
    ("edges", "message"),
    [([[0, 1], [2, 3]], "disconnected"), ([[0, 4]], r"edge \[0, 4\]"), ([1, 2], "edges such as")],
)
def test_bad_graphs_are_refused(edges, message):
    with pytest.raises(InputError, match=message):
        Graph(edges, 4)


@pytest.mark.parametrize(
    ("topology", "size"), [("ring", 1), ("ring", 2)] + [(t, 7) for t in TOPOLOGIES]
)
def test_exchanges_and_tree_sums(topology, size):
    def agent():
        network = Network(topology)
        heard = network.exchange(np.array([float(network.rank)]))[:, 0].tolist()
        (total,) = network.sum(np.array([0.1 * network.rank, 1e-17]))
        return heard, total.tobytes(), network.gather("é" * 200 * network.rank)

    heard, totals, texts = zip(*spawn(agent, size), strict=True)
    assert list(heard) == Graph(topology, size).neighbours
    assert len(set(totals)) == 1
    assert np.frombuffer(totals[0])[0] == pytest.approx(0.05 * size * (size - 1))
    assert texts[-1] == ["é" * 200 * rank for rank in range(size)]


def exchange_until_lost(fault, timeout):
    network = Network("line", timeout)
    try:
        for step in range(20):
            if step == 10 and network.rank == 3:
                fault()
            network.sum(1.0)
    except AgentLostError as error:
        return error.agent
    return "finished"


def test_a_killed_agent_is_named():
    with pytest.raises(AgentLostError, match="agent 3 was lost"):
        spawn(exchange_until_lost, 4, (lambda: os.kill(os.getpid(), signal.SIGKILL), 60))


def test_a_frozen_agent_is_named_by_all():
    def freeze():
        os.system(f"(kill -STOP {os.getpid()}; sleep 4; kill -CONT {os.getpid()}) &")
        time.sleep(0.5)

    assert spawn(exchange_until_lost, 4, (freeze, 1.5))[:3] == [3, 3, 3]


def test_a_slow_agent_is_waited_for():
    assert spawn(exchange_until_lost, 4, (lambda: time.sleep(4), 1.5)) == ["finished"] * 4


@pytest.mark.parametrize("sizes", [(3, 4), (3, 100_000)])
def test_a_message_of_the_wrong_size_is_an_error(sizes):
    with pytest.raises(InputError, match="out of step"):
        spawn(lambda: Network().exchange(np.zeros(sizes[dist.get_rank()])).copy(), 2)


def test_a_message_of_the_wrong_type_is_an_error():
    def agent():
        network = Network()
        outbox, inbox = wire.Buffer(1, 4), wire.Buffer(1, 4)
        if network.rank == 1:
            outbox.tensors = [torch.ones(5, dtype=torch.float32)]
        wire.current_wire().transfer(
            "a test", outbox, network.neighbours, inbox, network.neighbours
        )
        network.sum(1.0)

    with pytest.raises(InputError, match="wrong size or type"):
        spawn(agent, 2)


def test_spawn_raises_the_first_failure_and_leaves_no_process():
    def agent():
        if dist.get_rank() == 1:
            raise KeyError(os.getpid())
        time.sleep(100)

    with pytest.raises(KeyError) as caught:
        spawn(agent, 3)
    assert "Raised by agent 1" in caught.value.__notes__[0]
    assert not psutil.pid_exists(caught.value.args[0])


def test_agents_listen_on_loopback_only():
    def agent():
        Network().sum(1.0)
        return {link.laddr.ip for link in psutil.Process().net_connections()}

    assert spawn(agent, 3) == [{"127.0.0.1"}] * 3
