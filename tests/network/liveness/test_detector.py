"""The one failure detector, over a transport that has none of its own."""

import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedcons import AgentLostError, InputError
from fedcons.network.exchange import Network
from fedcons.network.liveness.heartbeat import Heartbeat, Operation
from fedcons.network.purposes import Purpose
from fedcons.network.transport import HEARTBEAT_BYTES, Failure, ProtocolError
from tests.network.in_memory import World


def sum_until(fault, victim, timeout=600):
    """Four agents in a line take 6 tree sums. Before the fourth, the victim calls `fault`."""
    world = World(4)

    def agent(links):
        network = Network(links, "line", timeout)
        for step in range(6):
            if (links.rank, step) == (victim, 3) and fault(world) == "ends":
                return "ended"
            network.sum(Purpose.CONTROL, 1.0)
        return "finished"

    return [result for rank, result in enumerate(world.run(agent)) if rank != victim]


def assert_lost(results, victim, reason):
    assert [(type(error), error.agent) for error in results] == [(AgentLostError, victim)] * 3
    assert all(reason in str(error) for error in results)


@pytest.mark.parametrize("victim", range(4))
def test_a_closed_link_is_a_loss_everywhere(victim):
    assert_lost(sum_until(lambda world: world.kill(victim) or "ends", victim), victim, "closed")


@pytest.mark.slow_if(lambda victim: victim == 0)
@pytest.mark.parametrize("victim", [0, 2])
def test_silence_is_a_loss_everywhere(victim):
    results = sum_until(lambda world: world.silenced.add(victim) or "ends", victim, timeout=1)
    assert_lost(results, victim, "heard nothing from it for 1 s")


@pytest.mark.parametrize("victim", [0, 2])
def test_an_early_end_and_an_error_are_told_apart(victim):
    assert_lost(sum_until(lambda _: "ends", victim), victim, "call optimizer.finish()")
    assert_lost(sum_until(lambda _: 1 / 0, victim), victim, "it raised ZeroDivisionError")


def test_a_slow_agent_is_no_loss():
    assert sum_until(lambda _: time.sleep(2), victim=1, timeout=1) == ["finished"] * 3


@pytest.mark.parametrize("fault", ["size", "both receive"])
def test_agents_that_are_out_of_step_do_not_hang(fault):
    def agent(links):
        network = Network(links)
        if fault == "size":
            return network.exchange(np.zeros(1 + links.rank))
        return network.dispatch(Purpose.CONTROL, "nothing", np.zeros(1), [], network.neighbours)()

    for error in World(2).run(agent):
        assert isinstance(error, InputError)
        assert "out of step" in str(error)


@given(st.text(max_size=20), st.integers(0, 100), st.none() | st.integers(0, 1023))
def test_a_heartbeat_carries_the_start_of_any_message(text, repeats, agent):
    operation = Operation(2**40, 2**32 - 1, "a tree sum's result (more text) of 99999999 values")
    data = Heartbeat(operation, failure=Failure(agent, text * repeats)).encode()
    heard = Heartbeat.decode(data)
    assert len(data) <= HEARTBEAT_BYTES
    assert (heard.operation, heard.failure.agent) == (operation, agent)
    assert (text * repeats).startswith(heard.failure.message)
    assert len(heard.failure.message) >= min(100, len(text * repeats))


@pytest.mark.parametrize("data", [b"", b"[]", b"{}", b"\xff", b'{"operation": 1, "failure": 2}'])
def test_a_malformed_heartbeat_is_refused(data):
    with pytest.raises(ProtocolError):
        Heartbeat.decode(data)
