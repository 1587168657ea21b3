"""What a codec is, and the part that all codecs of whole numbers share.

Every agent must decode a message to the same bits. So decoding uses only operations that round
alike on every processor, and never a fused multiply and add.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch

#: In a sum, so many values share one unit, unless the codec has blocks that divide it.
BLOCK = 256


@dataclass(frozen=True)
class Encoded:
    """The memory of one message. Whoever sends it decides where its two parts lie."""

    #: The units of a codec that has them: a column with one for each block, or a scalar for all.
    units: torch.Tensor
    #: The bytes that stand for the values. There may be a few to spare.
    numbers: torch.Tensor


class Codec(ABC):
    """Writes flat floating-point values into a message, and reads them back."""

    #: The bits that each value takes.
    bits: int
    has_units = False
    #: In a sum, the values that share a unit, and the type in which that is sent.
    block, unit_type = BLOCK, torch.float32

    @abstractmethod
    def encode(self, values: torch.Tensor, message: Encoded, decoded: torch.Tensor) -> None:
        """Write the values into `message`, and what `decode` will make of that into `decoded`."""

    @abstractmethod
    def decode(self, message: Encoded, decoded: torch.Tensor) -> None:
        """Read as many values as `decoded` has room for."""


class WholeNumbers(Codec):
    """Rounds each value to a whole number of its block's unit. A subclass packs those into bytes.

    The unit is chosen so that the block's largest value gets the largest number that the bits can
    hold.
    """

    has_units = True

    @abstractmethod
    def pack(self, numbers: torch.Tensor, packed: torch.Tensor) -> None:
        """Write whole numbers, which are given as floats, into a tensor of int8."""

    @abstractmethod
    def unpack(self, packed: torch.Tensor, numbers: torch.Tensor) -> None:
        """Undo `pack`."""

    def encode(self, values: torch.Tensor, message: Encoded, decoded: torch.Tensor) -> None:
        units = message.units
        blocks, scaled = values.view(units.numel(), -1), decoded.view(units.numel(), -1)
        largest = torch.abs(blocks, out=scaled).amax(dim=1).view_as(units)
        units.copy_(largest / (2 ** (self.bits - 1) - 1)).clamp_(min=1e-30)  # zeros need one too
        units = _widened(units)
        if units.dim():  # dividing by a column is slower than this
            torch.mul(blocks, units.reciprocal(), out=scaled)
        else:
            torch.div(blocks, units, out=scaled)
        self.pack(decoded.round_(), self._packed(message, len(values)))
        scaled.mul_(units)

    def decode(self, message: Encoded, decoded: torch.Tensor) -> None:
        self.unpack(self._packed(message, len(decoded)), decoded)
        decoded.view(message.units.numel(), -1).mul_(_widened(message.units))

    def _packed(self, message: Encoded, values: int) -> torch.Tensor:
        return message.numbers[: values * self.bits // 8].view(torch.int8)


def _widened(units: torch.Tensor) -> torch.Tensor:
    return units.to(torch.promote_types(units.dtype, torch.float32))
