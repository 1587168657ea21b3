"""The parts of a model that its optimizer does not hold: frozen weights, and buffers."""

from collections.abc import Collection, Mapping
from itertools import chain

import torch

from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.replica import sharing

NamedChecksums = Mapping[str, int]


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

    def _tensors(self) -> dict[str, torch.Tensor]:
        return dict(chain(self.module.named_parameters(), self.module.named_buffers()))

    def _parts(self) -> dict[str, torch.Tensor]:
        return {name: t for name, t in self._tensors().items() if name in self._first_checksums}

    def checksums(self) -> dict[str, int]:
        return {name: sharing.checksum(tensor) for name, tensor in self._parts().items()}

    def share(self, network: Network, held: Collection[torch.Tensor]) -> None:
        """Take agent 0's values for all but the tensors in `held`. Equal ones are not sent."""
        parts = {name: tensor for name, tensor in self._tensors().items() if tensor not in held}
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
            why = Purpose.PARAMETERS if are_buffers else Purpose.COMMON_MODEL
            took_weights |= sharing.take_from_agent_0(network, tensors, changed, loaded, why)
        return took_weights
