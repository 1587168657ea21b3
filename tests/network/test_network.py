import json
import multiprocessing
import os
import pickle
import signal
import time

import cloudpickle
import numpy as np
import psutil
import pytest
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st

from fedcons import AgentLostError, InputError, spawn
from fedcons.network.gloo.launched import close_launched_links, launched_links
from fedcons.network.gloo.rendezvous import start_local_group
from fedcons.network.graph import TOPOLOGIES, Graph
from fedcons.network.opening import open_network
from fedcons.network.purposes import Purpose
from fedcons.network.transport import Buffer
from tests.commands import wait_until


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


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("topology", "size"), [("ring", 1), ("ring", 2)] + [(t, 7) for t in TOPOLOGIES]
)
def test_exchanges_and_tree_sums(topology, size):
    def agent():
        network = open_network(topology)
        heard = network.exchange(np.array([float(network.rank)]))[:, 0].tolist()
        (total,) = network.sum(Purpose.CONTROL, np.array([0.1 * network.rank, 1e-17]))
        assert network.broadcast(np.array([7.0 + network.rank])) == [7]
        return heard, total.tobytes(), network.gather(Purpose.CONTROL, "é" * 200 * network.rank)

    heard, totals, texts = zip(*spawn(agent, size), strict=True)
    assert list(heard) == Graph(topology, size).neighbours
    assert len(set(totals)) == 1
    assert np.frombuffer(totals[0])[0] == pytest.approx(0.05 * size * (size - 1))
    assert texts[-1] == ["é" * 200 * rank for rank in range(size)]


@pytest.mark.parametrize(("platform", "lazy"), [("linux", "1"), ("darwin", "0"), ("win32", "0")])
def test_lazy_connections_are_asked_for_only_where_gloo_has_them(
    monkeypatch, tmp_path, platform, lazy
):
    from fedcons.network.gloo import rendezvous

    asked = []

    def start(*_, **__):
        asked.append(os.environ["TORCH_GLOO_LAZY_INIT"])

    monkeypatch.setattr(rendezvous.dist, "init_process_group", start)
    monkeypatch.setattr(rendezvous, "_attempts", {})  # which can note a group that is None
    monkeypatch.setattr(rendezvous.sys, "platform", platform)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")  # so that the change below is undone
    rendezvous.start_local_group(str(tmp_path), 0, 1)
    assert asked == [lazy]


def exchange_until_lost(fault, timeout):
    network = open_network("line", timeout)
    try:
        for step in range(20):
            if step == 10 and network.rank == 3:
                fault()
            network.sum(Purpose.CONTROL, 1.0)
    except AgentLostError as error:
        return error.agent
    return "finished"


class Call:
    """Unpickling it makes the call, so a process can run a function that it could not import."""

    def __init__(self, function, *args):
        self.function, self.args = function, args

    def __reduce__(self):
        return self.function, self.args


def test_a_killed_agent_is_named_by_all_long_before_the_timeout(tmp_path):
    """These are plain processes, since `spawn` would notice the death itself, and end the rest."""

    def agent(rank):
        start_local_group(str(tmp_path), rank, 4)
        lost = exchange_until_lost(lambda: os.kill(os.getpid(), signal.SIGKILL), timeout=600)
        (tmp_path / f"told-{rank}").write_text(str(lost))
        close_launched_links()

    context = multiprocessing.get_context("forkserver")
    processes = [
        context.Process(target=pickle.loads, args=[cloudpickle.dumps(Call(agent, rank))])
        for rank in range(4)
    ]
    try:
        for process in processes:
            process.start()
        wait_until(lambda: not any(process.is_alive() for process in processes), 60)
    finally:
        for process in processes:
            process.kill()
    assert [process.exitcode for process in processes] == [0, 0, 0, -signal.SIGKILL]
    assert [(tmp_path / f"told-{rank}").read_text() for rank in range(3)] == ["3"] * 3


def test_spawn_names_a_killed_agent():
    with pytest.raises(AgentLostError, match="agent 1 was lost: it was killed by signal 9"):
        spawn(lambda: dist.get_rank() and os.kill(os.getpid(), signal.SIGKILL), 2)


def test_a_frozen_agent_is_named_by_all(tmp_path):
    frozen = tmp_path / "pid"

    def freeze():
        frozen.write_text(str(os.getpid()))
        os.kill(os.getpid(), signal.SIGSTOP)

    def agent():
        lost = exchange_until_lost(freeze, 1.5)
        (tmp_path / f"done{dist.get_rank()}").touch()
        if dist.get_rank() == 0:
            wait_until(lambda: len(list(tmp_path.glob("done*"))) >= 3)
            os.kill(int(frozen.read_text()), signal.SIGCONT)
        return lost

    assert spawn(agent, 4)[:3] == [3, 3, 3]


@pytest.mark.slow
def test_a_peer_that_dies_in_the_middle_of_a_long_message(tmp_path):
    """gloo never wakes such a sender."""

    def agent():
        network, values = open_network(), np.zeros(30_000_000)
        if network.rank == 0:
            time.sleep(0.5)
            return network.dispatch(Purpose.MODEL, "a long one", values, [1], [])()
        inbox = Buffer([0], len(values))
        launched_links().post(f"a long one of {len(values)} values [model]", Buffer([], 0), inbox)
        inbox.values[0, 0] = 1
        while inbox.values[0, 0]:
            pass
        return launched_links().abandon("it gave up")

    with pytest.raises(AgentLostError, match="agent 1 was lost"):
        spawn(agent, 2)


@pytest.mark.slow
def test_a_slow_agent_is_waited_for():
    assert spawn(exchange_until_lost, 4, (lambda: time.sleep(4), 1.5)) == ["finished"] * 4


@pytest.mark.parametrize("sizes", [(3, 4), (3, 100_000)])
def test_a_message_of_the_wrong_size_is_an_error(sizes):
    with pytest.raises(InputError, match="out of step"):
        spawn(lambda: open_network().exchange(np.zeros(sizes[dist.get_rank()])).copy(), 2)


def test_a_mismatch_is_found_behind_later_messages():
    def agent():
        network = open_network()

        def post(what):
            peers = network.neighbours
            return network.post(what, Buffer(peers, 1, outgoing=True), Buffer(peers, 1))

        wait = post(f"a message that only agent {network.rank} knows")
        for _ in range(1 + network.rank):
            post("a later one")
        wait()

    with pytest.raises(InputError, match="out of step"):
        spawn(agent, 2)


def test_a_message_of_the_wrong_type_is_an_error():
    def agent():
        network = open_network()
        outbox, inbox = Buffer(network.neighbours, 4, outgoing=True), Buffer(network.neighbours, 4)
        if network.rank == 1:
            outbox.rows = [np.ones(5, dtype=np.float32)]
        launched_links().post("a test", outbox, inbox)()
        network.sum(Purpose.CONTROL, 1.0)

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


def test_an_exception_that_pickles_without_its_notes_still_gets_the_agents_traceback():
    with pytest.raises(json.JSONDecodeError) as caught:
        spawn(json.loads, 1, ["{"])
    assert "Raised by agent 0" in caught.value.__notes__[0]


def test_agents_listen_on_loopback_only():
    def agent():
        open_network().barrier()
        return {link.laddr.ip for link in psutil.Process().net_connections()}

    assert spawn(agent, 3) == [{"127.0.0.1"}] * 3
