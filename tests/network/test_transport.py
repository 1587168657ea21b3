"""Exchanges and sums need nothing of gloo: here they run over links between threads."""

import numpy as np

from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from tests.network.in_memory import World


def test_another_transport():
    def agent(links):
        network = Network(links, "ring")
        heard = network.exchange(np.array([float(links.rank)]))[:, 0].tolist()
        (total,) = network.sum(Purpose.CONTROL, links.rank)
        return heard, total, network.gather(Purpose.CONTROL, "x" * 300 * links.rank)

    world = World(5)
    for rank, (heard, total, texts) in enumerate(world.run(agent)):
        assert heard == sorted([(rank - 1) % 5, (rank + 1) % 5])
        assert (total, list(map(len, texts))) == (10, [0, 300, 600, 900, 1200])
    assert {abs(a - b) for a, b in world.links} == {1, 4}  # only the ring's links were opened
