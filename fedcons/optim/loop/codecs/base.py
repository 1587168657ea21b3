"""The ways to write a sum's values in fewer bytes. `compress` names one of `CODECS`.

Every agent must decode a message to the same bits. So decoding uses only operations that round
alike on every processor, and never a fused multiply and add.
"""

from dataclasses import dataclass
from typing import Protocol

import torch

#: So many values share one unit. A codec is only ever given whole blocks.
BLOCK = 256


class Codec(Protocol):
    """Writes flat floating-point values into a message of bytes, and reads them back."""

    def size(self, values: int) -> int:
        """Return the bytes that so many values take."""

    def encode(self, values: torch.Tensor, message: torch.Tensor, decoded: torch.Tensor) -> None:
        """Write the values into `message`, and what `decode` will make of that into `decoded`."""

    def decode(self, message: torch.Tensor, decoded: torch.Tensor) -> None:
        """Read as many values as `decoded` has room for."""


@dataclass(frozen=True)
class SmallFloats:
    """Rounds each value to a smaller floating-point type."""

    dtype: torch.dtype

    def size(self, values: int) -> int:
        return values * self.dtype.itemsize

    def encode(self, values: torch.Tensor, message: torch.Tensor, decoded: torch.Tensor) -> None:
        decoded.copy_(message.view(self.dtype)[: len(values)].copy_(values))

    def decode(self, message: torch.Tensor, decoded: torch.Tensor) -> None:
        decoded.copy_(message.view(self.dtype)[: len(decoded)])


@dataclass(frozen=True)
class WholeNumbers:
    """Rounds each value to a whole number of its block's unit, in 8 bits or in 4.

    The unit is a float32, chosen so that the block's largest value gets the largest number: 127 in
    8 bits, and 7 in 4. A message holds the units and then the numbers. In 4 bits, a byte is 16
    times a number from the first half of the values, plus one from the second.
    """

    bits: int

    def size(self, values: int) -> int:
        return 4 * values // BLOCK + values * self.bits // 8

    def encode(self, values: torch.Tensor, message: torch.Tensor, decoded: torch.Tensor) -> None:
        units, numbers = self._parts(message, len(values))
        blocks, scaled = values.view(-1, BLOCK), decoded.view(-1, BLOCK)
        largest = torch.abs(blocks, out=scaled).amax(dim=1, keepdim=True)
        units.copy_(largest / (2 ** (self.bits - 1) - 1)).clamp_(min=1e-30)  # zeros need one too
        torch.mul(blocks, units.reciprocal(), out=scaled).round_()
        if self.bits == 4:
            first, second = decoded.chunk(2)
            numbers.copy_(torch.add(second, first, alpha=16))
        else:
            numbers.copy_(decoded)
        scaled.mul_(units)

    def decode(self, message: torch.Tensor, decoded: torch.Tensor) -> None:
        units, numbers = self._parts(message, len(decoded))
        if self.bits == 4:  # on such small whole numbers, all of this is exact
            first, second = decoded.chunk(2)
            torch.mul(second.copy_(numbers), 1 / 16, out=first).round_()
            second.sub_(first, alpha=16)
        else:
            decoded.copy_(numbers)
        decoded.view(-1, BLOCK).mul_(units)

    def _parts(self, message: torch.Tensor, values: int) -> tuple[torch.Tensor, torch.Tensor]:
        """Return views of a message's units, as a column, and of its numbers."""
        start = 4 * values // BLOCK
        units = message[:start].view(torch.float32).view(-1, 1)
        return units, message[start : self.size(values)].view(torch.int8)


CODECS: dict[str, Codec] = {
    "bf16": SmallFloats(torch.bfloat16),
    "int8": WholeNumbers(bits=8),
    "int4": WholeNumbers(bits=4),
}
