"""The last stage of a sum in a study: whole numbers that wrap around, under masks.

Masks need units that all sites share. So a masked sum comes first, of the size of each site's
largest term in each block. That total bounds the block's sum, and so gives its unit.
"""

from collections.abc import Callable

import numpy as np
import torch

from fedcons.network.model_sum.pipeline import PieceMessages
from fedcons.optim.loop.codecs.base import BLOCK, Codec, Encoded
from fedcons.optim.loop.codecs.feedback import CodedSum
from fedcons.optim.loop.codecs.floats import Floats

#: The sites share one byte's range. With more than so many, each would have less than 4 bits of it.
_MOST_SITES_IN_A_BYTE = 16
#: Numbers of 32 bits or more are so fine that a few units will do. Each of these divides a block.
_FEW_UNITS = 1, 2, 4, 8, 16
#: A study's links take about as long over a message as over the bytes of so many values.
_FEW_VALUES = 2**14
_INTEGERS = {8: torch.int8, 16: torch.int16, 32: torch.int32, 64: torch.int64}


class _FixedPoint(Codec):
    """Rounds each value to a whole number of units that it is given."""

    def __init__(self, bits: int) -> None:
        self.bits = bits

    def encode(self, values: torch.Tensor, message: Encoded, decoded: torch.Tensor) -> None:
        scaled = decoded.view(message.units.numel(), -1)
        torch.div(values.view_as(scaled), message.units, out=scaled).round_()
        message.numbers.view(_INTEGERS[self.bits]).copy_(decoded)
        scaled.mul_(message.units)

    def decode(self, message: Encoded, decoded: torch.Tensor) -> None:
        decoded.copy_(message.numbers.view(_INTEGERS[self.bits]))
        decoded.view(message.units.numel(), -1).mul_(message.units)


class MaskedSum(CodedSum):
    """Rounds only this site's own term. The partial sums are masked, and are added as they are."""

    #: What masks the next message.
    _hide: Callable[[np.ndarray], None]

    def __init__(
        self, bits: int, length: int, keeps_errors: bool, dtype: torch.dtype, sites: int
    ) -> None:
        """It takes so many bits for each value, or the next size that a sum can wrap around in.

        `length` must be a whole number of blocks. `dtype` is that of the terms.
        """
        fewest = 8 if sites <= _MOST_SITES_IN_A_BYTE else 16
        bits = min(size for size in _INTEGERS if size >= max(bits, fewest))
        super().__init__(_FixedPoint(bits), length, keeps_errors)
        blocks = length // BLOCK
        if bits >= 32:
            blocks = max(count for count in _FEW_UNITS if count <= blocks)
        self.agreed_units = torch.ones(blocks, 1, dtype=dtype, device="cpu")

    def largest(self, term: torch.Tensor) -> np.ndarray:
        """Return the size of the term's largest value in each block. It spoils `term`."""
        return term.view(self.agreed_units.numel(), -1).abs_().amax(dim=1).numpy()

    def begin(self, bounds: np.ndarray, sites: int, hide: Callable[[np.ndarray], None]) -> None:
        """Choose units in which no total wraps around, given a bound on each block's totals."""
        largest = 2.0 ** (self._codec.bits - 1) - 1
        # Each site's rounding can add half a unit. Wider numbers are rounded as floats too.
        room = largest - sites / 2 if self._codec.bits < 32 else largest / 2
        self.agreed_units.numpy()[:, 0] = bounds / room
        self._hide = hide

    def add(
        self, term: torch.Tensor, messages: PieceMessages, put_in: torch.Tensor, spare: torch.Tensor
    ) -> None:
        self._round(term, messages.own_sum, put_in, shares=1)
        numbers = messages.own_sum.view(f"<i{self._codec.bits // 8}")
        self._hide(numbers)
        del self._hide  # so that no mask can be used twice
        for words in messages.partial_sums:
            numbers += words.view(numbers.dtype)

    def decode_mean(self, total: np.ndarray, agents: int, mean: torch.Tensor) -> None:
        super().decode_mean(total, agents, mean)
        mean.div_(agents)

    def _encoded(self, words: np.ndarray) -> Encoded:
        return Encoded(self.agreed_units, torch.from_numpy(words.view(np.uint8)))


def is_one_piece(values: int) -> bool:
    """Say whether a masked sum of so many values is quickest in one piece."""
    return values <= _FEW_VALUES


def coded_sum_for(
    codec: Codec | None, dtype: torch.dtype, length: int, keeps_errors: bool, sites: int | None
) -> CodedSum:
    """Without a codec, values go in their own type. A number of `sites` asks for masks."""
    codec = codec or Floats(dtype)
    if sites is None:
        return CodedSum(codec, length, keeps_errors)
    wide = torch.promote_types(dtype, torch.float32)
    return MaskedSum(codec.bits, length, keeps_errors, wide, sites)
