"""Making tensors the same on every agent, a few at a time so that memory stays small."""

import zlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from fedcons.errors import DivergedError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.loop.neighbours import pieces
from fedcons.optim.numerics.parameters import assign, flatten

_BATCH = 2**18


def _bytes(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().flatten().contiguous().view(torch.uint8).numpy()


def checksum(tensor: torch.Tensor) -> int:
    if tensor.layout != torch.strided:
        tensor = tensor.to_sparse_coo().coalesce()
        return checksum(tensor.indices()) ^ checksum(tensor.values())
    total = 0
    for piece in pieces(tensor) if tensor.numel() else ():
        total = zlib.crc32(_bytes(piece).data, total)
    return total


def _batches(tensors: Sequence[torch.Tensor]) -> Iterator[list[torch.Tensor]]:
    batch, size = [], 0
    for piece in (piece for tensor in tensors for piece in pieces(tensor.detach())):
        batch.append(piece)
        if (size := size + piece.numel()) >= _BATCH:
            yield batch
            batch, size = [], 0
    if size:
        yield batch


def adopt(network: Network, tensors: Sequence[torch.Tensor]) -> None:
    """Give every agent agent 0's values."""
    for batch in _batches(tensors):
        data = [_bytes(piece) for piece in batch]
        data = [np.pad(part, (0, -len(part) % 8)) for part in data]
        first = torch.from_numpy(network.broadcast(np.concatenate(data).view(np.float64)))
        for piece, part in zip(batch, first.split([len(part) // 8 for part in data]), strict=True):
            piece.copy_(part.view(piece.dtype)[: piece.numel()].view(piece.shape))


def average(
    network: Network, parameters: Sequence[torch.Tensor], buffers: Sequence[torch.Tensor]
) -> None:
    """Integers take the rounded mean, and a buffer's value the mean of those that are finite."""
    tensors = [*parameters, *buffers]
    network.agree({"the shapes to average": [[*t.shape, str(t.dtype)] for t in tensors]})
    sums = np.array([checksum(tensor) for tensor in tensors], dtype=float)
    broken = not all(piece.isfinite().all() for tensor in parameters for piece in pieces(tensor))
    highest, lowest, broken = network.max(Purpose.PARAMETERS, sums, -sums, broken)
    if broken:
        raise DivergedError("an agent has a parameter that is not finite")
    differing = [tensors[k] for k in np.flatnonzero(highest != -lowest)]
    dense = [tensor.detach().to_dense() for tensor in differing]
    for batch in _batches([torch.view_as_real(t) if t.is_complex() else t for t in dense]):
        own = flatten(batch)
        finite, base = np.isfinite(own), np.zeros(1)
        if any(piece.element_size() == 8 for piece in batch):
            # Sums of differences leave the values that agents share as they are.
            base = np.nan_to_num(network.broadcast(own), posinf=0, neginf=0)
        (total,), count = (
            network.sum(Purpose.PARAMETERS, np.where(finite, own - base, 0)),
            np.full(1, network.size),
        )
        if network.max(Purpose.PARAMETERS, not finite.all())[0]:
            (count,) = network.sum(Purpose.PARAMETERS, finite)
        mean = np.where(count > 0, base + total / np.maximum(count, 1), own)
        whole = np.repeat([not t.is_floating_point() for t in batch], [t.numel() for t in batch])
        assign(batch, np.where(whole, np.rint(mean), mean))
    for original, whole_mean in zip(differing, dense, strict=True):
        if original.layout != torch.strided:
            sparse = whole_mean.to_sparse(layout=original.layout, dense_dim=original.dense_dim())
            torch.utils.swap_tensors(original, sparse)  # copy_ needs as many entries in both
