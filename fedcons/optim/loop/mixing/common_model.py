"""The model that all agents last had in common, and the sum that moves it to their new mean."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.model_sum.held import HeldPiece
from fedcons.network.model_sum.pipeline import ModelSum
from fedcons.network.model_sum.routes import Routes
from fedcons.optim.loop.codecs import CODECS
from fedcons.optim.loop.codecs.masked import MaskedSum, coded_sum_for, is_one_piece
from fedcons.optim.loop.inner.momentum import Momentum
from fedcons.optim.loop.local_step import LocalStep
from fedcons.optim.loop.mixing import spans
from fedcons.optim.loop.mixing.headed_sum import HeaderPiece, run_sum
from fedcons.optim.loop.mixing.means import ExactMean, Exchange, RoundedMean, SpanMean
from fedcons.optim.loop.mixing.staging import Staging
from fedcons.optim.loop.mixing.words import words_for
from fedcons.optim.numerics.verdict import ratio
from fedcons.optim.replica import sharing
from fedcons.optim.state import Packed

#: Hops overlap only with several spans for each agent. To that end, spans may be as short as this.
_SHORT_SPAN = 2**16
#: A model of at most so many values is held in one span, since more would cost more than they save.
_SMALL_MODEL = 2**16
#: A sum may take so many words of memory even for a small model, and so send it in one wave.
_WAVE_WORDS = 2**21


@dataclass(frozen=True)
class GroupForm:
    """All that a way of mixing knows of the group."""

    rank: int
    #: The number of agents, present or not.
    size: int
    is_masked: bool
    #: The network, if the members never change. Without one, any exchange may be given up.
    fixed_network: Network | None


class CommonModel:
    """Takes the mean of the trained tensors, a span at a time, on the CPU.

    In a group whose members never change, each span is mixed in place as soon as its total comes.
    Otherwise the totals are held until `commit`, so that an exchange counts in full or not at all.
    """

    def __init__(
        self,
        local_step: LocalStep,
        corrections: Sequence[torch.Tensor],
        compress: str | None,
        form: GroupForm,
    ) -> None:
        """`corrections` has −μ for each trained tensor, or is empty."""
        self._local_step = local_step
        self._tensors = local_step.tensors
        self._corrections = corrections
        self._staging, self._read_only_staging = Staging(), Staging()
        found = self._cut(compress, form)
        self._exchange = Exchange(form.size, np.zeros((2, max(span.length for span in found))))
        self._means = [self._mean_for(span, compress, form) for span in found]
        for measured in self._means[:: SpanMean.measured_every]:
            measured.is_measured = True
        self._rounded = [mean for mean in self._means if isinstance(mean, RoundedMean)]
        self._held = [] if form.fixed_network else [HeldPiece(mean) for mean in self._means]
        #: The spans' unrounded means, from `add_up_exactly` until `commit`.
        self._exact_means: dict[RoundedMean, torch.Tensor] = {}

    def _cut(self, compress: str | None, form: GroupForm) -> list[spans.Span]:
        tensors, values = self._tensors, self._local_step.values
        is_narrow = any(tensor.element_size() < 4 for tensor in tensors)
        longest, agents = RoundedMean.longest, form.size
        if form.fixed_network:
            if not (compress or is_narrow or form.is_masked):
                longest = ExactMean.longest
            routes = Routes(form.fixed_network.graph)
            # A wave has at least a span for each agent, and a word holds two float32 values.
            fits_in_a_wave = (
                2 * self._memory_in_place(routes) // (routes.messages_held + 1) // agents
            )
            longest = min(longest, max(1, fits_in_a_wave), max(_SHORT_SPAN, values // (3 * agents)))
            if form.is_masked and is_one_piece(values):
                agents = 1
        elif values <= _SMALL_MODEL:
            agents = 1
        has_blocks = bool(compress) or (form.is_masked and is_narrow)
        groups = self._local_step.group_indices if has_blocks else [0] * len(tensors)
        return list(spans.cut(tensors, groups, agents, longest, pads=has_blocks or form.is_masked))

    def _mean_for(self, span: spans.Span, compress: str | None, form: GroupForm) -> SpanMean:
        if form.fixed_network and not (compress or form.is_masked or span.dtype.itemsize < 4):
            return ExactMean(span, self._exchange)
        codec = CODECS[compress] if compress else None
        sites = form.size if form.is_masked else None
        coded_sum = coded_sum_for(codec, span.dtype, span.length, bool(compress), sites)
        return RoundedMean(span, self._exchange, coded_sum)

    def _memory_in_place(self, routes: Routes) -> int:
        """Return the words for a sum's messages, which are at least as many as the model's."""
        model_words = sum(map(words_for, self._tensors))
        # Half precision is worked on in twice its size, and a span keeps one copy for itself.
        for_one_wave = 2 * (routes.messages_held + 1) * model_words
        return max(model_words, min(for_one_wave, _WAVE_WORDS))

    def use_network(self, network: Network) -> None:
        self._network, self._exchange.agents = network, network.size
        vars(self).pop("_sum", None)  # which frees its memory first
        routes = Routes(network.graph)
        if self._held:
            for_one_wave = routes.messages_held * sum(mean.words for mean in self._means)
            self._sum = ModelSum(network, routes, self._held, min(for_one_wave, _WAVE_WORDS))
        else:
            self._sum = ModelSum(network, routes, self._means, self._memory_in_place(routes))
        for mean in self._rounded:  # a sum that was given up has spoilt them
            mean.coded_sum.drop_errors()

    @property
    def memory(self) -> np.ndarray:
        """That of the sum's messages, which is free between exchanges."""
        return self._sum.memory

    # An exchange

    def add_up(self, header: HeaderPiece[Any], trust: float, is_present: bool) -> None:
        """Sum the header and the moves. When the header's total comes, it must call `plan`."""
        exchange = self._exchange
        exchange.number += 1
        exchange.trust, exchange.is_present = trust, is_present
        exchange.squared_distance = exchange.squared_length = 0.0
        self._exact_means = {}
        masked_terms = {
            m.coded_sum: m.term for m in self._rounded if isinstance(m.coded_sum, MaskedSum)
        }
        with self._lent_for_reading() if self._held else self._lent_for_mixing():
            run_sum(self._network, self._sum, header, masked_terms)
        if exchange.is_incomplete:
            self._mix_around_lost_values()

    def plan(self, multiplier_steps: np.ndarray, movers: int, has_jump: bool) -> None:
        """After a jump, the rounded totals are not used, and `add_up_exactly` must follow."""
        self._exchange.multiplier_steps = multiplier_steps.tolist()
        self._exchange.movers, self._exchange.has_jump = movers, has_jump

    def _mix_around_lost_values(self) -> None:
        """Take the mean of the agents that still have each value, or else an earlier mean."""
        self._exchange.is_incomplete = False
        sharing.average(self._network, parameters=[], buffers=self._tensors)
        with self._lent(self._tensors):
            for mean in self._means:
                mean.replace_lost_values(mean.base)

    def add_up_exactly(self, counts: bool) -> None:
        """Take the rounded spans' means again, unrounded, over the agents that pass `counts`."""
        with self._lent_for_reading():
            for mean in self._rounded:
                values = self._exact_means[mean] = mean.base.clone()
                if counts:
                    mean.span.read(self._exchange.parameters, values)
        sharing.take_means(self._network, list(self._exact_means.values()), counts)

    def commit(self) -> None:
        if self._held or self._exact_means:
            with self._lent_for_mixing():
                for piece in self._held:
                    piece.commit()
                while self._exact_means:
                    mean, values = self._exact_means.popitem()
                    mean.take_exact_mean(values)

    @property
    def disagreement(self) -> float:
        return math.sqrt(ratio(self._exchange.squared_distance, self._exchange.squared_length))

    def take_was_finite(self) -> bool:
        """Say whether no parameter has had to be put back since the last call."""
        was_finite, self._exchange.was_finite = self._exchange.was_finite, True
        return was_finite

    # Lending the spans the tensors that they work on

    def _lent_for_reading(self) -> contextlib.AbstractContextManager[None]:
        return self._lent(self._tensors if self._exchange.trust else [])

    def _lent_for_mixing(self) -> contextlib.AbstractContextManager[None]:
        # An absent agent's multipliers move only by what it has rounded off the others' sums. Its
        # loop may be reading them, and either value will do for that.
        tensors = self._tensors if self._exchange.is_present else []
        momenta = self._local_step.momenta() if self._exchange.trust and self._corrections else {}
        return self._lent(tensors, self._corrections, momenta)

    @contextlib.contextmanager
    def _lent(
        self,
        parameters: Sequence[torch.Tensor],
        corrections: Sequence[torch.Tensor] = (),
        momenta: Mapping[int, Momentum] | None = None,
    ) -> Iterator[None]:
        """Put the tensors into the `Exchange`, flat and on the CPU, and take their changes back."""
        momenta = momenta or {}
        tensors = [*parameters, *corrections, *(m.values for m in momenta.values())]
        stand_ins = self._staging.download(tensors)
        flat = [tensor.contiguous().view(-1) for tensor in stand_ins]
        all_squares = self._read_only_staging.download([m.squares for m in momenta.values()])

        exchange, lent = self._exchange, iter(flat)
        exchange.parameters = [next(lent) for _ in parameters]
        exchange.corrections = [next(lent) for _ in corrections]
        for (index, momentum), squares in zip(momenta.items(), all_squares, strict=True):
            exchange.momenta[index] = replace(momentum, values=next(lent), squares=squares.ravel())
        try:
            yield
        finally:
            exchange.parameters, exchange.corrections, exchange.momenta = [], [], {}

        for tensor, values in zip(stand_ins, flat, strict=True):
            if not tensor.is_contiguous():
                tensor.copy_(values.view(tensor.shape))
        self._staging.upload(tensors)

    # Between exchanges

    def take_own_parameters(self) -> None:
        with self._lent(self._tensors):
            for mean in self._means:
                mean.span.read(self._exchange.parameters, mean.base)

    def values(self) -> list[torch.Tensor]:
        """Return each span's base. Unless its span is an `ExactMean`'s, that is the last mean."""
        return [mean.base for mean in self._means]

    def last_mean(self) -> list[torch.Tensor]:
        """Return a copy of `values`, in the shapes of the trained tensors."""
        return self._by_tensor(self.values())

    def _by_tensor(self, by_span: list[torch.Tensor]) -> list[torch.Tensor]:
        return spans.by_tensor((mean.span for mean in self._means), by_span, self._tensors)

    def take_values(self, values: Sequence[torch.Tensor]) -> None:
        """Take another agent's `values`, and give them to the parameters too."""
        with self._lent(self._tensors):
            for mean, base in zip(self._means, values, strict=True):
                mean.span.write(mean.base.copy_(base), self._exchange.parameters)

    def last_move(self, index: int, most_bytes: float) -> Packed | None:
        """Describe the last held total of one of `values`, if that takes so few bytes."""
        exchange, total = self._exchange, self._held[index].total
        if exchange.has_jump or total.nbytes > most_bytes:
            return None
        units = self._rounded[index].coded_sum.agreed_units.clone()
        return {
            "total": total.copy(),
            "units": units,
            "movers": exchange.movers,
            "of": exchange.agents,
        }

    def repeat_move(self, index: int, move: Packed, values: torch.Tensor) -> None:
        """Move a copy of another agent's base to the very bits that its commit gave."""
        mean = self._rounded[index]
        mean.coded_sum.agreed_units.copy_(move["units"])
        values.add_(mean.mean_move(move["total"], move["of"], move["movers"]))

    def snapshot(self) -> Packed:
        """The values are regrouped by tensor, so that a state does not depend on the spans."""
        errors = [m.coded_sum.errors for m in self._rounded if m.coded_sum.errors is not None]
        saved = {"exchanges": self._exchange.number, "was_finite": self._exchange.was_finite}
        return saved | {"bases": self.last_mean(), "errors": self._by_tensor(errors)}

    def restore(self, saved: Packed) -> None:
        bases = [base.reshape(-1) for base in saved["bases"]]
        errors = [error.reshape(-1) for error in saved["errors"]]
        for mean in self._means:
            mean.span.read(bases, mean.base)
        for rounded in self._rounded:
            if rounded.coded_sum.errors is not None:
                rounded.span.read(errors, rounded.coded_sum.errors)
        self._exchange.number, self._exchange.was_finite = saved["exchanges"], saved["was_finite"]
