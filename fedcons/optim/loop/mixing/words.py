"""Laying tensors out in the float64 words that messages are made of."""

import math
from collections.abc import Sequence

import numpy as np
import torch


def words_for(tensor: torch.Tensor, dtype: torch.dtype | None = None) -> int:
    """A tensor takes whole words, so that the next can be viewed as any type."""
    return math.ceil(tensor.numel() * (dtype or tensor.dtype).itemsize / 8)


def views_like(
    tensors: Sequence[torch.Tensor], memory: np.ndarray, dtype: torch.dtype | None = None
) -> list[torch.Tensor]:
    """Lay tensors of these shapes out in `memory`, in their own types or all in `dtype`."""
    parts = np.split(memory, np.cumsum([words_for(tensor, dtype) for tensor in tensors]))
    return [
        torch.from_numpy(part).view(dtype or tensor.dtype)[: tensor.numel()].view(tensor.shape)
        for part, tensor in zip(parts, tensors, strict=False)
    ]
