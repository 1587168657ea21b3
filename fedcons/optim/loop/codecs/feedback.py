"""Summing a term over the agents through a codec, with error feedback."""

import math

import numpy as np
import torch

from fedcons.network.model_sum.pipeline import PieceMessages
from fedcons.optim.loop.codecs.base import Codec, Encoded


class CodedSum:
    """One agent's part in the sum of one vector. It does not know what the vector means.

    Whoever rounds a sum counts the loss as its own. What it has put into the sum is then less than
    its term, and with `keeps_errors` it makes that up in the next sum.
    """

    def __init__(self, codec: Codec, length: int, keeps_errors: bool) -> None:
        """If the codec has units, `length` must be a whole number of blocks."""
        self._codec = codec
        units = length // codec.block if codec.has_units else 0
        self._unit_bytes = units * codec.unit_type.itemsize
        #: The length of a message, in float64 words.
        self.words = math.ceil((self._unit_bytes + length * codec.bits // 8) / 8)
        #: Any units that the agents agree on apart from the message, and need to decode it.
        self.agreed_units = torch.zeros(0, device="cpu")
        #: What rounding has lost so far. Its own rounding is too small to matter.
        self.errors: torch.Tensor | None = None
        if keeps_errors:
            self.errors = torch.zeros(length, dtype=torch.bfloat16, device="cpu")

    def add_errors(self, term: torch.Tensor, spare: torch.Tensor) -> None:
        """Add to a term what this agent still owes. It must come before `add`."""
        if self.errors is not None:
            term.add_(spare.copy_(self.errors))

    def drop_errors(self) -> None:
        if self.errors is not None:
            self.errors.zero_()

    def add(
        self, term: torch.Tensor, messages: PieceMessages, put_in: torch.Tensor, spare: torch.Tensor
    ) -> None:
        """Write this agent's message, and into `put_in` its share of that. It spoils `term`."""
        if not messages.partial_sums:
            self._round(term, messages.own_sum, put_in, shares=1)
            return

        first, *others = messages.partial_sums
        self._codec.decode(self._encoded(first), put_in)
        for words in others:
            self._codec.decode(self._encoded(words), spare)
            put_in.add_(spare)
        # The root sends the mean, and every other agent its branch's sum.
        shares = 1 + sum(messages.place.branch_sizes) if messages.place.parent is None else 1
        self._round(term.add_(put_in), messages.own_sum, spare, shares)
        torch.sub(spare, put_in, out=put_in)

    def decode_mean(self, total: np.ndarray, agents: int, mean: torch.Tensor) -> None:
        """Read the agents' mean from the message that has come down from the root."""
        self._codec.decode(self._encoded(total), mean)

    def _round(
        self, total: torch.Tensor, message: np.ndarray, rounded: torch.Tensor, shares: int
    ) -> None:
        """Encode one of so many shares of `total`. `rounded` gets the sum that this stands for."""
        share = total if shares == 1 else total / shares
        self._codec.encode(share, self._encoded(message), rounded)
        if shares > 1:
            rounded.mul_(shares)
        if self.errors is not None:
            self.errors.copy_(total.sub_(rounded))

    def _encoded(self, words: np.ndarray) -> Encoded:
        """A message holds the units, and then the numbers."""
        message, unit_type = words.view(np.uint8), self._codec.unit_type
        units = message[: self._unit_bytes].reshape(-1, unit_type.itemsize)
        numbers = message[self._unit_bytes :]
        return Encoded(torch.from_numpy(units).view(unit_type), torch.from_numpy(numbers))
