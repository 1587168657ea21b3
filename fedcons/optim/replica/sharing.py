"""Making tensors the same on every agent, a few pieces at a time so that memory stays small."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from fedcons.errors import DivergedError
from fedcons.network.agreement import digest
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.numerics.parameters import assign, flatten
from fedcons.optim.replica.pieces import pieces

_VALUES_IN_A_MESSAGE = 2**18


def bytes_of(tensor: torch.Tensor) -> np.ndarray:
    """Return a dense tensor's bits, flat and on the CPU."""
    return tensor.detach().cpu().flatten().contiguous().view(torch.uint8).numpy()


def checksum(tensor: torch.Tensor) -> int:
    """Compute a CRC of the tensor's bits, by which agents compare it without sending it."""
    if tensor.layout != torch.strided:
        tensor = tensor.to_sparse_coo().coalesce()
        return checksum(tensor.indices()) ^ checksum(tensor.values())
    if not tensor.numel():
        return 0
    total = 0
    for piece in pieces(tensor):
        total = zlib.crc32(bytes_of(piece).data, total)
    return total


def _buckets(tensors: Sequence[torch.Tensor]) -> Iterator[list[torch.Tensor]]:
    """Group the tensors' pieces into lists that make one message each."""
    bucket: list[torch.Tensor] = []
    size = 0
    for tensor in tensors:
        for piece in pieces(tensor.detach()):
            bucket.append(piece)
            size += piece.numel()
            if size >= _VALUES_IN_A_MESSAGE:
                yield bucket
                bucket, size = [], 0
    if size:
        yield bucket


def broadcast(
    network: Network,
    tensors: Sequence[torch.Tensor],
    why: Purpose = Purpose.COMMON_MODEL,
    source: int = 0,
) -> None:
    """Give every agent the source's values, bit for bit and in place."""
    dense = [tensor.detach().to_dense() for tensor in tensors]
    for bucket in _buckets(dense):
        # A message is made of float64 words, so each piece is padded to a multiple of 8 bytes.
        parts = [bytes_of(piece) for piece in bucket]
        parts = [np.pad(part, (0, -len(part) % 8)) for part in parts]
        message = network.broadcast(np.concatenate(parts).view(np.float64), why, source)
        received = torch.from_numpy(message).split([len(part) // 8 for part in parts])
        for piece, words in zip(bucket, received, strict=True):
            piece.copy_(words.view(piece.dtype)[: piece.numel()].view(piece.shape))
    _update_sparse(tensors, dense)


def follow(network: Network, tensors: Sequence[torch.Tensor], source: int = 0) -> None:
    """Give every agent the source's values. Only the tensors that differ are sent."""
    if tensors:
        broadcast(network, differing(network, tensors), source=source)


def require_consent_to_differing_loads(network: Network) -> None:
    """In a study, refuse to reconcile loaded weights in a way that shows one site's."""
    network.unmask(
        "the sites have loaded different weights, and going on would show one site's",
        "Load the same weights at every site, or each site's own checkpoint of both the model and "
        "the optimizer",
    )


def overwrite(tensor: torch.Tensor, dense: torch.Tensor) -> None:
    """Give a tensor of any layout these values, in place."""
    if tensor.layout == torch.strided:
        tensor.detach().copy_(dense)
    else:
        sparse = dense.to_sparse(layout=tensor.layout, dense_dim=tensor.dense_dim())
        torch.utils.swap_tensors(tensor, sparse.to(tensor.device))  # copy_ needs as many entries


def _update_sparse(tensors: Sequence[torch.Tensor], dense: Sequence[torch.Tensor]) -> None:
    """Only a sparse tensor's dense form is a copy, whose changes must be taken back."""
    for tensor, values in zip(tensors, dense, strict=True):
        if tensor.layout != torch.strided:
            overwrite(tensor, values)


def average(
    network: Network, parameters: Sequence[torch.Tensor], buffers: Sequence[torch.Tensor]
) -> None:
    """Replace each tensor by its mean over the agents. Only those that differ are sent.

    Integers take the rounded mean. A buffer's value takes the mean of those that are finite. All
    agents raise if a parameter is not finite. They must all give tensors of the same forms.
    """
    tensors = [*parameters, *buffers]
    is_finite = all(piece.isfinite().all() for tensor in parameters for piece in pieces(tensor))
    take_means(network, differing(network, tensors, is_finite))


def take_means(network: Network, tensors: Sequence[torch.Tensor], counts: bool = True) -> None:
    """Give each value the mean of those that are finite, at the agents that pass `counts`."""
    dense = [tensor.detach().to_dense() for tensor in tensors]
    real = [torch.view_as_real(tensor) if tensor.is_complex() else tensor for tensor in dense]
    for bucket in _buckets(real):
        assign(bucket, _mean(network, bucket, counts))
    _update_sparse(tensors, dense)


def in_common(network: Network, named: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """Keep the tensors that every agent has in the same form, in one order.

    Any other is an agent's own, like a cache that has grown to fit its longest batch.
    """
    forms = forms_of(named)
    if not network.all_equal(Purpose.SETTINGS, digest(forms)):
        forms = network.merge(Purpose.SETTINGS, forms, lambda a, b: [f for f in a if f in b])
    return {name: named[name] for name, *_ in forms}


def forms_of(named: Mapping[str, torch.Tensor]) -> list[list[Any]]:
    """Describe each tensor, but for its values, in JSON that starts with its name."""
    return [[name, list(t.shape), str(t.dtype), t.requires_grad] for name, t in named.items()]


def differing(
    network: Network, tensors: Sequence[torch.Tensor], is_finite: bool = True
) -> list[torch.Tensor]:
    """Find the tensors that differ between agents. All raise unless all pass `is_finite`."""
    differs = checksums_differ(network, [checksum(tensor) for tensor in tensors], is_finite)
    return [tensors[index] for index in np.flatnonzero(differs).tolist()]


def checksums_differ(
    network: Network, checksums: Sequence[int], is_finite: bool = True
) -> np.ndarray:
    """Say for each checksum whether agents differ in it. All raise unless all pass `is_finite`."""
    if network.masks:  # the checksum of a small tensor would give its values away
        tags = network.masks.tags(checksums)
        differences, any_is_broken = network.sum(Purpose.PARAMETERS, tags, not is_finite)
    else:
        own = np.array(checksums, dtype=float)
        highest, minus_lowest, any_is_broken = network.max(
            Purpose.PARAMETERS, own, -own, not is_finite
        )
        differences = highest + minus_lowest
    if any_is_broken:
        raise DivergedError("an agent has a parameter that is not finite")
    return np.asarray(differences != 0)


def _mean(network: Network, bucket: Sequence[torch.Tensor], counts: bool) -> np.ndarray:
    """Compute the mean of a bucket's values over the agents, as one float64 vector."""
    own = flatten(bucket)
    is_finite = np.isfinite(own) & counts
    base = np.zeros(1)
    if any(piece.element_size() == 8 for piece in bucket) and not network.hides_sums:
        # A float64 sum would round these. Differences from agent 0 keep equal values as they are.
        base = np.nan_to_num(network.broadcast(own, Purpose.PARAMETERS), posinf=0, neginf=0)
    (total,) = network.sum(Purpose.PARAMETERS, np.where(is_finite, own - base, 0))

    count = np.full(1, network.size)
    (any_is_lost,) = network.any(Purpose.PARAMETERS, not is_finite.all())
    if any_is_lost:
        (count,) = network.sum(Purpose.PARAMETERS, is_finite)
    mean = np.where(count > 0, base + total / np.maximum(count, 1), own)
    return round_integers(bucket, mean)


def round_integers(tensors: Sequence[torch.Tensor], means: np.ndarray) -> np.ndarray:
    """Round those of the tensors' flat means that belong to tensors of whole numbers."""
    sizes = [tensor.numel() for tensor in tensors]
    is_integer = np.repeat([not tensor.is_floating_point() for tensor in tensors], sizes)
    return np.where(is_integer, np.rint(means), means)
