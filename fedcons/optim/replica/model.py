"""The parts of a model that its optimizer does not hold: frozen weights, and buffers."""

import logging
from collections.abc import Collection, Mapping
from itertools import chain

import torch

from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.network.study import has_masks
from fedcons.optim.replica import sharing
from fedcons.optim.replica.unshared import held_by_optimizers
from fedcons.optim.state import Packed

NamedChecksums = Mapping[str, int]


def require_consent_to_hand_on_buffers(network: Network) -> None:
    """In a study, refuse to send the buffers that go with weights which one site alone loaded."""
    network.unmask(
        "one site alone has loaded weights, and its buffers have seen its rows since",
        "Load them at every site",
    )


class WholeModel:
    """Starts every agent from agent 0's values of those parts, as `Replica` does for the rest.

    They are known by name, since a module may replace a buffer by another tensor.
    """

    def __init__(self, module: torch.nn.Module) -> None:
        self.module = module
        #: Each part's checksum from when the agents first had it in common.
        self._first_checksums: dict[str, int] = {}
        #: This agent's own first values, which agent 0's overwrote. They are kept until a step.
        self._overwritten: dict[str, torch.Tensor] = {}

    def state_for_copy(self) -> Packed:
        return {"first_checksums": self._first_checksums, "overwritten": self._overwritten}

    def take_over(self, original: Packed) -> None:
        """Go on from another's `state_for_copy`."""
        self._first_checksums = original["first_checksums"]
        self._overwritten = original["overwritten"]

    def tensors(self) -> dict[str, torch.Tensor]:
        return dict(chain(self.module.named_parameters(), self.module.named_buffers()))

    def _parts(self) -> dict[str, torch.Tensor]:
        return {name: t for name, t in self.tensors().items() if name in self._first_checksums}

    def checksums(self) -> dict[str, int]:
        return {name: sharing.checksum(tensor) for name, tensor in self._parts().items()}

    def share(self, network: Network, held: Collection[torch.Tensor]) -> None:
        """Take agent 0's values for all but the tensors in `held`. Equal ones are not sent."""
        parts = {name: tensor for name, tensor in self.tensors().items() if tensor not in held}
        if has_masks():
            parts = _without_own_parameters(parts)
        with network.together():
            for name, tensor in parts.items():
                if tensor.is_meta or torch.nn.parameter.is_lazy(tensor):
                    raise InputError(f"model's {name} has no values yet; load or run it first")
        network.agree(
            {f"model's {name}": f"{list(t.shape)} of {t.dtype}" for name, t in parts.items()}
        )
        differing = set(sharing.differing(network, list(parts.values())))
        sent = {name: tensor for name, tensor in parts.items() if tensor in differing}
        if network.rank != 0:
            self._overwritten = {name: t.detach().to("cpu", copy=True) for name, t in sent.items()}
        sharing.broadcast(network, list(sent.values()))
        self._first_checksums = {name: sharing.checksum(tensor) for name, tensor in parts.items()}

    def restore_overwritten(self, saved: NamedChecksums) -> None:
        """Put back what this agent loaded from its own checkpoint before it made its optimizer."""
        for name, tensor in self._parts().items():
            values = self._overwritten.get(name)
            if values is None or sharing.checksum(values) != saved.get(name):
                continue
            if sharing.checksum(tensor) == self._first_checksums[name]:
                sharing.overwrite(tensor, values.to_dense())

    def take_loaded_by_agent_0(
        self, network: Network, saved: NamedChecksums, took_weights: bool
    ) -> bool:
        """Take the values that agent 0 has loaded since `share`, where this agent has loaded none.

        A forward pass changes buffers too, so an agent that takes any weights takes the buffers as
        well. Returns whether anything of this agent's has changed.
        """
        self._overwritten = {}
        checksums, parts = self.checksums(), self._parts()
        buffers = {name for name, _ in self.module.named_buffers()}
        for are_buffers in (False, True):
            names = [name for name in parts if (name in buffers) == are_buffers]
            changed = [checksums[name] != self._first_checksums[name] for name in names]
            loaded = [
                (has_changed or checksums[name] == saved.get(name))
                and not (are_buffers and took_weights)
                for name, has_changed in zip(names, changed, strict=True)
            ]
            tensors = [parts[name] for name in names]
            # By now agent 0's own rows have gone into its buffers.
            if are_buffers and network.hides_sums:
                has_buffers = network.rank == 0 and any(changed)
                if not all(network.any(Purpose.PARAMETERS, took_weights, has_buffers)):
                    break  # they differ only by the batches that they have seen
                require_consent_to_hand_on_buffers(network)
            why = Purpose.PARAMETERS if are_buffers else Purpose.COMMON_MODEL
            took_weights |= sharing.take_from_agent_0(network, tensors, changed, loaded, why)
        return took_weights


def _without_own_parameters(parts: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """Leave out those that need gradients, since another optimizer may train them on the rows."""
    own = [name for name, tensor in parts.items() if tensor.requires_grad]
    unheld = [name for name in own if parts[name] not in held_by_optimizers]
    if unheld:
        logging.getLogger("fedcons").warning(
            "this optimizer does not hold %d of the model's parameters that need gradients, such "
            "as %s. In a study each site keeps its own, and none is sent. To share them, give them "
            "to a fedcons optimizer, or freeze them with requires_grad_(False)",
            *(len(unheld), unheld[0]),
        )
    return {name: tensor for name, tensor in parts.items() if name not in own}
