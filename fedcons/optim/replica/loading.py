"""Weights that a script loads just before or after it makes its optimizer.

Each tensor has a checksum from when the agents first had it in common, and a saved state has those
of the weights that were saved with it. Together they tell what has been loaded, and where.
"""

from collections.abc import Collection, Mapping
from itertools import compress

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.replica import sharing
from fedcons.optim.replica.agreement import Replica, TensorKey

Checksums = Mapping[TensorKey, int]


def _tensors(replica: Replica) -> dict[TensorKey, torch.Tensor]:
    parts = replica.model.parts() if replica.model else {}
    return {parameter: parameter for parameter in replica.first_checksums} | parts


def _first_checksums(replica: Replica) -> Checksums:
    return replica.first_checksums | (replica.model.first_checksums if replica.model else {})


def keep_overwritten(replica: Replica, tensors: Collection[torch.Tensor]) -> None:
    """Keep a copy of tensors that are about to take another agent's first values."""
    for key, tensor in _tensors(replica).items():
        if tensor in tensors and key not in replica.overwritten:
            replica.overwritten[key] = tensor.detach().to("cpu", copy=True)


def note_first_values(replica: Replica) -> None:
    """Take the present values for those that the agents first had in common."""
    replica.first_checksums.update({p: sharing.checksum(p) for p in replica.first_checksums})
    if replica.model:
        replica.model.first_checksums = replica.model.checksums()


def restore_overwritten(replica: Replica, saved: Checksums | None) -> None:
    """Put back what was loaded before the optimizer was made, if it belongs to a saved state.

    With None in place of that state's checksums, all of it is taken to belong to it.
    """
    first = _first_checksums(replica)
    for key, tensor in _tensors(replica).items():
        if (own := replica.overwritten.get(key)) is not None:
            belongs = saved is None or sharing.checksum(own) == saved.get(key)
            if belongs and sharing.checksum(tensor) == first[key]:
                sharing.overwrite(tensor, own.to_dense())


def take_loaded_by_agent_0(replica: Replica, saved: Checksums) -> bool:
    """Take what agent 0 has loaded since the start, where this agent has loaded nothing.

    `saved` has the checksums from this agent's own checkpoint, if it has loaded one. A forward pass
    changes buffers too, so an agent that takes any weights takes the shared buffers as well.
    Returns whether anything of this agent's has changed.
    """
    network, tensors, first = replica.network, _tensors(replica), _first_checksums(replica)
    replica.overwritten = {}
    checksums = {key: sharing.checksum(tensor) for key, tensor in tensors.items()}
    changed = {key for key in tensors if checksums[key] != first[key]}
    loaded = changed | {key for key in tensors if checksums[key] == saved.get(key)}
    names = replica.buffers()
    buffers = {key: tensor for key, tensor in tensors.items() if key in names}
    weights = {key: tensor for key, tensor in tensors.items() if key not in names}

    took_weights = _take_from_agent_0(network, weights, changed, loaded, Purpose.COMMON_MODEL)
    if not buffers:
        return took_weights
    if network.hides_sums:  # by now agent 0's own rows have gone into its buffers
        has_buffers = network.rank == 0 and not changed.isdisjoint(buffers)
        if not all(network.any(Purpose.PARAMETERS, took_weights, has_buffers)):
            return took_weights  # they differ only by the batches that they have seen
        require_consent_to_hand_on_buffers(network)
    kept = set() if took_weights else loaded
    at_site = replica.site_buffers()
    shared = {key: tensor for key, tensor in buffers.items() if key not in at_site}
    return _take_from_agent_0(network, shared, changed, kept, Purpose.PARAMETERS) or took_weights


def _take_from_agent_0(
    network: Network,
    tensors: Mapping[TensorKey, torch.Tensor],
    changed: Collection[TensorKey],
    kept: Collection[TensorKey],
    why: Purpose,
) -> bool:
    """Take the tensors that agent 0 has changed and this agent does not keep. Says if any were."""
    changed_at_agent_0, lacking_somewhere = network.any(
        Purpose.PARAMETERS,
        [network.rank == 0 and key in changed for key in tensors],
        [key not in kept for key in tensors],
    )
    wanted = list(compress(tensors, np.logical_and(changed_at_agent_0, lacking_somewhere)))
    if wanted and network.hides_sums:  # where other sites have loaded too, each may have its own
        elsewhere = network.rank != 0 and any(key in changed for key in wanted)
        if network.any(Purpose.PARAMETERS, elsewhere)[0]:
            sharing.require_consent_to_differing_loads(network)
    # An agent that keeps its own values must still pass agent 0's on, so it uses a copy.
    sent = [tensors[key].clone() if key in kept else tensors[key] for key in wanted]
    sharing.broadcast(network, sent, why)
    return not all(key in kept for key in wanted)


def require_consent_to_hand_on_buffers(network: Network) -> None:
    """In a study, refuse to send the buffers that go with weights which one site alone loaded."""
    network.unmask(
        "one site alone has loaded weights, and its buffers have seen its rows since",
        "Load them at every site",
    )
