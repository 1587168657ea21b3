"""Copies of the buffers that the sites last had in common, to which a site can go back."""

from collections.abc import Container

import torch

from fedcons.optim.replica import sharing
from fedcons.optim.replica.agreement import Replica


class BufferCopies:
    """Holds a CPU copy of each buffer that the sites share. They are known by name.

    A buffer whose form has changed since the last copy is left out, like a cache that has grown.
    """

    def __init__(self, replica: Replica) -> None:
        self._buffers = replica.shared_buffers
        self._copies: dict[str, torch.Tensor] = {}
        #: Those that every site's model had at the start.
        self.names = list(self._buffers())
        self.remember()

    def remember(self, names: Container[str] | None = None) -> None:
        """Copy these buffers, or else all."""
        for name, buffer in self._buffers().items():
            if names is None or name in names:
                self._copies[name] = buffer.detach().to("cpu", copy=True)

    def pairs(self) -> dict[str, tuple[torch.Tensor, torch.Tensor]]:
        """Return each buffer with its copy."""
        buffers = self._buffers()
        return {
            name: (buffers[name], self._copies[name])
            for name in self.names
            if name in buffers and buffers[name].shape == self._copies[name].shape
        }

    def changed(self) -> set[str]:
        """Name the buffers that differ from their copies, in form or in value."""
        pairs, checksum = self.pairs().items(), sharing.checksum
        return set(self.names) - {n for n, (now, copy) in pairs if checksum(now) == checksum(copy)}

    def put_back(self, name: str) -> None:
        if pair := self.pairs().get(name):
            buffer, copy = pair
            sharing.overwrite(buffer, copy.to_dense())
