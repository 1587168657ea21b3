"""The trainable parameters, of any shape and floating type, seen as one float64 vector."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch

from fedcons.errors import InputError

Group = dict[str, Any]
#: One side of the bounds: a number, a tensor or None.
Limit = float | torch.Tensor | None
_NUMPY_TYPES = (torch.float64, torch.float32)


def flatten(tensors: Iterable[torch.Tensor]) -> np.ndarray:
    pieces = [
        (t if t.dtype in _NUMPY_TYPES else t.double()).numpy(force=True).ravel() for t in tensors
    ]
    return np.concatenate(pieces or [np.zeros(0)], dtype=np.float64)


def assign(tensors: Iterable[torch.Tensor], values: np.ndarray) -> None:
    start = 0
    for tensor in tensors:
        piece = values[start : (start := start + tensor.numel())].reshape(tensor.shape)
        tensor.detach().copy_(torch.from_numpy(piece))


class Parameters:
    def __init__(self, groups: Sequence[Group]) -> None:
        self._groups = [[p for p in group["params"] if p.requires_grad] for group in groups]
        self.tensors: list[torch.Tensor] = [p for group in self._groups for p in group]
        self.group_sizes = [sum(p.numel() for p in group) for group in self._groups]
        self.size = sum(self.group_sizes)
        if not self.size:
            raise InputError("no parameter requires a gradient, so there is nothing to train")
        for p in self.tensors:
            if type(p).__name__ in ("DTensor", "FlatParameter"):
                raise InputError("FSDP shards a parameter, but each agent needs the whole of it")
            if not p.is_floating_point():
                raise InputError(f"parameters must be real floating point, not {p.dtype}")
        self.dtype = max((p.dtype for p in self.tensors), key=lambda t: torch.finfo(t).eps)
        #: The rounding unit of the least precise parameter.
        self.eps = torch.finfo(self.dtype).eps

    def read(self) -> np.ndarray:
        return flatten(self.tensors)

    def write(self, x: np.ndarray) -> None:
        assign(self.tensors, x)

    def gradient(self) -> np.ndarray:
        """A missing gradient counts as zero, since other agents may have one."""
        return flatten(
            torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in self.tensors
        )

    def spread(self, per_group: Sequence[float] | np.ndarray) -> np.ndarray:
        return np.repeat(np.asarray(per_group, dtype=np.float64), self.group_sizes, axis=-1)

    def limits(self, per_group: Sequence[Limit], missing: float) -> np.ndarray:
        """One side of each group's bounds: a number, or a tensor for each parameter or for all."""
        pieces = []
        for group, size, side in zip(self._groups, self.group_sizes, per_group, strict=True):
            try:
                limit = torch.as_tensor(missing if side is None else side, dtype=torch.float64)
                whole = limit.ndim == 1 and len(limit) == size
                pieces += [limit] if whole else [limit.broadcast_to(p.shape) for p in group]
            except (RuntimeError, TypeError, ValueError):
                shapes = [tuple(p.shape) for p in group]
                raise InputError(
                    f"bounds {side!r} do not fit parameters of shapes {shapes}"
                ) from None
        return flatten(pieces)
