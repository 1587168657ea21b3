"""Keeping a model's buffers, such as BatchNorm's statistics, the same at every agent."""

import math
import zlib

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.optim.loop.mixing.staging import Staging
from fedcons.optim.numerics.parameters import assign, flatten
from fedcons.optim.replica import sharing

#: The most values that ride on an exchange. Any more are averaged after it, in hops of their own.
_MOST_RIDING = 2**18
#: Two halves of a checksum and the sum of their squares, or under masks, a tag and two zeros.
_CHECK_WORDS = 3


class CommonBuffers:
    """Replaces each buffer by its mean over the agents, at every exchange.

    Only a checksum is sent of the buffers that have never differed, such as masks. One that does
    differ is averaged after that exchange, and from then on its values ride on the exchange itself.
    """

    def __init__(self, network: Network, module: torch.nn.Module) -> None:
        self._network = network
        self._module = module
        self._staging = Staging()
        #: The buffers that ride, with the shapes that all agents leave room for.
        self._riding: dict[str, torch.Size] = {}
        #: The buffers that have differed in form, and so are each agent's own.
        self._own: set[str] = set()
        #: The others, at this exchange. A module may replace a buffer, so they are found anew.
        self._buffers: dict[str, torch.Tensor] = {}

    @property
    def riding(self) -> list[str]:
        """The names of the buffers that ride. They are part of the saved state."""
        return list(self._riding)

    @riding.setter
    def riding(self, names: list[str]) -> None:
        buffers = dict(self._module.named_buffers())
        self._riding = {name: buffers[name].shape for name in names if name in buffers}

    def outgoing(self) -> np.ndarray:
        """Return this agent's words, which are to be summed over the agents."""
        self._buffers = {n: b for n, b in self._module.named_buffers() if n not in self._own}
        dense = {name: buffer for name, buffer in self._buffers.items() if _is_dense(buffer)}
        stand_ins = self._staging.download(list(dense.values()))
        readable = self._buffers | dict(zip(dense, stand_ins, strict=True))

        riders = []
        for name, shape in self._riding.items():
            still_fits = name in dense and dense[name].shape == shape
            # A sum that is not finite has every agent look at its buffers one by one.
            riders.append(
                readable[name] if still_fits else torch.full(shape, math.nan, device="cpu")
            )
        others = [buffer for name, buffer in readable.items() if name not in self._riding]
        checksums = np.array([sharing.checksum(buffer) for buffer in others], np.uint32)
        return np.concatenate([self._check_words(zlib.crc32(checksums.data)), flatten(riders)])

    def _check_words(self, checksum: int) -> list[float]:
        if self._network.masks:  # a tag's total is 0 if the checksums are equal
            return [*self._network.masks.tags([checksum]), 0, 0]
        high, low = divmod(checksum, 2**16)
        return [high, low, high**2 + low**2]

    def take_total(self, total: np.ndarray) -> None:
        """Take the means. It sends more if need be, so every agent must call it."""
        agents = self._network.size
        high, low, squares = map(int, total[:_CHECK_WORDS])
        others_are_equal = agents * squares == high**2 + low**2  # their variance is 0
        means = total[_CHECK_WORDS:] / agents

        is_finite = np.isfinite(means).all()
        if is_finite:
            self._write(means)
        if not (is_finite and others_are_equal):
            self._average_those_that_differ()

    def _write(self, means: np.ndarray) -> None:
        buffers = [self._buffers[name] for name in self._riding]
        if not buffers:
            return
        staging = Staging()
        assign(staging.download(buffers), sharing.round_integers(buffers, means))
        staging.upload(buffers)

    def _average_those_that_differ(self) -> None:
        common = sharing.in_common(self._network, self._buffers)
        self._own |= self._buffers.keys() - common.keys()
        self._riding = {name: common[name].shape for name in self._riding if name in common}

        differed = set(sharing.average(self._network, [], list(common.values())))
        room = _MOST_RIDING - sum(shape.numel() for shape in self._riding.values())
        for name, buffer in common.items():
            is_new = buffer in differed and name not in self._riding
            if is_new and _can_ride(buffer) and buffer.numel() <= room:
                self._riding[name] = buffer.shape
                room -= buffer.numel()


def _is_dense(buffer: torch.Tensor) -> bool:
    return buffer.layout == torch.strided


def _can_ride(buffer: torch.Tensor) -> bool:
    """Say whether a sum of its values in float64 does it justice."""
    if not _is_dense(buffer) or buffer.is_complex():
        return False
    return buffer.is_floating_point() or bool(np.abs(flatten([buffer])).max() < 2**32)
