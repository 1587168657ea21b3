"""The trainable parameters, of any shape and floating type, seen as one float64 vector."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch

from fedcons.errors import InputError

#: A parameter group of a torch optimizer.
Group = dict[str, Any]
#: One side of the bounds: a number, a tensor or None.
Limit = float | torch.Tensor | None
_NUMPY_TYPES = (torch.float64, torch.float32)


def float64_on_cpu(values: object) -> torch.Tensor:
    """Convert a tensor, an array or numbers. Some devices have no float64, so it leaves first."""
    if isinstance(values, torch.Tensor):
        return values.cpu().double()
    return torch.as_tensor(values, dtype=torch.float64, device="cpu")


def flatten(tensors: Iterable[torch.Tensor]) -> np.ndarray:
    """Copy the tensors' values, one tensor after another, into a new float64 vector."""
    pieces = []
    for tensor in tensors:
        readable = tensor if tensor.dtype in _NUMPY_TYPES else float64_on_cpu(tensor)
        pieces.append(readable.numpy(force=True).ravel())
    if not pieces:
        return np.zeros(0)
    return np.concatenate(pieces, dtype=np.float64)


def assign(tensors: Iterable[torch.Tensor], values: np.ndarray) -> None:
    """Copy a flat vector into the tensors, in place. It is the inverse of `flatten`."""
    start = 0
    for tensor in tensors:
        end = start + tensor.numel()
        source = torch.from_numpy(values[start:end].reshape(tensor.shape))
        tensor.detach().copy_(source if tensor.is_cpu else source.to(tensor.dtype))
        start = end


def _trainable(group: Group) -> list[torch.Tensor]:
    return [tensor for tensor in group["params"] if tensor.requires_grad]


def _is_sharded(tensor: torch.Tensor) -> bool:
    """FSDP2 makes each parameter a DTensor. FSDP1 marks plain ones, whether flat or original."""
    return type(tensor).__name__ == "DTensor" or getattr(tensor, "_fsdp_flattened", False)


class Parameters:
    """Reads and writes the trainable tensors of some parameter groups as one flat vector.

    It holds the user's own tensors, in the groups' order, and never a copy of their values.
    """

    def __init__(self, groups: Sequence[Group]) -> None:
        self._groups = [_trainable(group) for group in groups]
        self.tensors: list[torch.Tensor] = []
        self.group_sizes: list[int] = []
        for tensors in self._groups:
            self.tensors += tensors
            self.group_sizes.append(sum(tensor.numel() for tensor in tensors))
        self.size = sum(self.group_sizes)
        self._require_usable()
        dtypes = [tensor.dtype for tensor in self.tensors]
        #: The type of the least precise parameter, and its rounding unit.
        self.dtype = max(dtypes, key=lambda dtype: torch.finfo(dtype).eps)
        self.eps = torch.finfo(self.dtype).eps
        self.are_float64 = self.dtype == torch.float64

    def _require_usable(self) -> None:
        if not self.size:
            raise InputError("no parameter requires a gradient, so there is nothing to train")
        for tensor in self.tensors:
            if _is_sharded(tensor):
                raise InputError("FSDP shards a parameter, but each agent needs the whole of it")
            if not tensor.is_floating_point():
                raise InputError(f"parameters must be real floating point, not {tensor.dtype}")

    def read(self) -> np.ndarray:
        return flatten(self.tensors)

    def write(self, x: np.ndarray) -> None:
        assign(self.tensors, x)

    def gradient(self) -> np.ndarray:
        """Read `.grad`. A missing gradient counts as zero, since other agents may have one."""
        return flatten(
            torch.zeros_like(tensor) if tensor.grad is None else tensor.grad.to_dense()
            for tensor in self.tensors
        )

    def per_coordinate(self, per_group: Sequence[float] | np.ndarray) -> np.ndarray:
        """Turn a value for each group into a value for each coordinate, along the last axis."""
        return np.repeat(np.asarray(per_group, dtype=np.float64), self.group_sizes, axis=-1)

    def limits(self, per_group: Sequence[Limit], missing: float) -> np.ndarray:
        """Turn one side of each group's bounds into a value for each coordinate.

        A side is a number, a tensor that broadcasts to each parameter, or a flat tensor for the
        whole group. None stands for `missing`.
        """
        pieces = []
        for tensors, size, side in zip(self._groups, self.group_sizes, per_group, strict=True):
            try:
                limit = float64_on_cpu(missing if side is None else side)
                if limit.ndim == 1 and len(limit) == size:
                    pieces.append(limit)
                else:
                    pieces += [limit.broadcast_to(tensor.shape) for tensor in tensors]
            except (RuntimeError, TypeError, ValueError):
                shapes = [tuple(tensor.shape) for tensor in tensors]
                raise InputError(
                    f"bounds {side!r} do not fit parameters of shapes {shapes}"
                ) from None
        return flatten(pieces)
