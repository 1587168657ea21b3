"""The public function, and its choice of the links that a sum goes over."""

from collections.abc import Callable

import numpy as np
import torch

from fedcons.errors import InputError
from fedcons.network.graph import Topology
from fedcons.network.liveness.calls import within
from fedcons.network.opening import latest_network, open_network
from fedcons.network.purposes import Purpose

#: Sums are made in float64, which holds every whole number below this.
_LARGEST_WHOLE = 2**53


def all_reduce(tensor: torch.Tensor, *, topology: Topology | None = None) -> torch.Tensor:
    """Return the sum of a tensor over the agents, with the same bits at each.

    It goes along the links of the latest optimizer's graph, and is masked in a study. Every agent
    must call it at the same point.

    Args:
        tensor: It is left as it is. Whole numbers and booleans give an int64 sum.
        topology: The graph, while no optimizer has been made. By default a ring, or the study's.

    Example::

        total, rows = fedcons.all_reduce(torch.tensor([x.sum(), len(x)]))
    """
    if not isinstance(tensor, torch.Tensor) or tensor.is_complex():
        found = tensor.dtype if isinstance(tensor, torch.Tensor) else type(tensor).__name__
        raise InputError(f"all_reduce takes a tensor of real numbers, not {found}")
    values = tensor.detach().to_dense().cpu().double().flatten().numpy()
    with within("all_reduce()"):
        total = _summer(topology)(values)
    dtype = tensor.dtype if tensor.is_floating_point() else torch.int64
    if dtype is torch.int64 and (np.abs(total) >= _LARGEST_WHOLE).any():
        raise InputError("all_reduce adds whole numbers exactly only below 2**53; pass floats")
    return torch.tensor(total, dtype=dtype, device=tensor.device).reshape(tensor.shape)


def _summer(topology: Topology | None) -> Callable[[np.ndarray], np.ndarray]:
    network = latest_network() or open_network(topology or "ring")
    return lambda values: np.asarray(network.sum(Purpose.POOLED, values)[0])
