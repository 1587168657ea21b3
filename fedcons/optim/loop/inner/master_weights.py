"""Passing each exchange on to an optimizer that keeps its own copy of the weights.

Such an optimizer steps a *master* copy, often in float32, and writes it over the model's weights.
That would undo every exchange. Optimizers keep their masters in many places, so one is known by
what it holds: after each step, the very values of a parameter that has just moved.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import optim

from fedcons.optim.loop.local import is_torchs_own, nested
from fedcons.optim.loop.samples import sample_places

#: Other copies, such as Lookahead's slow weights, match after one step but not after two in a row.
_MATCHES_NEEDED = 2
#: How deep in an optimizer's lists and dictionaries a master is looked for.
_DEPTH = 4


class MasterWeights:
    """Finds the masters of the trained tensors, and gives them what the exchanges have changed."""

    def __init__(self, local: optim.Optimizer, tensors: Sequence[torch.Tensor]) -> None:
        self._local = local
        self._tensors = tensors
        self._masters: dict[int, torch.Tensor] = {}
        #: For each tensor that may still have a master, the steps in a row after which one matched.
        self._matches = {} if is_torchs_own(local) else dict.fromkeys(range(len(tensors)), 0)

    def follow_weights(self) -> None:
        """Call it before a step. A master keeps the digits that the weights have no room for."""
        for index, master in self._masters.items():
            if self._matches[index] >= _MATCHES_NEEDED:
                weights = self._tensors[index].to(master.device)
                master.sub_(master.to(weights.dtype, copy=True)).add_(weights)

    def look_after_step(self, has_moved: np.ndarray) -> None:
        """`has_moved` has a flag for each tensor. One that has not moved shows nothing."""
        candidates: dict[torch.Size, list[torch.Tensor]] | None = None
        for index in [index for index in self._matches if has_moved[index]]:
            tensor, master = self._tensors[index], self._masters.pop(index, None)
            if master is None or not _samples_match(tensor, master):
                candidates = self._candidates() if candidates is None else candidates
                master = _find_copy(tensor, candidates.get(tensor.shape, []))
            if master is None:
                del self._matches[index]
            else:
                self._masters[index] = master
                self._matches[index] += 1

    def _candidates(self) -> dict[torch.Size, list[torch.Tensor]]:
        """Sort the tensors that the optimizer holds by shape, but for the weights themselves."""
        weights = {tensor.data_ptr() for tensor in self._tensors}
        by_shape: dict[torch.Size, list[torch.Tensor]] = {}
        for optimizer in nested(self._local):
            for held in _plain_tensors_in(vars(optimizer), _DEPTH):
                if held.data_ptr() not in weights:
                    by_shape.setdefault(held.shape, []).append(held.detach())
        return by_shape


def _plain_tensors_in(value: object, depth: int) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        is_plain = type(value) in (torch.Tensor, torch.nn.Parameter)
        if is_plain and value.is_floating_point() and value.layout == torch.strided:
            yield value
    elif depth >= 0 and isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _plain_tensors_in(item, depth - 1)


def _find_copy(tensor: torch.Tensor, candidates: Sequence[torch.Tensor]) -> torch.Tensor | None:
    for candidate in candidates:
        if _samples_match(tensor, candidate) and torch.equal(tensor, candidate.to(tensor)):
            return candidate
    return None


def _samples_match(tensor: torch.Tensor, other: torch.Tensor) -> bool:
    (places,) = torch.from_numpy(sample_places([tensor]))
    theirs = other.take(places.to(other.device)).to(tensor)
    return torch.equal(tensor.take(places.to(tensor.device)), theirs)
