"""An agent that is stuck in one of torch's collectives is told from one that is only slow."""

import time
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist

from fedcons import AgentLostError, InputError, spawn
from fedcons.network.gloo.collectives import last_collective
from fedcons.network.liveness.standstill import Collective
from fedcons.network.opening import open_network

#: By the version, so that a torch which renames its private function fails these tests.
HAS_FLIGHT_RECORDER = torch.__version__ >= "2.13"
needs_recorder = pytest.mark.skipif(not HAS_FLIGHT_RECORDER, reason="no flight recorder for gloo")


@pytest.mark.slow
@needs_recorder
def test_the_recorder_shows_the_default_groups_collectives_and_nothing_else():
    def agent():
        network, group, value = open_network(), dist.new_group([0, 1]), torch.zeros(1)
        seen = [last_collective()]
        dist.barrier()
        dist.barrier(group)
        dist.send(value, 1) if network.rank == 0 else dist.recv(value, 0)
        seen.append(last_collective())
        if network.rank == 0:
            work = dist.all_reduce(value, async_op=True)
            seen.append(last_collective())
        network.barrier()
        work.wait() if network.rank == 0 else dist.all_reduce(value)
        return seen

    first, second = spawn(agent, 2)
    assert first[:2] == second == [Collective(), Collective(1, "barrier")]
    assert first[2] == Collective(2, "all_reduce", is_finished=False)


@needs_recorder
def test_an_agent_that_comes_late_to_a_collective_of_its_own_is_found():
    def agent():
        network = open_network(timeout=1)
        dist.barrier()
        if network.rank == 1:
            return network.barrier()
        time.sleep(1.5)
        return dist.all_reduce(torch.zeros(1))

    with pytest.raises(InputError, match=r"agent 0 is in torch\.distributed\.all_reduce\(\)"):
        spawn(agent, 2)


def test_a_collective_that_waits_for_a_slow_agent_is_no_error():
    """Agent 0 stays in a gather that agent 1 has begun too, and has sent more than agent 1."""

    def agent():
        network, value = open_network("star", timeout=1), torch.zeros(1)
        if network.rank != 1:
            dist.send(value, 2) if network.rank == 0 else dist.recv(value, 0)
        time.sleep(3 * (network.rank == 2))
        dist.gather(value, [value.clone() for _ in range(3)] if network.rank == 0 else None)
        network.barrier()

    spawn(agent, 3)


def test_without_a_recorder_there_is_a_warning_until_the_collective_times_out(capfd):
    def agent():
        torch._C._distributed_c10d._dump_fr_trace_json = None  # noqa: SLF001
        network = open_network(timeout=1)
        if network.rank == 0:
            try:
                dist.barrier(async_op=True).wait(timedelta(seconds=3))
            except RuntimeError:
                return network.abandon("it timed out")
        return network.barrier()

    with pytest.raises(AgentLostError, match="agent 0 was lost"):
        spawn(agent, 2)
    assert "agent 1 still waits for agent 0" in capfd.readouterr().err
