"""Giving every agent one agent's values of the buffers that have no mean, bit for bit."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.replica import sharing
from fedcons.optim.replica.pieces import is_dense

#: A word carries one of these as a whole number, which a sum with zeros leaves as it is.
_CARRIED = np.dtype(np.uint32)


class Followers:
    """Finds the *leader* of each exchange, and carries its values to the other agents.

    It is the lowest of the agents that have a move. Those whose buffers hold no NaN come first, and
    then those that are still training. The last leader puts its values into the exchange's sum,
    while the others add zeros. If it turns out to lead no more, they are sent after the sum.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._leader = 0
        #: The buffers that ride, with the shapes and types that all agents leave room for.
        self.riding: dict[str, tuple[torch.Size, torch.dtype]] = {}

    def let_ride(self, buffers: Mapping[str, torch.Tensor], room: int) -> None:
        """From now on, these ride and no others, as far as they fit in so many words."""
        self.riding = {}
        for name, buffer in buffers.items():
            words = _words_for(buffer.shape, buffer.dtype)
            if is_dense(buffer) and 0 < words <= room:
                self.riding[name] = buffer.shape, buffer.dtype
                room -= words

    def outgoing(
        self, buffers: Mapping[str, torch.Tensor], has_moved: bool, is_training: bool
    ) -> np.ndarray:
        """Return this agent's words for the sum. There are none unless a buffer rides."""
        self._has_moved, self._is_training = has_moved, is_training
        if not self.riding:
            return np.zeros(0)
        words, riders = np.zeros(self._ends()[-1]), []
        for name, form in self.riding.items():
            buffer = buffers.get(name)
            if not is_dense(buffer) or (buffer.shape, buffer.dtype) != form:
                return words + math.nan
            riders.append(buffer)
        claims, *parts = np.split(words, self._ends()[:-1])
        claims[:] = self._claims(riders)
        if self._network.rank == self._leader:
            for buffer, part in zip(riders, parts, strict=True):
                data = sharing.bytes_of(buffer)
                part[:] = np.pad(data, (0, -len(data) % _CARRIED.itemsize)).view(_CARRIED)
        return words

    def read(self, total: np.ndarray) -> dict[str, torch.Tensor] | None:
        """Return the leader's values from the sum of those words, or None if it lacks them."""
        if not self.riding:
            return {}
        claims, *parts = np.split(total, self._ends()[:-1])
        if np.isnan(claims).any() or claims.argmax() != self._leader:
            return None
        values = {}
        for (name, (shape, dtype)), part in zip(self.riding.items(), parts, strict=True):
            data = torch.from_numpy(part.astype(_CARRIED).view(np.uint8))
            values[name] = data.view(dtype)[: shape.numel()].view(shape)
        return values

    def take_leaders(self, tensors: Sequence[torch.Tensor]) -> None:
        """Give these the leader's values, in messages of their own. It follows `outgoing`."""
        if tensors:
            (claims,) = self._network.sum(Purpose.CONTROL, self._claims(tensors))
            self._leader = int(claims.argmax())
            sharing.broadcast(self._network, tensors, Purpose.PARAMETERS, self._leader)

    def _claims(self, tensors: Iterable[torch.Tensor]) -> np.ndarray:
        """Return a word for each agent, of which this one fills its own. The highest leads."""
        claims = np.zeros(self._network.size)
        if self._has_moved:
            is_sound = not any(tensor.isnan().any() for tensor in tensors)
            claims[self._network.rank] = 1 + 2 * is_sound + self._is_training
        return claims

    def _ends(self) -> np.ndarray:
        """Return where the claims end among the words, and then each buffer."""
        return np.cumsum([self._network.size, *(_words_for(*f) for f in self.riding.values())])


def _words_for(shape: torch.Size, dtype: torch.dtype) -> int:
    return math.ceil(shape.numel() * dtype.itemsize / _CARRIED.itemsize)
