"""Laying tensors out flat on the CPU, so that many small ones cost as little as one large one."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby

import torch

from fedcons.optim.loop.codecs.base import BLOCK
from fedcons.optim.loop.mixing.staging import download_into

#: A tensor of so many values is worth Python calls of its own, and is not copied to be sent.
_LARGE = 2**15


@dataclass(frozen=True)
class _Bundle:
    """One large tensor, or small ones of one type and device."""

    indices: list[int]
    flat: torch.Tensor
    #: The same values on the tensors' device, and each tensor's view of them.
    near: torch.Tensor
    views: list[torch.Tensor]
    is_large: bool


class FlatTensors:
    """Memory for tensors of given forms. Their order in it does not depend on their devices."""

    def __init__(self, like: Sequence[torch.Tensor], pads: bool) -> None:
        """With `pads`, each small tensor takes whole blocks, and so shares no unit with another."""
        self._bundles = [_bundle(like, indices, pads) for indices in _grouped(like)]
        #: The values, in a few vectors on the CPU.
        self.flats = [bundle.flat for bundle in self._bundles]
        by_index = {k: v for b in self._bundles for k, v in zip(b.indices, b.views, strict=True)}
        #: Each tensor, on its own device. There, it has the values of `flats` after `upload`.
        self.views = [by_index[index] for index in range(len(like))]

    def gather(self, tensors: Sequence[torch.Tensor | None]) -> list[torch.Tensor]:
        """Return vectors like `flats` that hold these tensors' values. None stands for zeros."""
        found = []
        for bundle in self._bundles:
            given = [tensors[index] for index in bundle.indices]
            if bundle.is_large and (vector := _as_vector(given[0], bundle.flat)) is not None:
                found.append(vector)
                continue
            _copy(bundle.views, given)
            if not bundle.near.is_cpu:
                download_into(bundle.flat, bundle.near)
            found.append(bundle.flat)
        return found

    def upload(self) -> None:
        for bundle in self._bundles:
            if not bundle.near.is_cpu:
                bundle.near.copy_(bundle.flat)


def _grouped(tensors: Sequence[torch.Tensor]) -> Iterator[list[int]]:
    for dtype in dict.fromkeys(tensor.dtype for tensor in tensors):
        of_type = [index for index, tensor in enumerate(tensors) if tensor.dtype == dtype]
        small = [index for index in of_type if tensors[index].numel() < _LARGE]
        yield from (list(run) for _, run in groupby(small, lambda index: tensors[index].device))
        yield from ([index] for index in of_type if tensors[index].numel() >= _LARGE)


def _bundle(like: Sequence[torch.Tensor], indices: list[int], pads: bool) -> _Bundle:
    tensors, first = [like[index] for index in indices], like[indices[0]]
    is_large = first.numel() >= _LARGE
    unit = BLOCK if pads and not is_large else 1
    sizes = [unit * math.ceil(tensor.numel() / unit) for tensor in tensors]
    allocate = torch.empty if is_large else torch.zeros  # memory that is never touched is free
    flat = allocate(sum(sizes), dtype=first.dtype, device="cpu")
    near = flat.to(first.device)
    # These are slices, since torch's lazy device cannot write to the parts of a `split`.
    places = zip(accumulate(sizes, initial=0), tensors, strict=False)
    views = [near[start : start + tensor.numel()].view(tensor.shape) for start, tensor in places]
    return _Bundle(indices, flat, near, views, is_large)


def _as_vector(tensor: torch.Tensor | None, like: torch.Tensor) -> torch.Tensor | None:
    """View the tensor as a vector like the other, if that takes no copy."""
    if tensor is None or tensor.is_sparse or not (tensor.is_cpu and tensor.is_contiguous()):
        return None
    return tensor.detach().view(-1) if tensor.dtype == like.dtype else None


def _copy(targets: Sequence[torch.Tensor], sources: Sequence[torch.Tensor | None]) -> None:
    dense_targets, dense_sources = [], []
    for target, source in zip(targets, sources, strict=True):
        if source is None:
            target.zero_()
        elif source.is_sparse:
            target.zero_().add_(source)
        else:
            dense_targets.append(target)
            dense_sources.append(source)
    if dense_targets:
        torch._foreach_copy_(dense_targets, dense_sources)
