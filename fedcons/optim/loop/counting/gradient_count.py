"""Counting, under masks, the sites that have a gradient for each tensor, before any sum."""

import logging
from collections.abc import Sequence

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.network.study import FEWEST_MASKED
from fedcons.optim.loop.counting.count import Count, Cover, is_few
from fedcons.optim.loop.counting.own_steps import is_nonzero
from fedcons.optim.loop.mixing.gradients.mixing import GradientMixing
from fedcons.optim.replica.agreement import PrivateGradient
from fedcons.optim.replica.buffer_copies import BufferCopies
from fedcons.optim.replica.pieces import squared_norms


class GradientCount(Count):
    """Leaves out each gradient that fewer than three sites have. Nothing has to be undone."""

    def __init__(
        self, mixing: GradientMixing, buffers: BufferCopies, rank: int, min_agents: int | None
    ) -> None:
        super().__init__(buffers, rank)
        self._mixing = mixing
        self._min_agents = min_agents

    def withhold(
        self,
        network: Network,
        *,
        is_present: bool = True,
        has_move: bool = True,
        sends_figures: bool = True,
    ) -> Cover:
        if self._mixing.private:
            self._share_noise(network, self._mixing.private, has_move)
            return Cover(has_moves=True, has_figures=False)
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

    def _share_noise(self, network: Network, private: PrivateGradient, has_move: bool) -> None:
        """Count the sites that have a private gradient. If they are enough, each adds its noise.

        Masks cancel only among all the members. So the sum that follows can be read only if it
        holds the share of every site that is counted here.
        """
        has_term = has_move and self._mixing.has_useful_offer and private.is_ready
        (count,) = network.sum(Purpose.PARAMETERS, has_term)
        sites, fewest = round(count), max(self._min_agents or network.size, FEWEST_MASKED)
        is_enough = sites >= fewest
        self._mixing.use_noisy(private.release(sites) if is_enough and has_term else {}, is_enough)
        if sites and not is_enough and self._is_warning_due():
            logging.getLogger("fedcons").warning(
                "agent %d: a private step was not taken, since it needs the noise of %d sites, and "
                "only %d had a gradient and some budget left",
                *(self._rank, fewest, sites),
            )


def _are_nonzero(gradients: Sequence[torch.Tensor | None]) -> np.ndarray:
    """The norms settle nearly all, with one wait for each device. But a square can underflow."""
    norms = zip(squared_norms(gradients).tolist(), gradients, strict=True)
    return np.array([norm != 0 or is_nonzero(gradient) for norm, gradient in norms])
