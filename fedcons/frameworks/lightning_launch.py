"""The strategy's arguments, and its place among the processes where there is no process group."""

import inspect
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch.nn.parallel import DistributedDataParallel

from fedcons.errors import InputError
from fedcons.frameworks.optimizers import take_options

#: These would change how DDP reduces the gradients, and would have no effect here.
_HOOKS = ("ddp_comm_state", "ddp_comm_hook", "ddp_comm_wrapper", "model_averaging_period")


def split_arguments(arguments: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the method's arguments, and `DDPStrategy`'s.

    A name that neither knows goes to the method, which may be one with arguments of its own.
    """
    rest = dict(arguments)
    for name in _HOOKS:
        if rest.get(name) is not None:
            raise InputError(f"{name} is for DDP's all-reduce. Use compress or local_steps instead")
    options = take_options(rest)
    if isinstance(options.get("timeout"), timedelta):
        rest["timeout"] = options.pop("timeout")
    kinds = DDPStrategy, DistributedDataParallel
    known = {name for kind in kinds for name in inspect.signature(kind.__init__).parameters}
    options |= {name: rest.pop(name) for name in sorted(rest.keys() - known)}
    return options, rest


class GivenPlace(LightningEnvironment):
    """The place of a process that a site or a launcher has started, and may start again."""

    def __init__(self, rank: int, size: int, local_rank: int) -> None:
        super().__init__()
        self._rank, self._size, self._local_rank = rank, size, local_rank

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def global_rank(self) -> int:
        return self._rank

    def world_size(self) -> int:
        return self._size

    def local_rank(self) -> int:
        return self._local_rank

    def node_rank(self) -> int:
        return self._rank - self._local_rank

    def teardown(self) -> None:
        """It leaves the launcher's variables, which Lightning's own would delete."""
