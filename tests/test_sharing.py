"""Shared agents end a call as fresh ones would, and no test inherits another's fault."""

import os

import pytest
import torch.distributed as dist

from fedcons import AgentLostError, InputError, spawn
from fedcons.network.opening import open_network

pytestmark = pytest.mark.usefixtures("shared_agents")


def pids_after_a_barrier():
    def agent():
        open_network().barrier()
        return os.getpid()

    return spawn(agent, 2)


def test_the_same_processes_serve_each_call():
    pids = pids_after_a_barrier()
    assert len({os.getpid(), *pids}) == 3
    assert pids_after_a_barrier() == pids


def test_an_error_is_raised_and_the_agents_are_replaced():
    before = pids_after_a_barrier()
    with pytest.raises(ZeroDivisionError):
        spawn(lambda: 1 / dist.get_rank(), 2)
    assert set(before).isdisjoint(pids_after_a_barrier())


def test_a_refusal_is_raised_in_its_authors_words_and_the_agents_stay():
    def agent():
        network = open_network()
        with network.together():
            if network.rank == 1:
                raise InputError("the whole message", "its public part")

    before = pids_after_a_barrier()
    with pytest.raises(InputError, match="the whole message"):
        spawn(agent, 2)
    assert pids_after_a_barrier() == before


def test_one_agents_input_error_ends_those_that_wait_for_it():
    def agent():
        network = open_network()
        if network.rank == 1:
            raise InputError("only here")
        network.barrier()

    before = pids_after_a_barrier()
    with pytest.raises(InputError, match="only here"):
        spawn(agent, 2)
    assert set(before).isdisjoint(pids_after_a_barrier())


def test_an_agent_that_returns_too_soon_is_missed_and_the_agents_are_replaced(monkeypatch):
    monkeypatch.setattr("tests.sharing.PATIENCE", 0.1)

    def agent():
        network = open_network()
        if network.rank == 1:
            with pytest.raises(AgentLostError):
                network.barrier()

    before = pids_after_a_barrier()
    spawn(agent, 2)
    assert set(before).isdisjoint(pids_after_a_barrier())
