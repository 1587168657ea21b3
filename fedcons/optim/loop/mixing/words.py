"""Laying tensors and records out in the float64 words that messages are made of."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch

Record = TypeVar("Record")


def words_for(tensor: torch.Tensor) -> int:
    """A tensor takes whole words, so that the next can be viewed as any type."""
    return math.ceil(tensor.numel() * tensor.element_size() / 8)


def views_like(tensors: Sequence[torch.Tensor], memory: np.ndarray) -> list[torch.Tensor]:
    """Lay tensors of these shapes out in `memory`, each in its own type."""
    parts = np.split(memory, np.cumsum([words_for(tensor) for tensor in tensors]))
    return [
        torch.from_numpy(part).view(tensor.dtype)[: tensor.numel()].view(tensor.shape)
        for part, tensor in zip(parts, tensors, strict=False)
    ]


def to_words(record: object) -> np.ndarray:
    """Join a dataclass's numbers and vectors into one vector, so that they can be summed."""
    return np.hstack(list(vars(record).values()), dtype=np.float64)


def from_words(words: np.ndarray, like: Record) -> Record:
    """Undo `to_words`, for a record whose vectors are as long as those of `like`."""
    values, start = {}, 0
    for name, own in vars(like).items():
        if isinstance(own, np.ndarray):
            values[name], start = words[start : start + len(own)], start + len(own)
        else:
            values[name], start = words[start], start + 1
    return type(like)(**values)
