"""`compress="int8"`."""

import torch

from fedcons.optim.loop.codecs.base import WholeNumbers


class Int8(WholeNumbers):
    """Whole numbers from −127 to 127, with a byte for each."""

    bits = 8

    def pack(self, numbers: torch.Tensor, packed: torch.Tensor) -> None:
        packed.copy_(numbers)

    def unpack(self, packed: torch.Tensor, numbers: torch.Tensor) -> None:
        numbers.copy_(packed)
