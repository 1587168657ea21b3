"""Working on a large tensor a piece at a time, so that the piece stays in the processor's cache."""

from collections.abc import Sequence
from typing import TypeGuard

import numpy as np
import torch

_VALUES_IN_A_PIECE = 2**17


def is_dense(value: object) -> TypeGuard[torch.Tensor]:
    return isinstance(value, torch.Tensor) and value.layout == torch.strided


def pieces(tensor: torch.Tensor) -> Sequence[torch.Tensor]:
    """Split a tensor into views of a few rows each. Tensors of one shape are split alike."""
    if tensor.numel() <= _VALUES_IN_A_PIECE:
        return [tensor]
    rows = max(1, _VALUES_IN_A_PIECE * len(tensor) // tensor.numel())
    return tensor.split(rows)


def squared_norm(tensor: torch.Tensor) -> float:
    """Sum the squares. The sum is not finite if any value is not, or is near to overflowing."""
    if tensor.is_sparse:
        tensor = tensor.coalesce().values()
    if tensor.element_size() < 4 or not tensor.is_contiguous():
        wide = torch.promote_types(tensor.dtype, torch.float32)
        return float(torch.linalg.vector_norm(tensor, dtype=wide).square())
    if tensor.is_cpu and tensor.dtype == torch.float32:
        values = tensor.numpy(force=True)
        return float(np.vdot(values, values))  # several times as fast as torch.dot
    flat = tensor.view(-1)
    return float(torch.dot(flat, flat))


def squared_norms(tensors: Sequence[torch.Tensor | None]) -> np.ndarray:
    """Return each `squared_norm`, with one copy from each device. None gives 0."""
    found = np.zeros(len(tensors))
    on_devices: dict[torch.device, dict[int, torch.Tensor]] = {}
    for index, tensor in enumerate(tensors):
        if tensor is None:
            continue
        if tensor.is_cpu or tensor.is_sparse:
            found[index] = squared_norm(tensor)
        else:
            wide = torch.promote_types(tensor.dtype, torch.float32)
            norm = torch.linalg.vector_norm(tensor, dtype=wide)
            on_devices.setdefault(tensor.device, {})[index] = norm.square()
    for by_index in on_devices.values():
        found[list(by_index)] = torch.stack(list(by_index.values())).numpy(force=True)
    return found
