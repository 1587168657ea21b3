"""The memory that an exchange with the neighbours is sent from and received into."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.transport import Buffer
from fedcons.optim.loop.codecs.base import Encoded
from fedcons.optim.loop.mixing.words import views_like, words_for
from fedcons.optim.replica.pieces import pieces


@dataclass(frozen=True)
class Message:
    """One agent's message, as views of the parts of one buffer."""

    header: np.void
    #: Unless it is compressed: the tensors, and each of them in pieces.
    tensors: list[torch.Tensor]
    pieces: list[Sequence[torch.Tensor]]
    #: If it is compressed: for each tensor, the memory of each of its pieces.
    encoded: list[list[Encoded]]


class Messages:
    """The message that an agent sends to all its neighbours, and the one that each sends to it.

    They are allocated once, and every exchange uses them again.
    """

    def __init__(
        self,
        network: Network,
        header: np.dtype[np.void],
        tensors: Sequence[torch.Tensor],
        bits: int | None = None,
    ) -> None:
        """It has room for tensors like these, in their own types or in `bits` for each value."""
        self._network = network
        self._header, self._tensors, self._bits = header, tensors, bits
        #: The words that the header takes, and then each tensor.
        self._sizes = [header.itemsize // 8, *(self._words_for(tensor) for tensor in tensors)]
        words = sum(self._sizes)
        self._what = f"an exchange by optimizer {network.serial} of {8 * words} bytes"
        self._outbox = Buffer(network.neighbours, words, outgoing=True)
        self._inbox = Buffer(network.neighbours, words)
        self.own = self._lay_out(self._outbox.values[0])
        self.theirs = [self._lay_out(row) for row in self._inbox.values]

    def _words_for(self, tensor: torch.Tensor) -> int:
        """A compressed tensor has a word for each piece's unit, and then its numbers."""
        if self._bits is None:
            return words_for(tensor)
        return len(pieces(tensor)) + math.ceil(tensor.numel() * self._bits / 64)

    def _lay_out(self, words: np.ndarray) -> Message:
        _, *parts = torch.from_numpy(words).split(self._sizes)
        header = words[: self._sizes[0]].view(self._header)[0]
        if self._bits is None:
            tensors = views_like(self._tensors, words[self._sizes[0] :])
            return Message(header, tensors, [pieces(tensor) for tensor in tensors], [])
        encoded = []
        for tensor, part in zip(self._tensors, parts, strict=True):
            sizes = [piece.numel() * self._bits // 8 for piece in pieces(tensor)]
            units = part[: len(sizes)].view(torch.float32)[::2]
            numbers = part[len(sizes) :].view(torch.uint8)[: sum(sizes)].split(sizes)
            encoded.append([Encoded(*pair) for pair in zip(units, numbers, strict=True)])
        return Message(header, [], [], encoded)

    def post(self) -> Callable[[], None]:
        """Start to send `own` and to receive `theirs`. Returns the function that waits for both."""
        return self._network.post(self._what, self._outbox, self._inbox)
