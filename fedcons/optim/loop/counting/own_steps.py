"""A site's local steps since the last exchange: what its rows have moved, and how to undo that."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from fedcons.optim.loop.local import nested
from fedcons.optim.loop.local_step import LocalStep
from fedcons.optim.loop.methods import LoopMethod
from fedcons.optim.replica.pieces import pieces


class _Savepoint:
    """One tensor's values and optimizer state, from before some local steps."""

    def __init__(self, tensor: torch.Tensor, optimizers: Sequence[torch.optim.Optimizer]) -> None:
        self.values = tensor.detach().clone()
        self._tensor = tensor
        self._states = [
            (optimizer, {key: _copied(v) for key, v in optimizer.state.get(tensor, {}).items()})
            for optimizer in optimizers
        ]

    def restore(self) -> None:
        """Values that are not finite stay, for the exchange to put back and count as a fault."""
        tensor = self._tensor.detach()
        tensor.copy_(self.values.to(tensor).where(tensor.isfinite(), tensor))
        for optimizer, saved in self._states:
            present = optimizer.state.pop(self._tensor, {})
            for key, value in saved.items():
                held = present.get(key)  # others may refer to it, as to a master weight
                if isinstance(held, torch.Tensor) and _has_form(value, held):
                    saved[key] = held.copy_(value)
            if saved:
                optimizer.state[self._tensor] = saved


class OwnSteps:
    """Records the local steps of a site whose sums are masked, so that they can be undone.

    Each array has a flag for each trained tensor. A step has moved a tensor by the site's rows only
    if its gradient was not zero. Without one it follows momentum, weight decay and the multipliers,
    whose totals the other sites can work out.
    """

    def __init__(
        self, optimizer: torch.optim.Optimizer, local_step: LocalStep, method: LoopMethod
    ) -> None:
        self._method = method
        self._optimizers = list(nested(optimizer))
        self._local_step = local_step
        self._tensors = local_step.tensors
        self.begin_period()

    def begin_period(self) -> None:
        """Start again, after an exchange."""
        self._savepoints: dict[int, _Savepoint] = {}
        self._statistics = copy.deepcopy(self._local_step.statistics)
        #: Whether a step since the savepoint has had a gradient for it, and whether the latest has.
        self._has_stepped = np.zeros(len(self._tensors), bool)
        self.in_latest_step = np.zeros(len(self._tensors), bool)
        #: Whether the savepoint itself may hold such steps, taken before a change by the user.
        self.in_savepoint = np.zeros(len(self._tensors), bool)

    def before_step(self, has_weight: bool) -> None:
        """Note a step that is about to be taken on `.grad`, times the site's weight."""
        self.save()
        self.in_latest_step = np.array([has_weight and is_nonzero(t.grad) for t in self._tensors])
        self._has_stepped |= self.in_latest_step

    def save(self) -> None:
        """Make the savepoints that are lacking. What moves the tensors after this can be undone."""
        if not self._savepoints:
            self._statistics = copy.deepcopy(self._local_step.statistics)
        for index, tensor in enumerate(self._tensors):
            if index not in self._savepoints:
                self._savepoints[index] = _Savepoint(tensor, self._optimizers)

    def note_change(self, is_changed: np.ndarray | bool = True) -> None:
        """The user has clamped or replaced these tensors, which may have wiped out their steps."""
        is_changed = np.broadcast_to(is_changed, len(self._tensors))
        self.in_savepoint |= self._has_stepped & is_changed
        self._has_stepped &= ~is_changed
        for index in np.flatnonzero(is_changed).tolist():
            self._savepoints.pop(index, None)

    @property
    def in_weights(self) -> np.ndarray:
        """Flag the tensors that may hold a step on this site's rows."""
        return np.asarray(self._has_stepped | self.in_savepoint)

    def moved(self, common: Sequence[torch.Tensor]) -> np.ndarray:
        """Flag the tensors that such steps have taken away from both the savepoint and `common`."""
        moved = self._has_stepped.copy()
        for k in np.flatnonzero(moved).tolist():
            tensor = self._tensors[k]
            moved[k] = is_moved(tensor, self._start(k)) and is_moved(tensor, common[k])
        return moved

    def edited(self, common: Sequence[torch.Tensor]) -> np.ndarray:
        """Flag the tensors that would still differ from `common` once their steps were undone."""
        return np.array([is_moved(self._start(k), values) for k, values in enumerate(common)])

    def undo(self, index: int) -> None:
        """Leave no trace of one tensor's steps: in its values, its state or what was measured."""
        statistics = self._local_step.statistics
        if index in self._savepoints:
            self._savepoints.pop(index).restore()
            statistics.inherit(index, self._statistics, index)
            self._method.memory.pop(index, None)
        statistics.lr_sums[index] = 0
        self._has_stepped[index] = False

    def _start(self, index: int) -> torch.Tensor:
        savepoint = self._savepoints.get(index)
        return self._tensors[index] if savepoint is None else savepoint.values


def is_moved(values: torch.Tensor, start: torch.Tensor) -> bool:
    """Say whether the values differ from `start` by a move that is finite, and so can be summed."""
    values, start = values.detach(), start.to(values)
    if torch.equal(values, start):
        return False
    # A finite sum shows in one quick pass that every value is finite.
    return bool(values.sum().isfinite() or (values.isfinite() | (values == start)).all())


def is_nonzero(gradient: torch.Tensor | None) -> bool:
    if gradient is None:
        return False
    values = gradient.coalesce().values() if gradient.is_sparse else gradient
    return any(piece.any() for piece in pieces(values))


def _copied(value: Any) -> Any:
    return value.detach().clone() if isinstance(value, torch.Tensor) else copy.deepcopy(value)


def _has_form(value: object, tensor: torch.Tensor) -> bool:
    is_dense = tensor.layout == torch.strided
    return is_dense and isinstance(value, torch.Tensor) and value.shape == tensor.shape
