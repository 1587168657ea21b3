"""Agents on threads end a call as agents in processes would."""

import pytest

from fedcons.network.purposes import Purpose
from tests.threads import spawn_threads


def test_the_results_come_by_rank():
    def agent(network, scale):
        return network.neighbours, network.sum(Purpose.CONTROL, scale * network.rank)

    found = spawn_threads(agent, 3, [10], topology="line")
    assert found == [([1], [30]), ([0, 2], [30]), ([1], [30])]


def test_the_error_of_the_agent_at_fault_is_raised():
    def agent(network):
        network.sum(Purpose.CONTROL, 1 / (network.rank - 2))

    with pytest.raises(ZeroDivisionError):
        spawn_threads(agent)
