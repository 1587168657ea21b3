"""Counting, under masks, the sites that have moved each tensor, before the moves are summed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.study import FEWEST_MASKED
from fedcons.optim.loop.counting.count import Count, Cover, is_few
from fedcons.optim.loop.counting.own_steps import OwnSteps
from fedcons.optim.loop.local_step import LocalStep
from fedcons.optim.loop.mixing.common_model import CommonModel
from fedcons.optim.replica.buffer_copies import BufferCopies


class _Counts(NamedTuple):
    """One site's flags, or their sums over all sites."""

    #: For each trained tensor: whether steps on the site's rows have moved it, and the latest did.
    moved: np.ndarray
    in_latest_step: np.ndarray
    #: Whether the user has changed it, and whether that was after such steps.
    edited: np.ndarray
    edited_after_steps: np.ndarray


class MoveCount(Count):
    """Puts back each tensor and buffer that fewer than three sites have moved.

    `withhold` must be called before any sum of the model. What is then left to send stands on
    three sites or more, or is zero.
    """

    def __init__(
        self,
        local_step: LocalStep,
        own_steps: OwnSteps,
        common: CommonModel,
        buffers: BufferCopies,
        rank: int,
    ) -> None:
        super().__init__(buffers, rank)
        self.own_steps = own_steps
        self._local_step = local_step
        self._common = common

    def withhold(
        self,
        network: Network,
        *,
        is_present: bool = True,
        has_move: bool = True,
        sends_figures: bool = True,
    ) -> Cover:
        common = self._common.last_mean()
        flags = self._own_flags(common, has_move, sends_figures)
        totals, buffers = self._count(network, flags, is_present, has_move)
        counts = _Counts(*totals)

        undone = counts.moved < FEWEST_MASKED
        loses_steps = is_few(counts.moved) | (undone & is_few(counts.edited_after_steps))
        edits_are_hidden = (counts.edited >= FEWEST_MASKED) & ~is_few(counts.edited_after_steps)
        reset = undone & ~edits_are_hidden
        no_step_counts = bool(undone.all() and loses_steps.any())
        reset_buffers = buffers.to_reset(no_step_counts)
        loses_edits = reset & (counts.edited > 0)
        loses_buffers = reset_buffers & (buffers.changed > 0)

        if self._may_show(network, loses_steps | loses_edits, loses_buffers):
            return Cover(has_moves=True, has_figures=True)
        if is_present:
            self._put_back(common, undone, reset, reset_buffers)
            if no_step_counts:
                self._local_step.statistics.clipping.forget_own_steps()
            signs = self._local_step.statistics.signs.reshape(len(common), -1)
            signs[undone | (counts.in_latest_step < FEWEST_MASKED)] = 0
        return Cover(
            has_moves=not reset.all() or bool((buffers.differ & ~reset_buffers).any()),
            has_figures=not (loses_steps | is_few(counts.in_latest_step)).any(),
        )

    def begin_period(self) -> None:
        self.own_steps.begin_period()
        super().begin_period()

    def _own_flags(
        self, common: Sequence[torch.Tensor], has_move: bool, sends_figures: bool
    ) -> _Counts:
        steps, nothing = self.own_steps, np.zeros(len(common), bool)
        moved = steps.moved(common) if has_move else nothing
        return _Counts(
            moved=moved,
            in_latest_step=moved & steps.in_latest_step & sends_figures,
            edited=steps.edited(common) if has_move else nothing,
            edited_after_steps=steps.in_savepoint & has_move,
        )

    def _put_back(
        self,
        common: Sequence[torch.Tensor],
        undone: np.ndarray,
        reset: np.ndarray,
        reset_buffers: np.ndarray,
    ) -> None:
        """Undo steps, and give the common values to the tensors and buffers that are reset."""
        for index in np.flatnonzero(undone).tolist():
            self.own_steps.undo(index)
        for index in np.flatnonzero(reset).tolist():
            tensor = self._local_step.tensors[index].detach()
            tensor.copy_(common[index].to(tensor).where(tensor.isfinite(), tensor))
        self._put_back_buffers(reset_buffers)
