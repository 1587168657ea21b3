"""torchft's fault-tolerant data parallelism, with each agent a replica group.

Run as a module, this is its lighthouse.
"""

import os
import sys
import time
from collections.abc import Iterator
from datetime import timedelta

import torch
import torch.distributed as dist
import torchft
from torchft.checkpointing.http_transport import HTTPTransport
from torchft.coordination import LighthouseServer

from fedcons.network.host import address_of

#: How long a quorum waits for a replica that still has heartbeats. 100 kept less speed.
JOIN_TIMEOUT_MS = 1000


class _Transport(HTTPTransport):
    """Hosts in namespaces share one name, so a replica must give its address."""

    def address(self) -> str:
        return f"http://{address_of('eth0')}:{self._server.socket.getsockname()[1]}/checkpoint/"


def train(
    task, rank: int, lighthouse: str, min_agents: int, timeout: float, lr: float, pause: float
) -> Iterator[int]:
    """Yield the run's steps after each that is committed."""
    model = task.trained = task.model(seed=0)
    optimizer = task.optimizer(model, lr)
    kept = {"model": model, "optimizer": optimizer, "scheduler": task.scheduler(optimizer)}

    def load(states: dict) -> None:
        for name, part in kept.items():
            part.load_state_dict(states[name])

    host, limit = address_of("eth0"), timedelta(seconds=timeout)
    store = dist.TCPStore(host, 0, is_master=True, wait_for_workers=False)
    manager = torchft.Manager(
        pg=torchft.ProcessGroupGloo(timeout=limit),
        load_state_dict=load,
        state_dict=lambda: {name: part.state_dict() for name, part in kept.items()},
        min_replica_size=min_agents,
        timeout=limit,
        rank=0,
        world_size=1,
        store_addr=host,
        store_port=store.port,
        lighthouse_addr=lighthouse,
        replica_id=str(rank),
        hostname=host,
        checkpoint_transport=_Transport(limit, num_chunks=0),
        init_sync=False,  # all agents have the same seed
    )
    batches, parameters = task.batches(rank, seed=os.getpid()), list(model.parameters())
    while manager.current_step() < task.steps:
        manager.start_quorum()
        time.sleep(pause)
        optimizer.zero_grad()
        task.loss(model, next(batches)).backward()
        flat = torch.cat([parameter.grad.view(-1) for parameter in parameters])
        manager.allreduce(flat).wait()
        if manager.should_commit():
            for parameter, mean in zip(
                parameters, flat.split([p.numel() for p in parameters]), strict=True
            ):
                parameter.grad = mean.view_as(parameter)
            optimizer.step()
            kept["scheduler"].step()
            yield manager.current_step()


if __name__ == "__main__":
    port, min_agents, timeout = sys.argv[1:]
    server = LighthouseServer(
        bind=f"[::]:{port}",
        min_replicas=int(min_agents),
        join_timeout_ms=JOIN_TIMEOUT_MS,
        quorum_tick_ms=10,
        heartbeat_timeout_ms=int(1000 * float(timeout)),
    )
    time.sleep(10**6)
