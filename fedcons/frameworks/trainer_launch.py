"""Keeping the Transformers `Trainer` away from torch's process group."""

import contextlib
import os
from collections.abc import Iterator
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import torch
from accelerate.utils import DistributedType
from transformers import TrainingArguments

from fedcons.frameworks.agents import Agents
from fedcons.frameworks.replacing import replacing
from fedcons.network.gloo.wires.directory import ProcessInfo

#: Accelerate starts a process group if it finds one of these.
_SIGNS_OF_A_LAUNCH = (
    "LOCAL_RANK",
    "WORLD_SIZE",
    "PMI_SIZE",
    "OMPI_COMM_WORLD_SIZE",
    "MV2_COMM_WORLD_SIZE",
)


class DecentralizedArguments(TrainingArguments):
    """`TrainingArguments` that start no process group, for a sparse graph or `min_agents`.

    Under a launcher the plain ones link every pair of agents, and wait until all are there.
    """

    @cached_property
    def _setup_devices(self) -> torch.device:
        process, local_rank = ProcessInfo.of_this_process(), int(os.environ.get("LOCAL_RANK", 0))
        hidden = {name: os.environ.pop(name) for name in _SIGNS_OF_A_LAUNCH if name in os.environ}
        try:
            with replacing(self, "ddp_backend", None):
                device: torch.device = super()._setup_devices
        finally:
            os.environ.update(hidden)
        if process is not None:
            state = self.distributed_state
            state.process_index, state.num_processes = process.rank, process.size
            state.local_process_index = local_rank
            if device.type == "cuda":
                device = state.device = torch.device("cuda", local_rank)
                torch.cuda.set_device(device)
                self._n_gpu = 1
        return device

    @contextlib.contextmanager
    def main_process_first(self, local: bool = True, desc: str = "work") -> Iterator[None]:
        is_main = (self.local_process_index if local else self.process_index) == 0
        if self.world_size > 1 and not is_main:
            Agents({}).barrier()
        yield
        if self.world_size > 1 and is_main:
            Agents({}).barrier()


@contextlib.contextmanager
def without_collectives(args: Any, agents: Agents, saver: int | None = None) -> Iterator[None]:
    """Have the trainer skip its own barriers and gathers. A site also counts as the only process.

    `saver` is the agent that writes the checkpoints, if that need not be agent 0.
    """
    place = SimpleNamespace(
        distributed_type=DistributedType.NO,
        device=args.device,
        process_index=args.process_index,
        local_process_index=args.local_process_index,
        num_processes=args.world_size,
    )
    on_each_node = args.save_on_each_node
    if agents.is_in_study:
        place.process_index, place.local_process_index, place.num_processes = 0, 0, 1
    elif saver is not None and not on_each_node:
        # The rank stays, since it names each agent's file of random states.
        on_each_node, place.local_process_index = True, int(agents.rank != saver)
    with (
        replacing(args, "distributed_state", place),
        replacing(args, "save_on_each_node", on_each_node),
    ):
        yield
