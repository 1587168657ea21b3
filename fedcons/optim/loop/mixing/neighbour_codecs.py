"""The ways to round a message to the neighbours, with one unit for each piece of a tensor."""

from collections.abc import Callable
from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Codec:
    """Rounds values to a smaller type. A rounded value times its piece's unit stands for it."""

    dtype: torch.dtype
    #: Takes a piece's values, which it may spoil, and where to write. Returns the unit.
    encode: Callable[[torch.Tensor, torch.Tensor], float]


def _encode_bf16(values: torch.Tensor, out: torch.Tensor) -> float:
    out.copy_(values)
    return 1.0


def _encode_int8(values: torch.Tensor, out: torch.Tensor) -> float:
    values = values.float()
    unit = max(float(values.abs().max()) / 127, 1e-30)  # above 0, even for a piece of zeros
    out.copy_(values.div_(unit).round_())
    return unit


NEIGHBOUR_CODECS = {
    "bf16": Codec(torch.bfloat16, _encode_bf16),
    "int8": Codec(torch.int8, _encode_int8),
}


def add_decoded(total: torch.Tensor, rounded: torch.Tensor, unit: float) -> None:
    """Add a rounded piece to `total`, with the same bits on every host."""
    # Two operations, since a fused one would round differently on some hosts.
    total.add_(rounded.to(torch.float32, copy=True).mul_(unit))
