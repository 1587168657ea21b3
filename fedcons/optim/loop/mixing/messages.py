"""The memory that an exchange with the neighbours is sent from and received into."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.transport import Buffer
from fedcons.optim.loop.mixing.words import views_like, words_for
from fedcons.optim.replica.pieces import pieces


@dataclass(frozen=True)
class Message:
    """One agent's message, as views of the parts of one buffer."""

    header: np.ndarray
    #: If the message is compressed: for each tensor, the unit of each of its pieces.
    units: list[np.ndarray]
    tensors: list[torch.Tensor]
    #: Each of `tensors`, in pieces.
    pieces: list[Sequence[torch.Tensor]]


class Messages:
    """The message that an agent sends to all its neighbours, and the one that each sends to it.

    They are allocated once, and every exchange uses them again.
    """

    def __init__(
        self,
        network: Network,
        header_words: int,
        tensors: Sequence[torch.Tensor],
        rounded_to: torch.dtype | None = None,
    ) -> None:
        """A message has room for tensors like these, in their own types or in `rounded_to`."""
        self._network = network
        self._header_words = header_words
        self._tensors, self._rounded_to = tensors, rounded_to
        self._unit_counts = [len(pieces(tensor)) if rounded_to else 0 for tensor in tensors]
        words = header_words + sum(self._unit_counts)
        words += sum(words_for(tensor, rounded_to) for tensor in tensors)
        self._what = f"an exchange by optimizer {network.serial} of {8 * words} bytes"
        self._outbox = Buffer(network.neighbours, words, outgoing=True)
        self._inbox = Buffer(network.neighbours, words)
        self.own = self._lay_out(self._outbox.values[0])
        self.theirs = [self._lay_out(row) for row in self._inbox.values]

    def _lay_out(self, words: np.ndarray) -> Message:
        header, *units, rest = np.split(words, np.cumsum([self._header_words, *self._unit_counts]))
        tensors = views_like(self._tensors, rest, self._rounded_to)
        return Message(header, units, tensors, [pieces(tensor) for tensor in tensors])

    def post(self) -> Callable[[], None]:
        """Start to send `own` and to receive `theirs`. Returns the function that waits for both."""
        return self._network.post(self._what, self._outbox, self._inbox)
