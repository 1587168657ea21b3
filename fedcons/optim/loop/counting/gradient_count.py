"""Counting, under masks, the sites that have a gradient for each tensor, before any sum."""

from collections.abc import Sequence

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.study import FEWEST_MASKED
from fedcons.optim.loop.counting.count import Count, Cover, is_few
from fedcons.optim.loop.counting.own_steps import is_nonzero
from fedcons.optim.loop.mixing.gradients.mixing import GradientMixing
from fedcons.optim.replica.buffer_copies import BufferCopies
from fedcons.optim.replica.pieces import squared_norms


class GradientCount(Count):
    """Leaves out each gradient that fewer than three sites have. Nothing has to be undone."""

    def __init__(self, mixing: GradientMixing, buffers: BufferCopies, rank: int) -> None:
        super().__init__(buffers, rank)
        self._mixing = mixing

    def withhold(
        self,
        network: Network,
        *,
        is_present: bool = True,
        has_move: bool = True,
        sends_figures: bool = True,
    ) -> Cover:
        offered = self._mixing.offered(has_move)
        flags = [
            _are_nonzero(offered),
            np.array([gradient is not None for gradient in offered]),
        ]
        (nonzero, given), buffers = self._count(network, flags, is_present, has_move)

        # A gradient that is zero at every site shows nothing, and takes its step if three have it.
        is_lost = is_few(nonzero)
        has_cover = bool((nonzero >= FEWEST_MASKED).any())
        no_step_counts = bool(is_lost.any()) and not has_cover
        reset_buffers = buffers.to_reset(no_step_counts)
        if self._may_show(network, is_lost, reset_buffers & (buffers.changed > 0)):
            self._mixing.keep_only(given > 0, has_move)
            return Cover(has_moves=True, has_figures=True)
        if is_present:
            self._put_back_buffers(reset_buffers)
        self._mixing.keep_only((given >= FEWEST_MASKED) & ~(is_lost | no_step_counts), has_move)
        return Cover(has_moves=True, has_figures=has_cover and not is_lost.any())


def _are_nonzero(gradients: Sequence[torch.Tensor | None]) -> np.ndarray:
    """The norms settle nearly all, with one wait for each device. But a square can underflow."""
    norms = zip(squared_norms(gradients).tolist(), gradients, strict=True)
    return np.array([norm != 0 or is_nonzero(gradient) for norm, gradient in norms])
