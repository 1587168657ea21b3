"""The rest of the model, which no step trains: its frozen weights, and its buffers."""

from collections.abc import Container, Mapping
from itertools import compress

import torch

from fedcons.network.exchange import Network
from fedcons.optim.replica import sharing
from fedcons.optim.replica.agreement import Replica
from fedcons.optim.replica.pieces import is_dense


class RestOfModel:
    """Knows which of those tensors a member must be handed along with the model. They have names.

    Personal tensors are no part of this, nor under masks is any parameter that needs gradients. In
    any study, a site keeps a buffer that is no statistic, from when it changes that buffer.
    """

    def __init__(self, replica: Replica, is_masked: bool) -> None:
        self._model = replica.model
        held = {f"parameter {k}": p for k, p in enumerate(replica.first_checksums)}
        named = held | (self._model.parts() if self._model else {})
        self._shapes = {name: tensor.shape for name, tensor in named.items()}
        buffers = replica.buffers()
        self.frozen = {
            n: t for n, t in named.items() if n not in buffers and t not in replica.trained
        }
        self._is_masked = is_masked
        #: Under masks, the checksum of each frozen weight when it was declared or taken.
        self._checksums: dict[str, int] = {}
        self.remember(self.frozen)
        self._site_buffers = replica.site_buffers() & named.keys()
        unused = self._site_buffers - (self._model.used_buffers if self._model else set())
        #: The checksums of those that have only a starting value, which may be handed on.
        self._starting = {name: sharing.checksum(named[name]) for name in unused}

    def tensors(self) -> dict[str, torch.Tensor]:
        """A buffer of another shape than at first is taken for a cache, and left out."""
        parts, own = self._model.parts() if self._model else {}, self.own_buffers()
        fitting = {n: t for n, t in parts.items() if t.shape == self._shapes[n] and n not in own}
        return self.frozen | fitting

    def own_buffers(self) -> set[str]:
        """Name the buffers that have changed, and so stay at this site."""
        parts = self._model.parts() if self._model else {}
        found = {name: sharing.checksum(parts[name]) for name in self._starting if name in parts}
        return self._site_buffers - {n for n in found if found[n] == self._starting[n]}

    def dense_frozen(self) -> set[str]:
        """Name the frozen weights that can be fetched in pieces."""
        return {name for name, tensor in self.frozen.items() if is_dense(tensor)}

    def take(self, theirs: Mapping[str, torch.Tensor], differing: Container[str]) -> None:
        """A differing buffer that is not sent is one that changes, so this site's stays as well."""
        for name, tensor in self.tensors().items():
            if name in theirs:
                sharing.overwrite(tensor, theirs[name].to_dense())
            if name in self._starting and name in theirs:
                self._starting[name] = sharing.checksum(tensor)
            elif name in differing:
                self._starting.pop(name, None)
        self.remember(theirs)

    def remember(self, names: Container[str]) -> None:
        """Take these frozen weights, as they are now, for the common ones."""
        if self._is_masked:
            self._checksums |= {
                n: sharing.checksum(t) for n, t in self.frozen.items() if n in names
            }

    def changed_frozen(self) -> set[str]:
        """Name the frozen weights that this site has changed, as a running mean of its weights."""
        return {n for n, t in self.frozen.items() if sharing.checksum(t) != self._checksums[n]}

    def differing(self, network: Network) -> set[str]:
        """Name the tensors that are not the same at every member."""
        names, own = sorted(self._shapes), self.tensors()
        checksums = [sharing.checksum(own[name]) if name in own else -1 for name in names]
        return set(compress(names, sharing.checksums_differ(network, checksums)))
