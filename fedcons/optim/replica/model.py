"""The parts of a model that its optimizer does not hold: frozen weights, and buffers."""

import warnings
from collections.abc import Collection, Mapping
from itertools import chain

import torch
from torch.nn.parallel import DistributedDataParallel

from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.study import has_masks
from fedcons.optim.replica import buffer_kinds, sharing
from fedcons.optim.replica.personal import Personal


class WholeModel:
    """Starts every agent from agent 0's values of those parts, as `Replica` does for the rest.

    They are known by name, since a module may replace a buffer by another tensor. Personal tensors
    are no part of it.
    """

    def __init__(self, module: torch.nn.Module) -> None:
        self.module = module
        self.personal = Personal(module)
        #: Each part's checksum from when the agents first had it in common.
        self.first_checksums: dict[str, int] = {}
        #: The buffers that an earlier optimizer, in a study, may have left with the site's rows.
        self.used_buffers: set[str] = set()

    def find_used_buffers(self) -> None:
        self.used_buffers = set(buffer_kinds.other_buffers_in_use(self.module))

    def tensors(self) -> dict[str, torch.Tensor]:
        module = self.module
        return self.personal.without(chain(module.named_parameters(), module.named_buffers()))

    def buffers(self) -> dict[str, torch.Tensor]:
        return self.personal.without(self.module.named_buffers())

    def parts(self) -> dict[str, torch.Tensor]:
        return {name: t for name, t in self.tensors().items() if name in self.first_checksums}

    def checksums(self) -> dict[str, int]:
        return {name: sharing.checksum(tensor) for name, tensor in self.parts().items()}

    def share(self, network: Network, held: Collection[torch.Tensor]) -> dict[str, torch.Tensor]:
        """Take agent 0's values for all but the tensors in `held`. Returns those they overwrite."""
        self._warn_if_in_ddp(network.size)
        parts = {name: tensor for name, tensor in self.tensors().items() if tensor not in held}
        if has_masks() or network.hides_sums:
            # These may have been trained on the site's rows, and so are only compared.
            parts = {name: tensor for name, tensor in parts.items() if not tensor.requires_grad}
        with network.together():
            for name, tensor in parts.items():
                if tensor.is_meta or torch.nn.parameter.is_lazy(tensor):
                    raise InputError(f"model's {name} has no values yet; load or run it first")
        network.agree(describe(parts))
        at_site = self.used_buffers if buffer_kinds.is_in_study(network) else set()
        shared = [tensor for name, tensor in parts.items() if name not in at_site]
        differing = set(sharing.differing(network, shared))
        buffer_kinds.given_layers.update(self.module.modules())
        sent = {name: tensor for name, tensor in parts.items() if tensor in differing}
        replaced = {} if network.rank == 0 else sent
        own = {name: tensor.detach().to("cpu", copy=True) for name, tensor in replaced.items()}
        sharing.broadcast(network, list(sent.values()))
        self.first_checksums = {name: sharing.checksum(tensor) for name, tensor in parts.items()}
        return own

    def _warn_if_in_ddp(self, agents: int) -> None:
        """DDP within a part of the agents, such as one host, is a fair thing to do."""
        wrappers = [m for m in self.module.modules() if isinstance(m, DistributedDataParallel)]
        if agents > 1 and any(ddp.process_group.size() == agents for ddp in wrappers):
            warnings.warn(
                "the model is wrapped in DistributedDataParallel, which goes on all-reducing "
                "every gradient. Remove that wrapper: the fedcons optimizer does its job",
                stacklevel=1,
            )


def describe(tensors: Mapping[str, torch.Tensor]) -> dict[str, object]:
    """List the shapes and types on which agents must agree, by the names that an error uses."""
    return {f"model's {name}": f"{list(t.shape)} of {t.dtype}" for name, t in tensors.items()}
