"""Optimizers that step their own *master* copy of the weights, and write it over the model's.

That would undo every exchange. A master that the optimizer holds in its parameter's shape is given
each exchange's change. An optimizer that overwrites the weights from anywhere else is refused.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import optim
from torch.utils._pytree import tree_leaves

from fedcons.errors import InputError
from fedcons.optim.loop.local import is_torchs_own, nested
from fedcons.optim.loop.samples import sample, values_at

#: A probe is made if a step ends within this share of its length from where the last one did.
_NEAR = 0.25
#: It makes one value's change so many times larger, so that no step can hide it.
_PROBE_FACTOR = 32


class MasterWeights:
    """Keeps the masters of the trained tensors up to date. torch's own optimizers have none."""

    def __init__(self, local: optim.Optimizer, tensors: Sequence[torch.Tensor]) -> None:
        self._local = local
        self._tensors = tensors
        #: The tensors that may have a master, and for each the copies that have equalled it after
        #: every step that moved it. It has no entry before the first such step.
        self._open = set() if is_torchs_own(local) else set(range(len(tensors)))
        self._copies: dict[int, list[torch.Tensor]] = {}
        #: Those that have passed twice. Lookahead's slow weights are equal after single steps too.
        self._masters: dict[int, list[torch.Tensor]] = {}
        #: The tensors with no master whose last change a step seemed to undo.
        self._suspects: set[int] = set()
        #: A sample of the weights as the last step left them.
        self._left = np.full((len(tensors), 1), np.nan)

    @contextlib.contextmanager
    def following(self, places: np.ndarray) -> Iterator[None]:
        """Surround a step. `places` says where each tensor is sampled."""
        for index, masters in self._masters.items():
            for master in masters:  # which keeps the digits that the weights have no room for
                weights = self._tensors[index].to(master.device)
                master.sub_(master.to(weights.dtype, copy=True)).add_(weights)
        with contextlib.ExitStack() as probes:
            for index in list(self._suspects):
                probes.enter_context(self._probing(index, places[index], self._left[index]))
            yield

    def look_after_step(self, places: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
        """Learn from the samples of the weights that were taken around a step."""
        if not self._open:
            return
        moves = np.linalg.norm(after - before, axis=1)
        moved = [index for index in self._open if moves[index]]
        self._look_for_masters(moved, places)
        # A step that ends near where the last one did may have undone the exchange between them.
        unfollowed = [index for index in moved if not self._copies[index]]
        distance = np.linalg.norm((after - self._left)[unfollowed])
        if distance < _NEAR * np.linalg.norm(moves[unfollowed]):
            self._suspects.update(unfollowed)
        self._left = after

    def _look_for_masters(self, moved: Sequence[int], places: np.ndarray) -> None:
        held: dict[torch.Size, list[torch.Tensor]] | None = None
        for index in moved:
            tensor, earlier = self._tensors[index], self._copies.get(index)
            if earlier is not None and not earlier:
                continue
            at = torch.from_numpy(places[index])
            copies = [copy for copy in earlier or () if _is_copy(tensor, copy, at)]
            if not copies:  # an optimizer may have replaced its master, as loading a state does
                held = _held_by_shape(self._local, self._tensors) if held is None else held
                copies = [c for c in held.get(tensor.shape, ()) if _is_copy(tensor, c, at)]
            self._copies[index] = copies
            self._masters[index] = copies if earlier else []

    @contextlib.contextmanager
    def _probing(self, index: int, places: np.ndarray, left: np.ndarray) -> Iterator[None]:
        """Find out for certain whether a step ignores the weights that it is given.

        One value's change since the last step is exaggerated, and that value then misses the step.
        """
        tensor = self._tensors[index]
        (found,) = sample([tensor], places[None])
        at = np.abs(found - left).argmax()
        change = found[at] - left[at]
        if not (change and np.isfinite(change)):
            yield
            return
        value = tensor.detach()[np.unravel_index(places[at], tensor.shape)]
        value.add_(_PROBE_FACTOR * change)
        yield
        value = tensor.detach()[np.unravel_index(places[at], tensor.shape)]  # it may be rebound
        remaining = (float(value) - left[at]) / change
        value.fill_(found[at])
        if abs(remaining) < 1:
            raise InputError(
                f"{type(self._local).__name__} writes its own copy over the weights, which undoes "
                "every exchange. fedcons can follow only a copy that has its parameter's shape, "
                "such as optimizer.state[parameter]['master'], and not one flat vector"
            )
        self._suspects.remove(index)
        if remaining > _PROBE_FACTOR / 2:
            self._open.remove(index)


def _held_by_shape(
    local: optim.Optimizer, weights: Sequence[torch.Tensor]
) -> dict[torch.Size, list[torch.Tensor]]:
    """Sort the tensors in the optimizer's attributes, but for the weights themselves."""
    addresses = {tensor.data_ptr() for tensor in weights}
    by_shape: dict[torch.Size, list[torch.Tensor]] = {}
    for held in tree_leaves([vars(optimizer) for optimizer in nested(local)]):
        is_plain = type(held) in (torch.Tensor, torch.nn.Parameter) and held.layout == torch.strided
        if is_plain and held.is_floating_point() and held.data_ptr() not in addresses:
            addresses.add(held.data_ptr())
            by_shape.setdefault(held.shape, []).append(held.detach())
    return by_shape


def _is_copy(tensor: torch.Tensor, other: torch.Tensor, places: torch.Tensor) -> bool:
    theirs = values_at(other, places).to(tensor.dtype).to(tensor.device)
    return torch.equal(values_at(tensor, places), theirs)
