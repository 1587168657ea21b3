"""The rest of the model, which no step trains: its frozen weights, and its buffers."""

from collections.abc import Container, Mapping
from itertools import compress

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.numerics.parameters import assign, flatten
from fedcons.optim.replica import groups, sharing


class RestOfModel:
    """Keeps those tensors the same at every member. They are known by name.

    Frozen weights are only handed to an agent that joins. A buffer that changes takes the mean of
    the members that have stepped. Under masks, a parameter that needs gradients and that the
    optimizer does not hold is no part of this: each site keeps its own.
    """

    def __init__(
        self, optimizer: torch.optim.Optimizer, module: torch.nn.Module | None, is_masked: bool
    ) -> None:
        self._module = module
        trained = groups.trainable(optimizer.param_groups)
        held = [p for group in optimizer.param_groups for p in group["params"]]
        named = dict(module.named_parameters()) if module is not None else {}
        in_module = set(named.values())
        named |= {f"parameter {k}": p for k, p in enumerate(held) if p not in in_module}
        self.frozen: dict[str, torch.Tensor] = {n: p for n, p in named.items() if p not in trained}
        if is_masked:
            self.frozen = {name: p for name, p in self.frozen.items() if not p.requires_grad}
        #: Under masks, the checksum of each frozen weight when it was declared or taken.
        self._frozen_checksums: dict[str, int] = {}
        self._is_masked = is_masked
        self._shapes = {name: buffer.shape for name, buffer in self._named_buffers().items()}
        #: The checksum of each buffer when this agent last had the common one.
        self._checksums: dict[str, int] = {}
        #: The latest mean of each buffer that has changed, as flat float64 values.
        self.means: dict[str, np.ndarray] = {}
        self._remember(self.tensors())

    def _named_buffers(self) -> dict[str, torch.Tensor]:
        return dict(self._module.named_buffers()) if self._module is not None else {}

    def _buffers(self) -> dict[str, torch.Tensor]:
        """Find them anew, since a module may replace one. One of another shape is its own cache."""
        return {n: b for n, b in self._named_buffers().items() if b.shape == self._shapes.get(n)}

    def has_buffer(self, buffer: torch.Tensor) -> bool:
        return any(buffer is own for own in self._named_buffers().values())

    def tensors(self) -> dict[str, torch.Tensor]:
        return self.frozen | self._buffers()

    def dense_frozen(self) -> set[str]:
        """Name the frozen weights that can be fetched in pieces."""
        return {name for name, tensor in self.frozen.items() if tensor.layout == torch.strided}

    def take(self, theirs: Mapping[str, torch.Tensor], means: dict[str, np.ndarray]) -> None:
        """Take another agent's tensors and `means`."""
        for name, tensor in self.tensors().items():
            if name in theirs:
                sharing.overwrite(tensor, theirs[name].to_dense())
        self.means = means
        # Under masks, a tensor that the other agent has left out stays this one's own.
        self._remember(theirs if self._is_masked else self.tensors())

    def declare(self, has_run: bool, is_going_back: bool) -> None:
        """Make this agent's tensors the common ones. `has_run` says that a batch may have come.

        Under masks, buffers that may have seen a batch become common only by taking their mean.
        Nor does a rollback make common the frozen weights that the site has changed.
        """
        self.means = {}
        if not (self._is_masked and has_run):
            self._remember(self.tensors())
        elif not is_going_back:
            self._remember(self.frozen)

    def _remember(self, names: Container[str]) -> None:
        self._checksums |= _checksums_of(self._buffers(), names)
        if self._is_masked:
            self._frozen_checksums |= _checksums_of(self.frozen, names)

    def changed_frozen(self) -> set[str]:
        """Name the frozen weights that this site has changed, as a running mean of its weights."""
        present = _checksums_of(self.frozen, self.frozen)
        return {name for name in present if present[name] != self._frozen_checksums[name]}

    def changed_since_common(self) -> set[str]:
        """Name the buffers that this agent has changed since it last had the common ones."""
        buffers = self._buffers()
        return {n for n, b in buffers.items() if sharing.checksum(b) != self._checksums.get(n)}

    def differing(self, network: Network) -> set[str]:
        """Name the tensors that are not the same at every member."""
        names, own = sorted([*self.frozen, *self._shapes]), self.tensors()
        checksums = [sharing.checksum(own[name]) if name in own else -1 for name in names]
        return set(compress(names, sharing.checksums_differ(network, checksums)))

    # An exchange

    def changed_buffers(self, has_stepped: bool) -> np.ndarray:
        """Flag the buffers that this agent has changed."""
        buffers, changed = self._buffers(), self.changed_since_common() if has_stepped else set()
        return np.array(
            [name in changed and _has_mean(buffers[name]) for name in self._shapes], float
        )

    def add_up(
        self, network: Network, flags: np.ndarray, has_stepped: bool
    ) -> dict[str, np.ndarray]:
        """Work out new means for the buffers that any member has flagged, and change nothing."""
        names = [name for name, flag in zip(self._shapes, flags, strict=True) if flag]
        if not names:
            return {}
        buffers = self._buffers() if has_stepped else {}
        own = [
            flatten([buffers[n]]) if n in buffers else np.full(self._shapes[n].numel(), np.nan)
            for n in names
        ]
        is_finite = np.isfinite(values := np.concatenate(own))
        total, count = network.sum(Purpose.MODEL, np.where(is_finite, values, 0), is_finite)
        means = np.where(count > 0, total / np.maximum(count, 1), np.nan)
        parts = np.split(means, np.cumsum([len(part) for part in own])[:-1])
        return dict(zip(names, parts, strict=True))

    def commit(self, means: dict[str, np.ndarray], is_present: bool) -> None:
        """A value that is finite at no agent, such as a mask's, stays as each has it."""
        self.means |= means
        if not (is_present and self.means):
            return
        for name, buffer in self._buffers().items():
            if (mean := self.means.get(name)) is not None:
                values = np.where(np.isnan(mean), flatten([buffer]), mean)
                assign([buffer.detach()], sharing.round_integers([buffer], values))
                self._checksums[name] = sharing.checksum(buffer)


def _checksums_of(tensors: Mapping[str, torch.Tensor], names: Container[str]) -> dict[str, int]:
    return {name: sharing.checksum(tensor) for name, tensor in tensors.items() if name in names}


def _has_mean(buffer: torch.Tensor) -> bool:
    return buffer.layout == torch.strided and not buffer.is_complex()
