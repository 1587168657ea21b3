import numpy as np
import pytest

from fedcons import spawn
from fedcons.network.graph import TOPOLOGIES
from fedcons.network.late import LateSum
from fedcons.network.opening import open_network
from fedcons.network.purposes import Purpose

pytestmark = pytest.mark.usefixtures("shared_agents")


@pytest.mark.slow
def test_a_late_sum_is_the_tree_sum_and_takes_no_round():
    def agent():
        for topology in TOPOLOGIES:
            network, late = open_network(topology), LateSum()
            own = np.random.default_rng(network.rank).normal(size=5)
            late.launch(own)
            for _ in range(network.graph.tree_hops):
                assert late.take(network) is None
                end = late.hop(network, Purpose.STEP)
                network.exchange(own)
                end()
            assert network.traffic.rounds == network.graph.tree_hops
            total = late.take(network)
            assert np.array_equal(total, network.sum(Purpose.STEP, own)[0])
            assert late.take(network) is None
        return own, total

    for agents in (2, 5, 6):
        owns, totals = zip(*spawn(agent, agents), strict=True)
        np.testing.assert_allclose(totals, [sum(owns)] * agents)
