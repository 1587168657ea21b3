"""Mixing with all: each exchange gives every agent the mean of all the agents' parameters.

With x̄ for that mean, and T for the sum of the lrs since the last exchange::

    μ_i ← μ_i − c r (x_i − x̄) / T       r is the force per unit of move / lr
    x_i ← x̄

Every agent uses the same c, r and T, so the multipliers go on adding up to 0. means.py does the
arithmetic, and keeps that true in spite of rounding.
"""

import math

import numpy as np
import torch

from fedcons.network.model_sum.pipeline import ModelSum
from fedcons.network.model_sum.routes import Routes
from fedcons.network.purposes import Purpose
from fedcons.optim import state
from fedcons.optim.loop.codecs import masked
from fedcons.optim.loop.codecs.base import CODECS, SmallFloats
from fedcons.optim.loop.gradients import CorrectedGradients
from fedcons.optim.loop.local_step import LocalStep
from fedcons.optim.loop.mixing import spans
from fedcons.optim.loop.mixing.base import LoopStatus, Mixing
from fedcons.optim.loop.mixing.buffers import CommonBuffers
from fedcons.optim.loop.mixing.lending import Lender
from fedcons.optim.loop.mixing.means import ExactMean, Exchange, RoundedMean, SpanMean
from fedcons.optim.loop.mixing.summary import StepFigures, Summary, SummaryPiece
from fedcons.optim.loop.mixing.words import views_like, words_for
from fedcons.optim.loop.multipliers import Multipliers
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.numerics.verdict import ratio
from fedcons.optim.replica import sharing
from fedcons.optim.replica.agreement import Replica

#: Hops overlap only with several spans for each agent. To that end, spans may be as short as this.
_SHORT_SPAN = 2**16
#: A sum may take this much memory even for a small model, and so send all of it in one wave.
_SMALL_MEMORY = 2**24
#: Under masks this stands for an infinite residual, which would cost a much longer sum.
_HUGE_RESIDUAL = 1e15


class AllMixing(Mixing):
    """Takes the mean of the agents' parameters, and moves the multipliers.

    All of that happens in `send`, so the step that calls it ends with the same bits at every agent.
    `receive` only hands over the news. The sum's messages and the local steps' forces are never
    needed at the same time, and take turns in one memory.
    """

    needs_saved_weights = True  # since its state has the last mean

    def __init__(self, replica: Replica, settings: LoopSettings, local_step: LocalStep) -> None:
        self._replica = replica
        self._network = network = replica.network
        self._settings = settings
        self._local_step = local_step
        self._tensors = tensors = local_step.tensors
        self._stiffness = np.zeros(len(tensors))
        self._news: LoopStatus | None = None

        routes = Routes(network.graph)
        memory_words, longest_span = _sizes(tensors, routes, network.size)
        self._exchange, self._means = self._cut_model(longest_span)
        self._sum = ModelSum(network, routes, self._means, memory_words)

        self._lender = Lender(self._exchange)
        self._buffers = CommonBuffers(network, replica.model.module) if replica.model else None
        self.multipliers = Multipliers(tensors)
        self._corrections = []
        if settings.multipliers:
            self._corrections = [self.multipliers.allocate(index) for index in range(len(tensors))]
        spare = views_like(tensors, self._sum.memory)
        self.gradients = CorrectedGradients(tensors, self.multipliers, spare)

    def _cut_model(self, longest: int) -> tuple[Exchange, list[SpanMean]]:
        """Cut the model into spans of at most so many values, and choose each one's arithmetic."""
        compress, agents = self._settings.compress, self._network.size
        is_masked = self._network.hides_sums
        is_narrow = bool(compress) or any(tensor.element_size() < 4 for tensor in self._tensors)
        longest = min(longest, RoundedMean.longest if is_narrow or is_masked else ExactMean.longest)
        groups = self._local_step.group_indices
        pads = masked.needs_blocks(self._tensors, compress, is_masked)
        found = list(spans.cut(self._tensors, groups, agents, longest, pads))
        exchange = Exchange(agents, scratch=np.zeros((2, max(span.length for span in found))))

        means: list[SpanMean] = []
        for span in found:
            if is_masked:
                fixed_point = masked.FixedPoint(span, compress, agents)
                means.append(masked.MaskedMean(span, exchange, fixed_point, bool(compress)))
            elif compress or span.dtype.itemsize < 4:
                codec = CODECS[compress] if compress else SmallFloats(span.dtype)
                means.append(RoundedMean(span, exchange, codec, bool(compress)))
            else:
                means.append(ExactMean(span, exchange))
        for measured in means[:: SpanMean.measured_every]:
            measured.is_measured = True
        return exchange, means

    # An exchange

    @property
    def in_flight(self) -> bool:
        return self._news is not None

    def stage(self) -> bool:
        """The parameters are read during the sum, so this tells of the exchange before."""
        return self._exchange.take_was_finite()

    def send(self, own: LoopStatus, holds_multipliers: bool) -> None:
        exchange = self._exchange
        exchange.number += 1
        exchange.squared_distance = exchange.squared_length = 0.0
        header = SummaryPiece(self._summarise(own, holds_multipliers), self._set_multiplier_steps)
        with self._lender.on_cpu(self._tensors, self._corrections, self._local_step.momenta()):
            masked.run_sum(self._network, self._sum, self._means, header)
        total = header.summary
        if exchange.is_incomplete:
            self._mix_around_lost_values()
        if exchange.has_reload:
            self.multipliers.zero(everywhere=True)
            self.restart(same_everywhere=False)

        if self._buffers:
            self._buffers.take_total(total.buffers)
        total.compare_signs(self._local_step.statistics, total.busy, self._settings.local_steps)
        self._local_step.statistics.lr_sums[:] = 0
        self.gradients.used |= total.forces > 0
        self.disagreement = math.sqrt(ratio(exchange.squared_distance, exchange.squared_length))
        self._news = self._status_of_all(own, total)

    def receive(self, with_gradients: bool) -> LoopStatus | None:
        news, self._news = self._news, None
        return news

    def drop(self) -> None:
        self._news = None

    def stiffness(self) -> np.ndarray:
        return self._stiffness

    def _mix_around_lost_values(self) -> None:
        """Take the mean of the agents that still have each value, or else an earlier mean."""
        self._exchange.is_incomplete = False
        sharing.average(self._network, parameters=[], buffers=self._tensors)
        with self._lender.on_cpu(self._tensors):
            for mean in self._means:
                mean.replace_lost_values(mean.base)

    def _summarise(self, own: LoopStatus, holds_multipliers: bool) -> Summary:
        residual = own.residual
        if self._network.hides_sums and residual > _HUGE_RESIDUAL:
            residual = _HUGE_RESIDUAL
        return Summary(
            **vars(StepFigures.of(self._local_step, trust=1.0, compares_signs=own.busy)),
            busy=own.busy,
            failed=own.failed_agent is not None,
            residual=residual,
            has_stepped=own.has_stepped,
            has_reloaded=own.has_reloaded,
            holds_multipliers=holds_multipliers,
            buffers=self._buffers.outgoing() if self._buffers else np.zeros(0),
        )

    def _set_multiplier_steps(self, total: Summary) -> None:
        per_step = total.stiffness() * self._settings.local_steps
        self._stiffness = np.where(per_step > 0, per_step, self._stiffness)
        steps = total.multiplier_steps(self._settings, self._local_step.directions())
        if total.holds_multipliers or total.has_reloaded:
            steps[:] = 0
        self._exchange.multiplier_steps = steps.tolist()
        self._exchange.has_reload = bool(total.has_reloaded)

    def _status_of_all(self, own: LoopStatus, total: Summary) -> LoopStatus:
        failed_agent = None
        if total.failed:
            failed_agent = self._network.who(Purpose.CONTROL, own.failed_agent is not None)[-1]
        residual = float(total.residual) / self._network.size
        return LoopStatus(bool(total.busy), failed_agent, residual, bool(total.has_stepped))

    # Starting again

    def restart(self, same_everywhere: bool) -> None:
        """Parameters that differ first take their mean, which no step made and so μ ignores."""
        self.drop()
        if not same_everywhere:
            sharing.average(self._network, list(self._replica.trained), [])
        self._local_step.statistics.lr_sums[:] = 0
        with self._lender.on_cpu(self._tensors):
            for mean in self._means:
                mean.span.read(self._exchange.parameters, mean.base)

    def snapshot(self) -> state.Packed:
        saved = {
            "stiffness": self._stiffness,
            "exchanges": self._exchange.number,
            "was_finite": self._exchange.was_finite,
            "riding_buffers": self._buffers.riding if self._buffers else [],
            "status": self._news,
            "disagreement": self.disagreement,
        }
        return state.pack(saved) | {
            "bases": self.last_mean(),
            "errors": self._by_tensor([m.errors for m in self._means if m.errors is not None]),
        }

    def last_mean(self) -> list[torch.Tensor]:
        """Return copies of the spans' bases. Under masks, those are the common model."""
        return self._by_tensor([mean.base for mean in self._means])

    def _by_tensor(self, by_span: list[torch.Tensor]) -> list[torch.Tensor]:
        """Regroup values into the tensors' shapes, so that a state does not depend on the spans."""
        return spans.by_tensor((mean.span for mean in self._means), by_span, self._tensors)

    def restore(self, saved: state.Packed) -> None:
        bases = [base.reshape(-1) for base in saved["bases"]]
        errors = [error.reshape(-1) for error in saved["errors"]]
        for mean in self._means:
            mean.span.read(bases, mean.base)
            if mean.errors is not None:
                mean.span.read(errors, mean.errors)
        self._stiffness = state.unpack(saved["stiffness"])
        self._exchange.number = saved["exchanges"]
        self._exchange.was_finite = saved["was_finite"]
        if self._buffers:
            self._buffers.riding = list(saved["riding_buffers"])
        self._news = None if saved["status"] is None else LoopStatus(**saved["status"])
        self.disagreement = saved["disagreement"]


def _sizes(tensors: list[torch.Tensor], routes: Routes, agents: int) -> tuple[int, int]:
    """Return the words of memory for a sum, and the most values that a span should have."""
    model_words = sum(map(words_for, tensors))
    copies_held = routes.messages_held + 1  # of a span, with what it keeps for itself
    for_one_wave = 2 * copies_held * model_words  # half precision is worked on in twice its size
    memory_words = max(model_words, min(for_one_wave, _SMALL_MEMORY // 8))

    # A wave has at least a span for each agent, and a word holds two float32 values.
    fits_in_a_wave = max(1, 2 * memory_words // (copies_held * agents))
    values = sum(tensor.numel() for tensor in tensors)
    return memory_words, min(fits_in_a_wave, max(_SHORT_SPAN, values // (3 * agents)))
