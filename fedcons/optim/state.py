"""Converts an optimizer's records to and from what `torch.load(weights_only=True)` accepts."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch

#: A saved state is a tree of tensors and plain values, of which only its reader knows the form.
Packed = dict[str, Any]


def pack(value: object) -> Any:
    """Copy a value into dictionaries, lists, CPU tensors and plain Python values."""
    if is_dataclass(value):
        return {field.name: pack(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: pack(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [pack(item) for item in value]
    if isinstance(value, torch.Tensor):
        return value.detach().to("cpu", copy=True)
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    if isinstance(value, int) and not isinstance(value, bool):
        return int(value)  # enumerations too
    return value.item() if isinstance(value, np.generic) else value


def unpack(value: object) -> Any:
    """Turn packed tensors, alone or in lists, back into NumPy arrays."""
    if isinstance(value, list):
        return [unpack(item) for item in value]
    return value.numpy(force=True).copy() if isinstance(value, torch.Tensor) else value


def restore(record: object, packed: Packed) -> None:
    """Fill a dataclass in place. A field that `packed` lacks, or has as None, keeps its value."""
    for name, value in vars(record).items():
        if is_dataclass(value):
            restore(value, packed.get(name, {}))
        elif packed.get(name) is not None:
            setattr(record, name, unpack(packed[name]))
