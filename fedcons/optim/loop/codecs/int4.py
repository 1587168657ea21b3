"""`compress="int4"`."""

import torch

from fedcons.optim.loop.codecs.base import WholeNumbers


class Int4(WholeNumbers):
    """Whole numbers from −7 to 7.

    A byte is 16 times a number from the first half of the values, plus one from the second half.
    On such small whole numbers, floating-point arithmetic is exact.
    """

    bits = 4

    def pack(self, numbers: torch.Tensor, packed: torch.Tensor) -> None:
        first, second = numbers.chunk(2)
        packed.copy_(torch.add(second, first, alpha=16))

    def unpack(self, packed: torch.Tensor, numbers: torch.Tensor) -> None:
        first, second = numbers.chunk(2)
        torch.mul(second.copy_(packed), 1 / 16, out=first).round_()
        second.sub_(first, alpha=16)
