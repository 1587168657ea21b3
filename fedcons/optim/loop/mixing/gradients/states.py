"""Giving all agents the same optimizer state, which their steps then keep the same."""

import logging
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_leaves, tree_map

from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.network.study import FEWEST_MASKED
from fedcons.optim.replica import serialization, sharing
from fedcons.optim.replica.optimizer_state import shared_state, take_state
from fedcons.optim.state import Packed


def align_state(network: Network, optimizer: torch.optim.Optimizer, may_give: bool) -> None:
    """Give every agent the optimizer state of the lowest one that `may_give` its own."""
    own = _comparable_state(optimizer)
    (differs,) = sharing.checksums_differ(network, [_hash(own)])
    if not differs:
        return
    if givers := network.who(Purpose.CONTROL, may_give):
        state = _broadcast(network, own, source=givers[0])
        if state is not None and network.rank != givers[0]:
            take_state(optimizer, state)
    else:
        _pool_own_states(network, optimizer, own)


def _comparable_state(optimizer: torch.optim.Optimizer) -> Packed | None:
    """Return None for a state that holds objects, or tensors of a special kind."""
    state = shared_state(optimizer)
    tensors = [leaf for leaf in tree_leaves(state) if isinstance(leaf, torch.Tensor)]
    are_plain = all(type(tensor) in (torch.Tensor, torch.nn.Parameter) for tensor in tensors)
    if not (are_plain and isinstance(state, dict) and serialization.can_pack(state)):
        return None
    return {key: state[key] for key in sorted(state, key=str)}  # whichever was stepped first


def _hash(value: object) -> int:
    return int(serialization.hash_of(value)[:12], 16)  # 48 bits fit a float64


def _broadcast(network: Network, value: object, source: int) -> Any:
    is_source = network.rank == source
    data = bytearray().join(serialization.pack(value if is_source else None).parts)
    (length,) = network.broadcast(np.array([len(data)], float), source=source)
    data = data if is_source else bytearray(int(length))
    sharing.broadcast(network, [torch.frombuffer(data, dtype=torch.uint8)], source=source)
    return value if is_source else serialization.unpack([memoryview(data)])


def _pool_own_states(
    network: Network, optimizer: torch.optim.Optimizer, own: Packed | None
) -> None:
    """Under masks, states that may come from the sites' own rows leave only in a mean of three."""
    from fedcons.network.masking.blinding import first_with_same

    form = tree_map(lambda leaf: list(leaf.shape) if torch.is_tensor(leaf) else leaf, own)
    (forms_differ,) = sharing.checksums_differ(network, [_hash(form)])
    distinct = set(first_with_same(network, Purpose.SETTINGS, str(_hash(own))))
    if not forms_differ and len(distinct) >= FEWEST_MASKED:
        tensors = [leaf for leaf in tree_leaves(own) if isinstance(leaf, torch.Tensor)]
        sharing.average(network, [], tensors)
        return
    take_state(optimizer, {})
    logging.getLogger("fedcons").warning(
        "the sites have loaded different optimizer states, and masks could not hide them in a "
        "mean. So every site's optimizer starts afresh, from the weights as they are"
    )
