"""What is counted under masks whichever way the sites mix: their buffers, and their losses.

A masked total of one or two sites' terms shows each of them the other's, and the rest see both.
"A training loop" in docs/privacy.md states the rule.
"""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.network.study import FEWEST_MASKED
from fedcons.optim.loop.counting.own_steps import is_moved
from fedcons.optim.replica import sharing
from fedcons.optim.replica.buffer_copies import BufferCopies

#: The first warning is repeated each time that the number of exchanges has grown by this factor.
_WARNING_FACTOR = 10
#: The counts go side by side in words of 64 bits. None can be large enough to carry into the next.
_COUNT, _COUNTS_IN_A_WORD = np.dtype("<u2"), 4


@dataclass(frozen=True)
class Cover:
    """What a count has left to be summed. It is the same at every site."""

    has_moves: bool
    #: Whether figures of the latest step may be summed, such as how far it moved the model.
    has_figures: bool


@dataclass(frozen=True)
class BufferCounts:
    """For each buffer, the number of sites that have changed it, and whether any two differ."""

    changed: np.ndarray
    differ: np.ndarray

    def to_reset(self, no_step_counts: bool) -> np.ndarray:
        """The batches of steps that do not count must not leave by way of the buffers either."""
        return np.asarray(self.differ & ((self.changed < FEWEST_MASKED) | no_step_counts))


class Count(ABC):
    """Keeps out of a sum what fewer than three sites have a part in."""

    def __init__(self, buffers: BufferCopies, rank: int) -> None:
        self.buffers = buffers
        self._rank = rank
        self._exchanges_with_losses = 0
        self._next_warning = 1

    @abstractmethod
    def withhold(
        self,
        network: Network,
        *,
        is_present: bool = True,
        has_move: bool = True,
        sends_figures: bool = True,
    ) -> Cover:
        """Count, and hold back what masks cannot hide. Every site must call it before any sum.

        Args:
            network: One with masks.
            is_present: False while this site's loop is stepping. Its model is then left alone.
            has_move: Whether this site would add its term to the sum.
            sends_figures: Whether it would add the figures of its latest step.
        """

    def begin_period(self) -> None:
        """Call it once the model is the common one again."""
        if self.buffers.names:  # looking for buffers takes long in a model of many modules
            self.buffers.remember()

    def _count(
        self, network: Network, flags: Sequence[np.ndarray], is_present: bool, has_move: bool
    ) -> tuple[np.ndarray, BufferCounts]:
        """Count, in one masked sum, the sites that raise each flag and that change each buffer.

        The arrays of flags are of one length, and each gives a row of counts.
        """
        changed, tags = self._own_buffers(network, is_present, has_move)
        own = np.append(flags, changed)
        counts = np.zeros(_COUNTS_IN_A_WORD * math.ceil(len(own) / _COUNTS_IN_A_WORD), _COUNT)
        counts[: len(own)] = own
        words = np.concatenate([tags.astype(np.int64), counts.view("<i8")])
        totals = network.rough_sum(Purpose.PARAMETERS, words)
        counts, end = totals[len(tags) :].view(_COUNT)[: len(own)], len(own) - len(changed)
        buffers = BufferCounts(changed=counts[end:], differ=totals[: len(tags)] != 0)
        return counts[:end].reshape(len(flags), -1), buffers

    def _own_buffers(
        self, network: Network, is_present: bool, has_move: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each buffer, flag a change, and give a tag whose sum is 0 if all sites agree."""
        pairs = self.buffers.pairs() if self.buffers.names else {}
        changed, checksums = [], []
        for name in self.buffers.names:
            buffer, copy = pairs.get(name, (torch.zeros(0), torch.zeros(0)))
            checksums.append(sharing.checksum(buffer if is_present else copy))
            changed.append(has_move and is_moved(buffer.to_dense(), copy.to_dense()))
        if network.masks is None:
            raise RuntimeError("sites are counted only under masks")
        return np.array(changed, bool), network.masks.tags(checksums)

    def _put_back_buffers(self, flags: np.ndarray) -> None:
        for index in np.flatnonzero(flags).tolist():
            self.buffers.put_back(self.buffers.names[index])

    def _may_show(self, network: Network, tensors: np.ndarray, buffers: np.ndarray) -> bool:
        """Say whether all have consented to what would be lost here. If they have not, warn."""
        if not (tensors.any() or buffers.any()):
            return False
        if network.allows_unmasked:
            network.unmask("fewer than three sites had a move")
            return True
        if self._is_warning_due():
            logging.getLogger("fedcons").warning(
                "agent %d: the latest steps do not count for %d of %d trained tensors and %d "
                "buffers, since masks cannot hide the moves of fewer than three sites. That has "
                "happened at %d exchange(s) so far. Give three sites or more a weight, the same "
                "number of steps, and a gradient for each tensor",
                *(self._rank, tensors.sum(), len(tensors), buffers.sum()),
                self._exchanges_with_losses,
            )
        return False

    def _is_warning_due(self) -> bool:
        """Count an exchange at which steps were lost."""
        self._exchanges_with_losses += 1
        is_due = self._exchanges_with_losses >= self._next_warning
        if is_due:
            self._next_warning *= _WARNING_FACTOR
        return is_due


def is_few(counts: np.ndarray) -> np.ndarray:
    """Flag the counts that are above 0, and too low for masks to hide the terms."""
    return np.asarray((counts > 0) & (counts < FEWEST_MASKED))
