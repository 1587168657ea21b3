"""The sum of the agents' gradients: of each as a whole, or with `lowrank`, of a projection."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.model_sum.pipeline import ModelSum
from fedcons.network.model_sum.routes import Routes
from fedcons.optim import state
from fedcons.optim.loop.codecs import CODECS
from fedcons.optim.loop.codecs.lowrank import (
    Frame,
    LowRank,
    Projected,
    Projections,
    is_worth_projecting,
)
from fedcons.optim.loop.mixing.common_model import GroupForm
from fedcons.optim.loop.mixing.gradients.terms import TermSum, Total
from fedcons.optim.loop.mixing.headed_sum import HeaderPiece, run_sum
from fedcons.optim.loop.mixing.means import ExactMean
from fedcons.optim.loop.mixing.staging import Staging
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.replica.pieces import squared_norm, squared_norms

#: A sum that fits in so many bytes goes in one wave, and so in the fewest hops.
_ONE_WAVE = 2**24
#: A larger one may take this share of the gradients' bytes, or else so many.
_WAVE_SHARE, _SMALLEST_WAVE = 1 / 4, 2**22
#: `Routes.messages_held` on a ring, which is assumed while the members are not known.
_MESSAGES_ON_A_RING = 3


@dataclass(frozen=True)
class Mean:
    """The agents' mean gradient, in the small form in which it came."""

    agents: int
    scale: float
    #: Of the tensors that go whole. None if they have been decoded already.
    totals: list[Total] | None
    #: Of those that are projected.
    projected: list[Projected]
    #: The same as they came, unless the group is fixed.
    projected_totals: list[Total] | None
    #: Whether the projections have started again since the mean before.
    is_anew: bool

    @property
    def is_held(self) -> bool:
        """Whether it outlasts the next exchange, and can be `packed`."""
        return self.totals is not None

    def packed(self, is_first: bool) -> state.Packed:
        """Describe it for another agent. The mean before, if it has one, gives it the frames."""
        frames = [each.frame.packed() for each in self.projected if is_first or self.is_anew]
        return {
            "agents": self.agents,
            "scale": self.scale,
            "totals": [(total.words, total.units) for total in self.totals or ()],
            "projected": [(total.words, total.units) for total in self.projected_totals or ()],
            "is_used": [each.means is not None for each in self.projected],
            "frames": frames,
            "is_anew": self.is_anew,
        }


class GradientSum:
    """Sums the gradients. `add_up` may be given up half-way, if `use_network` follows."""

    def __init__(
        self, tensors: Sequence[torch.Tensor], settings: LoopSettings, form: GroupForm
    ) -> None:
        self._tensors = tensors
        self._is_elastic = form.fixed_network is None
        codec = CODECS[settings.compress] if settings.compress else None
        projects = isinstance(codec, LowRank)
        is_projected = [projects and is_worth_projecting(t.shape, settings.rank) for t in tensors]
        self._projected = [k for k, flag in enumerate(is_projected) if flag]
        self._whole = [k for k, flag in enumerate(is_projected) if not flag]
        self._strided = [k for k, tensor in enumerate(tensors) if not tensor.is_contiguous()]

        size = sum(tensor.nbytes for tensor in tensors)
        messages = _MESSAGES_ON_A_RING
        if form.fixed_network:
            messages = Routes(form.fixed_network.graph).messages_held
        self._wave_bytes = max(_SMALLEST_WAVE, _WAVE_SHARE * size)
        if messages * size <= _ONE_WAVE:
            self._wave_bytes = _ONE_WAVE
        value_bytes = 1 if codec else max(tensor.element_size() for tensor in tensors)
        # A wave has at least a span for each agent.
        fits = int(self._wave_bytes / messages / form.size / value_bytes)
        longest = min(max(fits, 1), ExactMean.longest)

        self._whole_sum = TermSum([tensors[k] for k in self._whole], codec, form, longest)
        self.projections = Projections([tensors[k] for k in self._projected], settings.rank)
        self._staging = Staging()
        forms = self.projections.forms()
        self._projected_sum = TermSum(forms, codec, form, longest, gives_shares=True)
        self._pieces = [*self._whole_sum.pieces, *self._projected_sum.pieces]
        #: The bytes of one exchange's totals, and about those of a `Mean` that holds them.
        self.total_bytes = 8 * sum(piece.words for piece in self._pieces)
        self.held_bytes = self.total_bytes + 2 * sum(tensor.nbytes for tensor in forms)

    def use_network(self, network: Network) -> None:
        """What the agents owe cancels only among all of them, so it is dropped."""
        self._network, routes = network, Routes(network.graph)
        vars(self).pop("_sum", None)  # which frees its memory first
        memory = min(routes.messages_held * self.total_bytes, int(self._wave_bytes)) // 8
        self._sum = ModelSum(network, routes, self._pieces, memory)
        self.drop_errors()
        self.projections.start_again()

    def drop_errors(self) -> None:
        """Drop what this agent owes of the tensors that go whole."""
        self._whole_sum.drop_errors()

    # An exchange

    def stage(self, gradients: Sequence[torch.Tensor | None]) -> bool:
        """Take this agent's gradients for the next sum. Says whether they are finite."""
        self._sources = self._whole_sum.terms.gather([gradients[k] for k in self._whole])
        self._matrices = [gradients[k] for k in self._projected]
        size = sum(map(squared_norm, self._sources)) + squared_norms(self._matrices).sum()
        return math.isfinite(size)

    def release(self) -> None:
        """Keep the staged gradients alive no longer."""
        self._sources, self._matrices = [], []

    def add_up(
        self,
        header: HeaderPiece[Any],
        factor: float,
        batches: int,
        holds: bool,
        bound: float | None,
    ) -> None:
        """Sum the header, and the staged gradients times `factor`.

        They stand for so many `batches`, which is 0 if the loop is not waiting. When the header's
        total comes, it must call `plan`. `holds` keeps the totals from overwriting the last mean.
        With a `bound` on every agent's values, masks take their units from it, and measure none.
        """
        whole, projected = self._whole_sum, self._projected_sum
        whole.exchange.sources = self._sources if factor else None
        whole.exchange.factor, whole.exchange.held = factor, {} if holds else None
        projected.exchange.sources = None
        if batches:
            matrices = self._matrices if factor else [None] * len(self._projected)
            projections = self.projections.project(matrices, factor, batches)
            projected.exchange.sources = projected.terms.gather(self._staging.download(projections))
        projected.exchange.held = {} if self._is_elastic else None
        whole.exchange.agents = projected.exchange.agents = self._network.size
        masked_terms = whole.masked_terms() | projected.masked_terms()
        run_sum(self._network, self._sum, header, masked_terms, bound)

    def plan(self, scale: float) -> None:
        """Say what the mean is to be multiplied by."""
        self._whole_sum.exchange.scale = scale

    def commit(self, is_used: np.ndarray, has_new_model: bool) -> Mean:
        """`is_used` flags the tensors that will take a step.

        With `has_new_model`, those that are projected are struck from it, and start again. What
        is known of their gradients is of the weights before, and may be huge.
        """
        whole, projected, projections = self._whole_sum, self._projected_sum, self.projections
        if (projected_totals := projected.take_held()) is not None:
            projected.decode(projected_totals, self._network.size, scale=1.0)
        is_used[self._projected] &= not has_new_model
        shares = None if projected.exchange.sources is None else projected.terms.views
        found = projections.commit(shares, projected.means.views, is_used[self._projected])
        whole.exchange.sources = projected.exchange.sources = None

        size, scale = self._network.size, whole.exchange.scale
        mean = Mean(size, scale, whole.take_held(), found, projected_totals, projections.is_anew)
        projections.is_anew &= not is_used.any()
        if has_new_model:
            self.drop_errors()
            projections.start_again()
        return mean

    def unpacked(self, packed: state.Packed, before: Mean | None) -> Mean:
        """Undo `Mean.packed`. No sum may be under way."""
        agents, projected = packed["agents"], self._projected_sum
        projected.decode([Total(*total) for total in packed["projected"]], agents, scale=1.0)
        found = []
        for index, is_used in enumerate(packed["is_used"]):
            means = projected.means.views[2 * index : 2 * index + 2]
            if before is None or packed["frames"]:
                frame = Frame.unpacked(packed["frames"][index])
            else:
                frame = before.projected[index].next_frame()
            found.append(Projected.of(frame, means, is_used))
        totals = [Total(*total) for total in packed["totals"]]
        return Mean(agents, packed["scale"], totals, found, None, packed["is_anew"])

    def expand(self, mean: Mean, may_be_changed: bool) -> list[torch.Tensor]:
        """Return the mean of each gradient, in memory that the next exchange may overwrite.

        Every agent must expand every mean, in their order.
        """
        if mean.totals is not None:
            self._whole_sum.decode(mean.totals, mean.agents, mean.scale)
        self._whole_sum.means.upload()
        means = self._whole_sum.means.views
        if self._projected:
            if mean.is_anew:
                self.projections.drop_means()
            by_index = dict(zip(self._whole, means, strict=True))
            matrices = self.projections.expand(mean.projected)
            for index, matrix in zip(self._projected, matrices, strict=True):
                own = matrix * mean.scale if may_be_changed or mean.scale != 1 else matrix
                by_index[index] = own.to(self._tensors[index].dtype)
            means = [by_index[index] for index in range(len(self._tensors))]
        if self._strided:  # a fused optimizer needs a gradient in its parameter's layout
            means = list(means)
            for index in self._strided:
                means[index] = torch.empty_like(self._tensors[index]).copy_(means[index])
        return means

    def snapshot(self) -> state.Packed:
        return {"owed": self._whole_sum.errors(), "projections": self.projections.snapshot()}

    def restore(self, saved: state.Packed) -> None:
        self._whole_sum.take_errors(saved["owed"])
        self.projections.restore(saved["projections"])
