"""`compress="bf16"`, and values that are sent in their own floating-point type."""

import torch

from fedcons.optim.loop.codecs.base import Codec, Encoded


class Floats(Codec):
    """Rounds each value to a floating-point type."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.bits = 8 * dtype.itemsize
        self._dtype = dtype

    def encode(self, values: torch.Tensor, message: Encoded, decoded: torch.Tensor) -> None:
        decoded.copy_(message.numbers.view(self._dtype)[: len(values)].copy_(values))

    def decode(self, message: Encoded, decoded: torch.Tensor) -> None:
        decoded.copy_(message.numbers.view(self._dtype)[: len(decoded)])
