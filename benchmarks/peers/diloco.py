"""DiLoCo as torchft ships it, with a lighthouse at agent 0 and each agent a replica group."""

import contextlib
import os
from collections.abc import Iterator
from datetime import timedelta

import torch
import torch.distributed as dist
import torchft
from torchft.coordination import LighthouseServer
from torchft.local_sgd import DiLoCo

from fedcons.network.host import address_towards


@contextlib.contextmanager
def diloco(
    model: torch.nn.Module,
    inner: torch.optim.Optimizer,
    period: int,
    outer: tuple[float, float],
    delay: int,
) -> Iterator[None]:
    """Hook into `inner`'s steps.

    `outer` is the lr and the momentum of the outer Nesterov SGD. With a `delay`, an all-reduce
    travels behind so many steps.
    """
    rank, agents = dist.get_rank(), dist.get_world_size()
    host = address_towards(os.environ["MASTER_ADDR"])
    port = torch.zeros(1, dtype=torch.int64)
    if rank == 0:
        lighthouse = LighthouseServer(bind=f"{host}:0", min_replicas=agents, quorum_tick_ms=10)
        port += int(lighthouse.address().rpartition(":")[2])
    dist.broadcast(port, 0)
    store = dist.TCPStore(host, 0, is_master=True, wait_for_workers=False)
    manager = torchft.Manager(
        pg=torchft.ProcessGroupGloo(timeout=timedelta(seconds=60)),
        load_state_dict=None,
        state_dict=None,
        min_replica_size=agents,
        use_async_quorum=False,
        rank=0,
        world_size=1,
        store_addr=host,
        store_port=store.port,
        lighthouse_addr=f"http://{os.environ['MASTER_ADDR']}:{port.item()}",
        replica_id=str(rank),
        hostname=host,
        init_sync=False,  # all agents have the same seed
    )
    manager.start_quorum()  # so that connecting is not timed
    lr, momentum = outer
    sgd = torch.optim.SGD(model.parameters(), lr, momentum=momentum, nesterov=momentum > 0)
    options = {"pin_memory": False, "use_bucketization": True, "fragment_sync_delay": delay}
    try:
        with DiLoCo(manager, [model], inner, sgd, sync_every=period, **options):
            yield
    finally:
        dist.barrier()
        manager.shutdown(wait=False)
        dist.barrier()
        if rank == 0:
            lighthouse.shutdown()
