"""Counting, under masks, the sites behind each part of a sum before that sum leaves.

A masked total of one or two sites' moves shows each of them the other's, and the rest see both.
"A training loop" in docs/privacy.md states the rule.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.network.study import FEWEST_MASKED
from fedcons.optim.loop.counting.own_steps import OwnSteps, is_moved
from fedcons.optim.loop.local_step import LocalStep
from fedcons.optim.loop.mixing.words import from_words, to_words
from fedcons.optim.replica import sharing
from fedcons.optim.replica.buffer_copies import BufferCopies

#: The first warning is repeated each time that the number of exchanges has grown by this factor.
_WARNING_FACTOR = 10


@dataclass(frozen=True)
class _Counts:
    """One site's flags, or their sums over all sites."""

    #: For each trained tensor: whether steps on the site's rows have moved it, and the latest did.
    moved: np.ndarray
    in_latest_step: np.ndarray
    #: Whether the user has changed it, and whether that was after such steps.
    edited: np.ndarray
    edited_after_steps: np.ndarray
    #: For each buffer: whether it has changed, and a tag whose sum is 0 if all sites have the same.
    changed_buffers: np.ndarray
    buffer_tags: np.ndarray


@dataclass(frozen=True)
class Cover:
    """What a count has left to be summed. It is the same at every site."""

    has_moves: bool
    #: Whether figures of the latest step may be summed, such as how far it moved the model.
    has_figures: bool


class MoveCount:
    """Puts back each tensor and buffer that fewer than three sites have moved.

    `withhold` must be called before any sum of the model. What is then left to send stands on
    three sites or more, or is zero.
    """

    def __init__(
        self, local_step: LocalStep, own_steps: OwnSteps, buffers: BufferCopies, rank: int
    ) -> None:
        self.own_steps = own_steps
        self.buffers = buffers
        self._local_step = local_step
        self._rank = rank
        self._exchanges_with_losses = 0
        self._next_warning = 1

    def withhold(
        self,
        network: Network,
        common: Sequence[torch.Tensor],
        *,
        is_present: bool = True,
        has_move: bool = True,
        sends_figures: bool = True,
    ) -> Cover:
        """Count, and put back what masks cannot hide. Every site must call it.

        Args:
            network: One with masks.
            common: The trained tensors' values after the last exchange.
            is_present: False while this site's loop is stepping. Its model is then left alone.
            has_move: Whether this site would add its move to the sum.
            sends_figures: Whether it would add the figures of its latest step.
        """
        counts = self._own_counts(network, common, is_present, has_move, sends_figures)
        counts = from_words(network.rough_sum(Purpose.PARAMETERS, to_words(counts)), like=counts)

        undone = counts.moved < FEWEST_MASKED
        loses_steps = _is_few(counts.moved) | (undone & _is_few(counts.edited_after_steps))
        edits_are_hidden = (counts.edited >= FEWEST_MASKED) & ~_is_few(counts.edited_after_steps)
        reset = undone & ~edits_are_hidden
        # The batches of steps that do not count must not leave by way of the buffers either.
        no_step_counts = undone.all() and loses_steps.any()
        buffers_differ = counts.buffer_tags != 0
        reset_buffers = buffers_differ & ((counts.changed_buffers < FEWEST_MASKED) | no_step_counts)
        loses_edits = reset & (counts.edited > 0)
        loses_buffers = reset_buffers & (counts.changed_buffers > 0)

        if loses_steps.any() or loses_edits.any() or loses_buffers.any():
            if network.allows_unmasked:
                network.unmask("fewer than three sites had a move")
                return Cover(has_moves=True, has_figures=True)
            self._warn(int((loses_steps | loses_edits).sum()), int(loses_buffers.sum()))
        if is_present:
            self._put_back(common, undone, reset, reset_buffers)
            signs = self._local_step.statistics.signs.reshape(len(common), -1)
            signs[undone | (counts.in_latest_step < FEWEST_MASKED)] = 0
        return Cover(
            has_moves=not reset.all() or bool((buffers_differ & ~reset_buffers).any()),
            has_figures=not (loses_steps | _is_few(counts.in_latest_step)).any(),
        )

    def begin_period(self) -> None:
        """Call it once the model is the common one again."""
        self.own_steps.begin_period()
        self.buffers.remember()

    def _own_counts(
        self,
        network: Network,
        common: Sequence[torch.Tensor],
        is_present: bool,
        has_move: bool,
        sends_figures: bool,
    ) -> _Counts:
        steps, nothing = self.own_steps, np.zeros(len(common), bool)
        moved = steps.moved(common) if has_move else nothing
        pairs = self.buffers.pairs()
        changed, checksums = [], []
        for name in self.buffers.names:
            buffer, copy = pairs.get(name, (torch.zeros(0), torch.zeros(0)))
            checksums.append(sharing.checksum(buffer if is_present else copy))
            changed.append(has_move and is_moved(buffer.to_dense(), copy.to_dense()))
        if network.masks is None:
            raise RuntimeError("moves are counted only under masks")
        return _Counts(
            moved=moved,
            in_latest_step=moved & steps.in_latest_step & sends_figures,
            edited=steps.edited(common) if has_move else nothing,
            edited_after_steps=steps.in_savepoint & has_move,
            changed_buffers=np.array(changed, bool),
            buffer_tags=network.masks.tags(checksums),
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
        for index in np.flatnonzero(reset_buffers).tolist():
            self.buffers.put_back(self.buffers.names[index])

    def _warn(self, tensors: int, buffers: int) -> None:
        self._exchanges_with_losses += 1
        if self._exchanges_with_losses < self._next_warning:
            return
        self._next_warning *= _WARNING_FACTOR
        logging.getLogger("fedcons").warning(
            "agent %d: the latest steps do not count for %d of %d trained tensors and %d buffers, "
            "since masks cannot hide the moves of fewer than three sites. That has happened at %d "
            "exchange(s) so far. Give three sites or more a weight, the same number of steps, and "
            "a gradient for each tensor",
            *(self._rank, tensors, len(self._local_step.tensors), buffers),
            self._exchanges_with_losses,
        )


def _is_few(counts: np.ndarray) -> np.ndarray:
    """Flag the counts that are above 0, and too low for masks to hide the terms."""
    return np.asarray((counts > 0) & (counts < FEWEST_MASKED))
