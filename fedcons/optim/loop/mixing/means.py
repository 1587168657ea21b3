"""The arithmetic of mixing with all, on one span of the model at a time.

A mean is rounded, and so the agents' distances from it do not quite add up to 0. Divided by a small
lr, that error would build up in Σ μ. Each class here has its own way to count every rounding error
as some agent's.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import torch

from fedcons.network.model_sum.pipeline import Piece, PieceMessages
from fedcons.optim.loop.codecs.feedback import CodedSum
from fedcons.optim.loop.inner.momentum import Momentum
from fedcons.optim.loop.mixing.spans import Segment, Span
from fedcons.optim.replica.pieces import squared_norm

#: In a span whose length overflows, a parameter counts as lost unless it is smaller than this.
_LARGEST = 1e15
#: `ExactMean` renews its base at one in so many exchanges.
_BASE_PERIOD = 16


@dataclass
class Exchange:
    """What all the spans work on during one exchange, and what they find."""

    agents: int
    #: Two rows that all spans share, with a word for each value of the longest.
    scratch: np.ndarray
    #: It counts from 1.
    number: int = 0
    #: For each trained tensor, its values and any −μ, flat and on the CPU.
    parameters: list[torch.Tensor] = field(default_factory=list)
    corrections: list[torch.Tensor] = field(default_factory=list)
    #: The momenta that are to be corrected, in the same form, by their tensors' indices.
    momenta: dict[int, Momentum] = field(default_factory=dict)
    #: For each tensor, what −μ gains for a unit of distance from the mean.
    multiplier_steps: list[float] = field(default_factory=list)
    #: What this agent's move is multiplied by, and whether its parameters are to take the mean.
    trust: float = 1.0
    is_present: bool = True
    #: The agents that have a move.
    movers: int = 0
    #: Whether some agent's weights have jumped, by a move too long to be rounded like a step's.
    has_jump: bool = False

    #: Whether this agent has lost no parameter.
    was_finite: bool = True
    #: Whether a span was left unmixed, since some agent's parameter was lost. All agents know it.
    is_incomplete: bool = False
    #: Of the spans that are measured: this agent's distance from the mean, and the mean's length.
    squared_distance: float = 0.0
    squared_length: float = 0.0


class SpanMean(Piece):
    """A `Piece` that replaces one span of the parameters by its mean, and moves its multipliers."""

    #: The most values that suit one span.
    longest: ClassVar[int]
    #: The disagreement is measured on one in so many spans.
    measured_every = 8
    #: Whether the disagreement is measured on this span.
    is_measured = False

    def __init__(self, span: Span, exchange: Exchange, base_dtype: torch.dtype) -> None:
        self.span = span
        self._exchange = exchange
        #: An earlier mean, to which a parameter that is not finite can go back.
        self.base = torch.zeros(span.length, dtype=base_dtype, device="cpu")
        #: The type of the arithmetic.
        self._dtype = torch.promote_types(span.dtype, torch.float32)
        self._scratch = [self._view(row) for row in exchange.scratch]

    def _view(self, words: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(words).view(self._dtype)[: self.span.length]

    def _values(self, segment: Segment) -> torch.Tensor:
        return self._exchange.parameters[segment.index][segment.in_tensor]

    def replace_lost_values(self, replacements: torch.Tensor) -> None:
        """Give the parameters that are not finite, or nearly so, these values of the span."""
        for segment in self.span.segments:
            values = self._values(segment)
            is_sound = values.to(self._dtype).abs() < _LARGEST
            if not is_sound.all():
                self._exchange.was_finite = False
                values.copy_(values.where(is_sound, replacements[segment.in_span]))

    def _move_multipliers(self, distance: torch.Tensor, factor: int) -> None:
        for segment in self.span.segments:
            if step := self._exchange.multiplier_steps[segment.index]:
                correction = self._exchange.corrections[segment.index][segment.in_tensor]
                correction.add_(distance[segment.in_span], alpha=step * factor)

    def _measure(self, distance: torch.Tensor, mean: torch.Tensor) -> None:
        if self.is_measured:
            self._exchange.squared_distance += squared_norm(distance)
            self._exchange.squared_length += squared_norm(mean)

    def _momenta(self) -> Iterator[tuple[Segment, Momentum]]:
        """List the segments whose momentum is corrected, which are those whose multipliers move."""
        for segment in self.span.segments:
            momentum = self._exchange.momenta.get(segment.index)
            if momentum and self._exchange.multiplier_steps[segment.index]:
                yield segment, momentum


class ExactMean(SpanMean):
    """For float32 or float64 parameters that are sent as they are, and mixed as their totals come.

    Each agent passes up the mean of its branch of the tree. The branch's distance from the whole
    mean is then known, to the same bits, at both ends of that link. One end adds it to its
    multipliers and the other subtracts it, which leaves each with its own distance.
    """

    longest = 2**19  # shorter messages cost gloo more than an all-reduce

    def __init__(self, span: Span, exchange: Exchange) -> None:
        # The base serves only for a value that every agent has lost, so it may be rough and old.
        super().__init__(span, exchange, base_dtype=torch.bfloat16)
        self.words = math.ceil(span.length * span.dtype.itemsize / 8)

    def add(self, messages: PieceMessages) -> None:
        mean, sizes = self._view(messages.own_sum), messages.place.branch_sizes
        branches = [self._view(words) for words in messages.partial_sums]
        for segment in self.span.segments:
            values, out = self._values(segment), mean[segment.in_span]
            agents = 1
            for branch, more in zip(branches, sizes, strict=True):
                agents += more
                # Unlike a sum and a division, this leaves equal values as they are.
                values = torch.lerp(values, branch[segment.in_span], more / agents, out=out)
            if not branches:
                out.copy_(values)
        if messages.place.parent is None and not math.isfinite(squared_norm(mean)):
            mean[0] = math.nan  # which spares every other agent the search

    def take_total(self, messages: PieceMessages) -> None:
        mean, place = self._view(messages.total), messages.place
        if math.isnan(mean[0]):
            self.replace_lost_values(torch.full_like(mean, math.nan))
            self._exchange.is_incomplete = True
            return
        if self._exchange.number % _BASE_PERIOD == 0 or self._exchange.has_jump:
            self.base.copy_(mean)

        if self.is_measured or self._exchange.momenta:
            self._use_own_distance(mean)
        self.span.write(mean, self._exchange.parameters)

        if place.parent is not None:
            distance = self._view(messages.own_sum).sub_(mean)
            self._move_multipliers(distance, factor=1 + sum(place.branch_sizes))
        for words, agents in zip(messages.partial_sums, place.branch_sizes, strict=True):
            self._move_multipliers(self._view(words).sub_(mean), factor=-agents)

    def _use_own_distance(self, mean: torch.Tensor) -> None:
        distance, scratch = self._scratch
        for segment in self.span.segments:
            torch.sub(self._values(segment), mean[segment.in_span], out=distance[segment.in_span])
        self._measure(distance, mean)
        for segment, momentum in self._momenta():
            part = segment.in_span
            momentum.remove_drift(segment.in_tensor, distance[part], scratch[part])


class RoundedMean(SpanMean):
    """For messages that go through a codec. The base is the last mean, and agents sum their moves.

    An agent's distance from the mean is reckoned from what it has put into the sum, after rounding.
    """

    longest = 2**17  # so that the many passes over a span stay in the processor's cache

    def __init__(self, span: Span, exchange: Exchange, coded_sum: CodedSum) -> None:
        super().__init__(span, exchange, base_dtype=span.dtype)
        self.coded_sum = coded_sum
        self.words = coded_sum.words
        self.kept_words = math.ceil(span.length * self._dtype.itemsize / 8)

    def term(self) -> torch.Tensor:
        """Return this agent's move and what it still owes from rounding, in scratch memory."""
        term, spare = self._scratch
        self._write_move(term)
        if not math.isfinite(squared_norm(term)):
            self.replace_lost_values(self.base)
            self._write_move(term)
        self.coded_sum.add_errors(term, spare)
        return term

    def _write_move(self, move: torch.Tensor) -> None:
        trust = self._exchange.trust
        if self.span.has_padding or not trust:
            move.zero_()
        if trust:
            self.span.read(self._exchange.parameters, move)
            move.sub_(self.base)
        if 0 < trust < 1:
            move.mul_(trust)

    def add(self, messages: PieceMessages) -> None:
        put_in, (_, spare) = self._view(messages.kept), self._scratch
        self.coded_sum.add(self.term(), messages, put_in, spare)

    def take_total(self, messages: PieceMessages) -> None:
        exchange = self._exchange
        if exchange.has_jump:  # `take_exact_mean` follows
            return
        move = self.mean_move(messages.total, exchange.agents, exchange.movers)
        distance = self._view(messages.kept)
        if exchange.trust:
            distance.sub_(move)
        self._move_multipliers(distance, factor=1)
        self.base.add_(move)
        if not exchange.is_present:
            return
        self.span.write(self.base, exchange.parameters)
        self._measure(distance, self.base)
        _, scratch = self._scratch
        for segment, momentum in self._momenta():
            part = segment.in_span
            momentum.follow_mean(
                segment.in_tensor, distance[part], move[part], self.base[part], scratch[part]
            )

    def mean_move(self, total: np.ndarray, agents: int, movers: int) -> torch.Tensor:
        """Return the mean of the agents that have moved, in scratch memory."""
        move, _ = self._scratch
        self.coded_sum.decode_mean(total, agents, move)
        return move if movers == agents else move.mul_(agents / movers if movers else 0)

    def take_exact_mean(self, mean: torch.Tensor) -> None:
        """Go on from a mean that was not rounded, and so has left no error to make up."""
        self.base.copy_(mean)
        self.coded_sum.drop_errors()
        if self._exchange.is_present:
            self.span.write(self.base, self._exchange.parameters)
