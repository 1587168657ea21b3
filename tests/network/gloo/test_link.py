"""A gloo link stands by itself."""

import numpy as np
import psutil
import pytest
import torch.distributed as dist

from fedcons import spawn
from fedcons.network.gloo.transport import GlooTransport
from fedcons.network.liveness.detector import FailureDetector
from fedcons.network.transport import LinkClosedError, Outgoing


def test_closing_one_link_leaves_the_others_open_and_each_costs_one_thread():
    def agent():
        rank = dist.get_rank()
        transport = GlooTransport(dist.group.WORLD, FailureDetector(rank))
        threads = psutil.Process().num_threads()
        peers = [1, 2] if rank == 0 else [0]
        links = transport.open(peers, timeout=60)

        def swap(peer):
            received = np.zeros(2)
            links[peer].post("a rank", Outgoing(np.array([rank, 0.0])), received)()
            return received[0]

        heard = [swap(peer) for peer in peers]
        dist.barrier()
        threads = psutil.Process().num_threads() - threads
        if rank == 0:
            links[1].interrupt()
        if rank < 2:
            with pytest.raises(LinkClosedError):
                swap(1 - rank)
        if rank != 1:
            heard.append(swap(2 - rank))
        dist.barrier()
        transport.close()
        return heard, threads

    assert spawn(agent, 3) == [([1, 2, 2], 2), ([0], 1), ([0, 0], 1)]
