"""`compress="lowrank"`: PowerSGD's projection (Vogels, Karimireddy and Jaggi), a side at a time.

A gradient is taken as a matrix, its first dimension by the rest. Each agent keeps what it has not
sent in e, and all hold the same basis B, of `rank` orthonormal rows::

    e ← e + g,  and the agents sum p = B e in 8 bits
    e ← e − Bᵀq         q is what this agent has put in, after rounding
    the mean gradient is Bᵀp̄
    the next B is p̄, made orthonormal, and the next step works on the transpose of e

It is linear in each agent's gradient, so masks can cover it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch

from fedcons.optim import state
from fedcons.optim.loop.codecs.int8 import Int8

#: A matrix goes whole unless its projection has at most this share of its values.
_MOST_SENT = 0.75
#: p̄ can lack rank. Noise of this share of its size, far above rounding, fills the basis up.
_NOISE = 1e-3


class LowRank(Int8):
    """The codec of the projections, and of the tensors that go whole."""


@dataclass(frozen=True)
class Factors:
    """One tensor's mean gradient, as the product of two thin matrices."""

    side: int
    basis: torch.Tensor
    mean: torch.Tensor

    def next_basis(self, side: int) -> torch.Tensor:
        """Return that of the exchange after this one. The side stays if the basis has."""
        return self.basis if side == self.side else _basis_of(self.mean)


def is_worth_projecting(shape: torch.Size, rank: int) -> bool:
    if len(shape) < 2:
        return False
    rows, columns = shape[0], shape.numel() // shape[0]
    return rank < min(rows, columns) and rank * (rows + columns) / 2 <= _MOST_SENT * rows * columns


class Projections:
    """One agent's errors and the common bases, on the tensors' own devices."""

    def __init__(self, tensors: Sequence[torch.Tensor], rank: int) -> None:
        self._rank = rank
        self._errors = [
            torch.zeros(t.shape, dtype=torch.promote_types(t.dtype, torch.float32), device=t.device)
            for t in tensors
        ]
        self._means = [torch.empty(t.shape, dtype=t.dtype, device=t.device) for t in tensors]
        self.start_again()

    def start_again(self) -> None:
        """Take the bases that every agent starts from."""
        #: 0 or 1, which says whether the matrices are transposed.
        self.side = 0
        self._bases = [
            _basis_of(torch.zeros(self._rank, len(_matrix(error, 0)), device="cpu")).to(error)
            for error in self._errors
        ]

    def drop_errors(self) -> None:
        for error in self._errors:
            error.zero_()

    def forms(self, side: int) -> list[torch.Tensor]:
        """Return tensors like the projections of one side."""
        return [e.new_empty(self._rank, _matrix(e, side).shape[1]) for e in self._errors]

    def add(self, gradients: Sequence[torch.Tensor | None], factor: float) -> None:
        for error, gradient in zip(self._errors, gradients, strict=True):
            if gradient is not None:
                error.add_(gradient, alpha=factor)

    def project(self) -> list[torch.Tensor]:
        pairs = zip(self._bases, self._errors, strict=True)
        return [basis @ _matrix(error, self.side) for basis, error in pairs]

    def commit(
        self,
        shares: Sequence[torch.Tensor],
        means: Sequence[torch.Tensor],
        means_on_cpu: Sequence[torch.Tensor],
        is_used: np.ndarray,
    ) -> list[Factors]:
        """End an exchange. What was sent of a tensor that takes no step is still owed.

        If none takes a step, as in `finish`, the exchange leaves no trace.
        """
        found, has_step = [], bool(is_used.any())
        for index, (share, mean) in enumerate(zip(shares, means, strict=True)):
            basis, error = self._bases[index], self._errors[index]
            if is_used[index]:
                _matrix(error, self.side).addmm_(basis.T, share, alpha=-1)
            found.append(Factors(self.side, basis, mean.clone()))
            if has_step:
                self._bases[index] = _basis_of(means_on_cpu[index]).to(error)
        if has_step:
            self.side = 1 - self.side
        return found

    def expand(self, factors: Sequence[Factors], scale: float) -> list[torch.Tensor]:
        """Multiply the factors out, into memory that the next call overwrites."""
        for mean, each in zip(self._means, factors, strict=True):
            left, right = (each.basis * scale).to(mean.dtype), each.mean.to(mean.dtype)
            if each.side:
                left, right = right, left
            torch.mm(left.T, right, out=_matrix(mean, 0))
        return self._means

    def snapshot(self) -> state.Packed:
        saved: state.Packed = state.pack({"errors": self._errors, "bases": self._bases})
        return {**saved, "side": self.side}

    def restore(self, saved: state.Packed) -> None:
        self.side = saved["side"]
        for index, error in enumerate(self._errors):
            error.copy_(saved["errors"][index])
            self._bases[index] = saved["bases"][index].to(error)


def _matrix(tensor: torch.Tensor, side: int) -> torch.Tensor:
    matrix = tensor.view(len(tensor), -1)
    return matrix.T if side else matrix


def _basis_of(mean: torch.Tensor) -> torch.Tensor:
    """Make the rows orthonormal. Unlike a QR, a Cholesky factor leaves no sign to the processor."""
    rows = mean.cpu().to(torch.float64, copy=True)
    size = float(rows.square().mean().sqrt())
    rows.div_(size or 1).add_(_noise(rows.numel()).view_as(rows), alpha=_NOISE)
    factor = torch.linalg.cholesky(rows @ rows.T)
    return torch.linalg.solve_triangular(factor, rows, upper=False)


@lru_cache(maxsize=64)
def _noise(count: int) -> torch.Tensor:
    """Draw the same values at every agent. NumPy never changes what a `RandomState` draws."""
    return torch.from_numpy(np.random.RandomState(0).standard_normal(count).astype(np.float32))
