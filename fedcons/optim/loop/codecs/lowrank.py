"""`compress="lowrank"`: PowerSGD's projection (Vogels, Karimireddy and Jaggi), in a single sum.

A gradient is taken as a matrix, its first dimension by the rest. All agents hold the same running
mean M of the gradients and the same `Frame`, and each keeps what it has not sent in e::

    e ← e + g − M,  and the agents sum the projections of e on both sides of the frame
    e ← 0.8 (e − what this agent has put in, after rounding)
    the mean gradient is M + Δ, where Δ is what the mean projections stand for
    M ← M + 0.1 Δ,  and the frame turns towards Δ

It is linear in each agent's gradient, so masks can cover it. docs/methods.md has the reasons.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch

from fedcons.optim import state
from fedcons.optim.loop.codecs.int4 import Int4

#: A matrix goes whole unless both its sides are more than so many times the rank.
_THINNEST = 3
#: The share of the error that is kept at each step, and that of Δ which goes into M.
_ERROR_KEPT, _MEAN_RATE = 0.8, 0.1
#: The running sizes of the rows and columns keep this share, and gain that of their mean.
_SIZE_KEPT, _SMALLEST_SIZE = 0.9, 0.01
#: A projection can lack rank. Noise of this length, far above rounding, fills the basis up.
_NOISE = 0.01


class LowRank(Int4):
    """The codec of the projections, and of the tensors that go whole.

    Small blocks halve the noise of rounding, which Adam would take for a reason to slow down.
    """

    block, unit_type = 32, torch.bfloat16


def is_worth_projecting(shape: torch.Size, rank: int) -> bool:
    return len(shape) > 1 and min(shape[0], shape.numel() // shape[0]) > _THINNEST * rank


@dataclass(frozen=True)
class Frame:
    """Where a matrix's gradients have lain of late. Each field has a CPU tensor for each side.

    The bases have orthonormal rows, once each row and column of the matrix has been divided by its
    scale. Those scales keep a few long rows from taking up the whole rank.
    """

    bases: tuple[torch.Tensor, ...]
    sizes: tuple[torch.Tensor, ...]
    scales: tuple[torch.Tensor, ...]

    @classmethod
    def first(cls, matrix: torch.Tensor, rank: int) -> "Frame":
        """Start from bases of noise."""
        zeros = [torch.zeros(rank, n, dtype=matrix.dtype, device="cpu") for n in matrix.shape]
        ones = tuple(torch.ones_like(side[0]) for side in zeros)
        return cls(tuple(map(_basis_of, zeros, ones)), tuple(0 * side for side in ones), ones)

    def project(self, matrix: torch.Tensor) -> list[torch.Tensor]:
        """Return one projection as long as the rows, and one as long as the columns.

        What lies within both bases is left out of the second, which is then rounded more finely.
        """
        (left, right), (rows, columns) = self.bases, self.scales
        by_row = (right / columns).to(matrix.device) @ matrix.T
        by_column = (left / rows).to(matrix.device) @ matrix
        by_column, right = by_column.div_(columns.to(matrix.device)), right.to(matrix.device)
        by_column.addmm_(by_column @ right.T, right, alpha=-1)
        return [by_row.div_(rows.to(matrix.device)), by_column]

    def factors(
        self, projections: Sequence[torch.Tensor], device: torch.device
    ) -> list[torch.Tensor]:
        """Return two thin matrices, whose product is what the projections stand for."""
        (left, right), (rows, columns), (by_row, by_column) = self.bases, self.scales, projections
        first = torch.cat([by_row, left]).mul_(rows)
        second = torch.cat([right, by_column]).mul_(columns)
        return [first.to(device).T, second.to(device)]

    def turned_to(self, projections: Sequence[torch.Tensor]) -> "Frame":
        """Turn towards Δ. Each sum draws the agents' bases together, so rounding stays small."""
        (left, right), (by_row, by_column) = self.bases, projections
        whole = by_row, torch.addmm(by_column, left @ by_row.T, right)
        sides = []
        for side, (projection, size, scale) in enumerate(
            zip(whole, self.sizes, self.scales, strict=True)
        ):
            values = projection * scale
            new_size = values.square().sum(0).add_(size, alpha=_SIZE_KEPT)
            shares = new_size / new_size.mean().clamp(min=1e-37)
            new_scale = shares.add_(_SMALLEST_SIZE).sqrt_()
            is_open = torch.ones_like(size) if side else new_size > 0
            sides.append((_basis_of(values / new_scale, is_open), new_size, new_scale))
        return Frame(*zip(*sides, strict=True))

    def packed(self) -> list[list[torch.Tensor]]:
        packed: list[list[torch.Tensor]] = state.pack([self.bases, self.sizes, self.scales])
        return packed

    @classmethod
    def unpacked(cls, packed: Sequence[Sequence[torch.Tensor]]) -> "Frame":
        return cls(*(tuple(side.cpu() for side in field) for field in packed))


@dataclass(frozen=True)
class Projected:
    """One exchange's mean projections of one matrix. They are None if it takes no step."""

    frame: Frame
    means: Sequence[torch.Tensor] | None

    @classmethod
    def of(cls, frame: Frame, means: Sequence[torch.Tensor], is_used: bool) -> "Projected":
        """The first frame's noise is kept out of rows with no gradient, as an embedding has."""
        if not is_used:
            return cls(frame, None)
        if not frame.sizes[0].any():
            frame = replace(frame, bases=(frame.bases[0] * means[0].any(dim=0), frame.bases[1]))
        return cls(frame, [mean.clone() for mean in means])

    def add_to(self, matrix: torch.Tensor, share: float) -> None:
        """Add a share of Δ."""
        if self.means is not None:
            matrix.addmm_(*self.frame.factors(self.means, matrix.device), alpha=share)

    def next_frame(self) -> Frame:
        return self.frame if self.means is None else self.frame.turned_to(self.means)


class Projections:
    """One agent's errors and the running means, on the tensors' own devices, and the frames.

    The frames follow the exchanges. The running means follow the steps, which may come later.
    """

    def __init__(self, tensors: Sequence[torch.Tensor], rank: int) -> None:
        self._rank = rank
        self._errors = [_zero_matrix(tensor) for tensor in tensors]
        self._shapes = [tensor.shape for tensor in tensors]
        #: To spare a copy of the model, each holds M + Δ from `expand` until M is needed again.
        self._means = [_zero_matrix(tensor) for tensor in tensors]
        self._expanded: dict[int, Projected] = {}
        self.start_again()

    def start_again(self) -> None:
        """Drop the errors and the frames."""
        #: Whether the running means count as 0, and are to be dropped before the next step.
        self.is_anew = True
        self.frames = [Frame.first(error, self._rank) for error in self._errors]
        for error in self._errors:
            error.zero_()

    def drop_means(self) -> None:
        self._expanded = {}
        for mean in self._means:
            mean.zero_()

    def running_means(self) -> list[torch.Tensor]:
        while self._expanded:
            index, projected = self._expanded.popitem()
            projected.add_to(self._means[index], _MEAN_RATE - 1)
        return self._means

    def forms(self) -> list[torch.Tensor]:
        """Return CPU tensors like those of `project`."""
        return [basis for frame in self.frames for basis in frame.bases]

    def project(
        self, gradients: Sequence[torch.Tensor | None], factor: float, batches: int
    ) -> list[torch.Tensor]:
        """Add the gradients, which stand for so many batches, and project what is owed."""
        self._has_gradient = [gradient is not None for gradient in gradients]
        found, means = [], self.running_means()
        for index, (error, gradient) in enumerate(zip(self._errors, gradients, strict=True)):
            if gradient is not None:
                error.view(self._shapes[index]).add_(gradient, alpha=factor)
            if gradient is not None and not self.is_anew:
                error.sub_(means[index], alpha=batches)
            found += self.frames[index].project(error)
        return found

    def commit(
        self,
        shares: Sequence[torch.Tensor] | None,
        means: Sequence[torch.Tensor],
        is_used: np.ndarray,
    ) -> list[Projected]:
        """End an exchange. `shares` is what this agent has put in, if it has called `project`."""
        found = []
        for index, error in enumerate(self._errors):
            own = slice(2 * index, 2 * index + 2)
            found.append(Projected.of(self.frames[index], means[own], is_used[index]))
            if is_used[index] and shares is not None:
                factors = found[-1].frame.factors(shares[own], error.device)
                error.addmm_(*factors, beta=_ERROR_KEPT, alpha=-_ERROR_KEPT)
                if not (self._has_gradient[index] or self.is_anew):  # it counts as 0, and not as M
                    error.sub_(self._means[index])
        self.frames = [each.next_frame() for each in found]
        return found

    def expand(self, projected: Sequence[Projected]) -> list[torch.Tensor]:
        """Return the mean gradients, which must not be changed, and hold until the next call."""
        means = self.running_means()
        self._expanded = dict(enumerate(projected))
        for each, mean in zip(projected, means, strict=True):
            each.add_to(mean, 1.0)
        return [mean.view(shape) for mean, shape in zip(means, self._shapes, strict=True)]

    def snapshot(self) -> state.Packed:
        saved: state.Packed = state.pack({"errors": self._errors, "means": self.running_means()})
        return {**saved, "frames": [f.packed() for f in self.frames], "is_anew": self.is_anew}

    def restore(self, saved: state.Packed) -> None:
        self.take_means(saved["means"])
        self.is_anew = saved["is_anew"]
        for index, error in enumerate(self._errors):
            error.copy_(saved["errors"][index])
            self.frames[index] = Frame.unpacked(saved["frames"][index])

    def take_means(self, means: Sequence[torch.Tensor]) -> None:
        for own, theirs in zip(self.running_means(), means, strict=True):
            own.copy_(theirs)


def _zero_matrix(tensor: torch.Tensor) -> torch.Tensor:
    wide = torch.promote_types(tensor.dtype, torch.float32)
    return torch.zeros(len(tensor), tensor[0].numel(), dtype=wide, device=tensor.device)


def _basis_of(projection: torch.Tensor, is_open: torch.Tensor) -> torch.Tensor:
    """Make the rows orthonormal. Noise goes only to the places that are open.

    Unlike a QR, a Cholesky factor leaves no sign to the processor's choice.
    """
    rows = projection.to(torch.float64, copy=True)
    rows.div_(rows.norm(dim=1, keepdim=True).clamp_(min=1e-300))
    noise = _noise(rows.numel()).view_as(rows) * is_open
    rows.add_(noise, alpha=_NOISE / rows.shape[1] ** 0.5)
    products = rows @ rows.T
    products.diagonal().add_(1e-10)  # for fewer open places than rows
    inverse = torch.linalg.inv(torch.linalg.cholesky(products))
    return (inverse @ rows).to(projection.dtype)


@lru_cache(maxsize=64)
def _noise(count: int) -> torch.Tensor:
    """Draw the same values at every agent. NumPy never changes what a `RandomState` draws."""
    return torch.from_numpy(np.random.RandomState(0).standard_normal(count).astype(np.float32))
