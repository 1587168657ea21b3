"""The rest of the model, which no step trains: its frozen weights, and its buffers."""

from collections.abc import Container, Mapping
from itertools import compress

import torch

from fedcons.network.exchange import Network
from fedcons.optim.loop.mixing.buffers import CommonBuffers
from fedcons.optim.replica import groups, sharing


class RestOfModel:
    """Knows which of those tensors a member must be handed along with the model. They have names.

    Under masks, a parameter that needs gradients and that the optimizer does not hold is no part of
    this: each site keeps its own.
    """

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        module: torch.nn.Module | None,
        buffers: CommonBuffers,
        is_masked: bool,
    ) -> None:
        self._common_buffers = buffers
        trained = groups.trainable(optimizer.param_groups)
        held = [p for group in optimizer.param_groups for p in group["params"]]
        named = dict(module.named_parameters()) if module is not None else {}
        in_module = set(named.values())
        named |= {f"parameter {k}": p for k, p in enumerate(held) if p not in in_module}
        self.frozen: dict[str, torch.Tensor] = {n: p for n, p in named.items() if p not in trained}
        if is_masked:
            self.frozen = {name: p for name, p in self.frozen.items() if not p.requires_grad}
        #: Under masks, the checksum of each frozen weight when it was declared or taken.
        self._frozen_checksums: dict[str, int] = {}
        self._is_masked = is_masked
        self._shapes = {name: buffer.shape for name, buffer in buffers.named().items()}
        self._remember(self.tensors())

    def _buffers(self) -> dict[str, torch.Tensor]:
        """Find them anew, since a module may replace one. One of another shape is its own cache."""
        return {
            n: b for n, b in self._common_buffers.named().items() if b.shape == self._shapes.get(n)
        }

    def has_buffer(self, buffer: torch.Tensor) -> bool:
        return any(buffer is own for own in self._common_buffers.named().values())

    def tensors(self) -> dict[str, torch.Tensor]:
        return self.frozen | self._buffers()

    def dense_frozen(self) -> set[str]:
        """Name the frozen weights that can be fetched in pieces."""
        return {name for name, tensor in self.frozen.items() if tensor.layout == torch.strided}

    def take(self, theirs: Mapping[str, torch.Tensor], means: dict[str, torch.Tensor]) -> None:
        """Take another agent's tensors and the means of its buffers."""
        self._common_buffers.means = means
        if self._is_masked:  # the means stand in for the buffers that were left out
            self._common_buffers.write_means()
        for name, tensor in self.tensors().items():
            if name in theirs:
                sharing.overwrite(tensor, theirs[name].to_dense())
        # Under masks, a tensor that the other agent has left out stays this one's own.
        self._remember(theirs if self._is_masked else self.tensors())

    def declare(self, has_run: bool, is_going_back: bool) -> None:
        """Make this agent's tensors the common ones. `has_run` says that a batch may have come.

        Under masks, buffers that may have seen a batch become common only by taking their mean.
        Nor does a rollback make common the frozen weights that the site has changed.
        """
        self._common_buffers.means = {}
        if not (self._is_masked and has_run):
            self._remember(self.tensors())
        elif not is_going_back:
            self._remember(self.frozen)

    def _remember(self, names: Container[str]) -> None:
        self._common_buffers.remember(names)
        if self._is_masked:
            self._frozen_checksums |= _checksums_of(self.frozen, names)

    def changed_frozen(self) -> set[str]:
        """Name the frozen weights that this site has changed, as a running mean of its weights."""
        present = _checksums_of(self.frozen, self.frozen)
        return {name for name in present if present[name] != self._frozen_checksums[name]}

    def differing(self, network: Network) -> set[str]:
        """Name the tensors that are not the same at every member."""
        names, own = sorted([*self.frozen, *self._shapes]), self.tensors()
        checksums = [sharing.checksum(own[name]) if name in own else -1 for name in names]
        return set(compress(names, sharing.checksums_differ(network, checksums)))


def _checksums_of(tensors: Mapping[str, torch.Tensor], names: Container[str]) -> dict[str, int]:
    return {name: sharing.checksum(tensor) for name, tensor in tensors.items() if name in names}
