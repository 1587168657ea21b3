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
    Factors,
    LowRank,
    Projections,
    is_worth_projecting,
)
from fedcons.optim.loop.mixing.common_model import GroupForm
from fedcons.optim.loop.mixing.gradients.terms import TermSum, Total
from fedcons.optim.loop.mixing.headed_sum import HeaderPiece, run_sum
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.replica.pieces import squared_norm, squared_norms

#: A sum that fits in so many bytes goes in one wave, and so in the fewest hops.
_ONE_WAVE = 2**24
#: A larger one may take this share of the gradients' bytes, or else so many.
_WAVE_SHARE, _SMALLEST_WAVE = 1 / 4, 2**22
#: The most values in a span. Longer ones would keep the hops from overlapping.
_LONGEST_SPAN = 2**19


@dataclass(frozen=True)
class Mean:
    """The agents' mean gradient, in the small form in which it came."""

    agents: int
    scale: float
    #: Of the tensors that go whole. None if they have been decoded already.
    totals: list[Total] | None
    #: Of those that are projected.
    factors: list[Factors]
    #: The same as they came, unless the group is fixed.
    projected_totals: list[Total] | None

    def packed(self, with_bases: bool) -> state.Packed:
        """Describe it for another agent. The mean before gives that one the bases."""
        return {
            "agents": self.agents,
            "scale": self.scale,
            "totals": [(total.words, total.units) for total in self.totals or ()],
            "projected": [(total.words, total.units) for total in self.projected_totals or ()],
            "side": self.factors[0].side if self.factors else 0,
            "bases": [each.basis for each in self.factors] if with_bases else None,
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
        self._wave_bytes = max(_SMALLEST_WAVE, _WAVE_SHARE * size)
        self._held_messages = (
            Routes(form.fixed_network.graph).messages_held if form.fixed_network else 3
        )
        if self._held_messages * size <= _ONE_WAVE:
            self._wave_bytes = _ONE_WAVE
        widest = max(tensor.element_size() for tensor in tensors) if codec is None else 1
        # A wave has at least a span for each agent.
        fits = int(self._wave_bytes / self._held_messages / form.size / widest)
        longest = min(max(fits, 1), _LONGEST_SPAN)

        self._whole_sum = TermSum([tensors[k] for k in self._whole], codec, form, longest)
        self._projections = Projections([tensors[k] for k in self._projected], settings.rank)
        #: The projections have other shapes on each side.
        self._projected_sums = [
            TermSum(self._projections.forms(side), codec, form, longest, gives_shares=True)
            for side in range(2 if self._projected else 1)
        ]
        #: The bytes of one exchange's totals, and about those of a `Mean` that holds them.
        words = [sum(p.words for p in s.pieces) for s in (self._whole_sum, *self._projected_sums)]
        self.total_bytes = 8 * (words[0] + max(words[1:]))
        self.held_bytes = self.total_bytes + 32 * sum(words[1:])

    def use_network(self, network: Network) -> None:
        """What the agents owe cancels only among all of them, so it is dropped."""
        self._network, routes = network, Routes(network.graph)
        self._sums: list[ModelSum] = []  # which frees their memory first
        for projected_sum in self._projected_sums:
            pieces = [*self._whole_sum.pieces, *projected_sum.pieces]
            for_one_wave = routes.messages_held * sum(piece.words for piece in pieces)
            memory = min(for_one_wave, int(self._wave_bytes) // 8)
            self._sums.append(ModelSum(network, routes, pieces, memory))
        self.drop_errors()
        self._projections.start_again()

    def drop_errors(self) -> None:
        self._whole_sum.drop_errors()
        self._projections.drop_errors()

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

    def add_up(self, header: HeaderPiece[Any], factor: float, holds: bool) -> None:
        """Sum the header, and the staged gradients times `factor`.

        When the header's total comes, it must call `plan`. `holds` keeps the totals from
        overwriting the last mean.
        """
        network, side = self._network, self._projections.side
        whole, projected = self._whole_sum, self._projected_sums[side]
        whole.exchange.sources = self._sources if factor else None
        whole.exchange.factor, whole.exchange.held = factor, {} if holds else None
        if factor:
            self._projections.add(self._matrices, factor)
        projected.exchange.sources = projected.terms.gather(self._projections.project())
        projected.exchange.held = {} if self._is_elastic else None
        whole.exchange.agents = projected.exchange.agents = network.size
        terms = whole.masked_terms() | projected.masked_terms()
        run_sum(network, self._sums[side], header, terms)

    def plan(self, scale: float) -> None:
        """Say what the mean is to be multiplied by."""
        self._whole_sum.exchange.scale = scale

    def commit(self, is_used: np.ndarray) -> Mean:
        """`is_used` flags the tensors that the agents will step on."""
        whole, projected = self._whole_sum, self._projected_sums[self._projections.side]
        whole.exchange.sources = projected.exchange.sources = None
        if (projected_totals := projected.take_held()) is not None:
            projected.decode(projected_totals, self._network.size, scale=1.0)
        projected.terms.upload()
        projected.means.upload()
        factors = self._projections.commit(
            projected.terms.views,
            projected.means.views,
            projected.means.cpu_views,
            is_used[self._projected],
        )
        size, scale = self._network.size, whole.exchange.scale
        return Mean(size, scale, whole.take_held(), factors, projected_totals)

    def unpacked(self, packed: state.Packed, before: Mean | None) -> Mean:
        """Undo `Mean.packed`. No sum may be under way."""
        agents, projected = packed["agents"], self._projected_sums[packed["side"]]
        projected.decode([Total(*total) for total in packed["projected"]], agents, scale=1.0)
        projected.means.upload()
        bases = packed["bases"]
        if bases is None:
            bases = [each.next_basis(packed["side"]) for each in (before.factors if before else ())]
        factors = [
            Factors(packed["side"], basis.to(mean), mean.clone())
            for basis, mean in zip(bases, projected.means.views, strict=True)
        ]
        totals = [Total(*total) for total in packed["totals"]]
        return Mean(agents, packed["scale"], totals, factors, None)

    def expand(self, mean: Mean) -> list[torch.Tensor]:
        """Return the mean of each gradient, in memory that the next exchange may overwrite."""
        if mean.totals is not None:
            self._whole_sum.decode(mean.totals, mean.agents, mean.scale)
        self._whole_sum.means.upload()
        means = self._whole_sum.means.views
        if self._projected:
            matrices = self._projections.expand(mean.factors, mean.scale)
            by_index = dict(zip(self._whole + self._projected, means + matrices, strict=True))
            means = [by_index[index] for index in range(len(self._tensors))]
        if self._strided:  # a fused optimizer needs a gradient in its parameter's layout
            means = list(means)
            for index in self._strided:
                means[index] = torch.empty_like(self._tensors[index]).copy_(means[index])
        return means

    def snapshot(self) -> state.Packed:
        return {"owed": self._whole_sum.errors(), "projections": self._projections.snapshot()}

    def restore(self, saved: state.Packed) -> None:
        self._whole_sum.take_errors(saved["owed"])
        self._projections.restore(saved["projections"])
