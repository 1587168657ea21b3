"""Mixing with all: each exchange gives every agent the mean of all the agents' parameters.

With x̄ for that mean, and T for the sum of the lrs since the last exchange::

    μ_i ← μ_i − c r (x_i − x̄) / T       r is the force per unit of move / lr
    x_i ← x̄

Every agent uses the same c, r and T, so the multipliers go on adding up to 0. means.py does the
arithmetic, and keeps that true in spite of rounding.
"""

import numpy as np

from fedcons.network.exchange import Network
from fedcons.optim import state
from fedcons.optim.loop.gradients import CorrectedGradients
from fedcons.optim.loop.mixing.base import Part, SumMixing
from fedcons.optim.loop.mixing.buffers import CommonBuffers
from fedcons.optim.loop.mixing.common_model import CommonModel, GroupForm
from fedcons.optim.loop.mixing.headed_sum import HeaderPiece
from fedcons.optim.loop.mixing.summary import Summary, sketch
from fedcons.optim.loop.mixing.words import views_like
from fedcons.optim.replica import sharing

#: The range of c. Slower multipliers lag behind the gradients of skewed shards.
_SLOWEST_RATE, _FASTEST_RATE = 0.25, 0.4


class AllMixing(SumMixing):
    """Takes the mean of the agents' parameters, and moves the multipliers.

    The step that sends an exchange also commits it, and so ends with the same bits at every agent.
    `receive` only hands over the news.
    """

    common: CommonModel

    def _set_up(self, form: GroupForm) -> None:
        tensors = self._tensors
        # More local steps make an exchange's evidence better, and c higher.
        self._rate = min(max(0.1 * self._settings.local_steps**0.8, _SLOWEST_RATE), _FASTEST_RATE)
        self._stiffness = np.zeros(len(tensors))
        corrections = []
        if self._method.has_multipliers:
            corrections = [self.multipliers.allocate(index) for index in range(len(tensors))]
        self.common = CommonModel(self._local_step, corrections, self._settings.compress, form)
        self.buffers = CommonBuffers(self._replica, keeps_means=form.fixed_network is None)
        spare = None
        if form.fixed_network is not None:
            self.use_network(form.fixed_network)
            # No sum runs during a local step, so its messages and the forces share one memory.
            spare = views_like(tensors, self.common.memory)
        statistics = self._local_step.statistics
        self._uses, self._clipping = statistics.uses, statistics.clipping
        self.gradients = CorrectedGradients(
            tensors, self.multipliers, self._uses, self._clipping, spare
        )

    def use_network(self, network: Network) -> None:
        self._network = network
        self.common.use_network(network)
        self.buffers.use_network(network)

    # An exchange

    def stage(self) -> bool:
        """The parameters are read during the sum, so this tells of the exchange before."""
        return self.common.take_was_finite()

    def send(self, part: Part) -> None:
        header = HeaderPiece(self._summarise(part), self._plan)
        self.common.add_up(header, part.trust, part.is_present)
        self._total = total = header.figures
        self.group_totals = total.group_words
        self.is_jump_refused = is_refused = part.has_jumped and total.refusals > 0
        if total.jumps:
            lags_behind_jump = part.is_behind and not (part.has_jumped or total.refusals)
            self.common.add_up_exactly(part.trust > 0 and not (is_refused or lags_behind_jump))
        self.buffers.add_up(total.buffers, int(total.movers), has_moved=part.trust > 0)
        self._status = self._status_of_all(
            part.status, total.busy, total.failed, total.residual, total.has_stepped
        )

    def commit(self, part: Part) -> None:
        total, statistics = self._total, self._local_step.statistics
        self.common.commit()
        self.buffers.commit(part.is_present)
        if total.has_reloaded:
            self.multipliers.zero(everywhere=True)
        if part.trust:
            self.disagreement = self.common.disagreement
        self._clipping.is_found |= bool(total.clips)
        self._uses.count(total.steps_that_count())
        if part.is_present:
            total.compare_signs(statistics, total.busy, self._settings.local_steps)
            statistics.lr_sums[:] = 0
            self._uses.settle(self._settings.local_steps)
            self._news = self._status

    def stiffness(self) -> np.ndarray:
        return self._stiffness

    def _summarise(self, part: Part) -> Summary:
        own, has_moved = part.status, part.trust > 0
        statistics = self._local_step.statistics
        # The sketch is a small part of a message, even for a small model in 4 bits.
        size = min(max(self._local_step.values // 256, 16), 256)
        signs, lr_sums = sketch(statistics.signs * own.busy, size), part.trust * statistics.lr_sums
        uses = np.maximum(self._uses.ahead, 0) * (lr_sums > 0)
        return Summary(
            forces=statistics.forces * (lr_sums > 0),
            moves=statistics.moves * lr_sums**2,
            uses=uses,
            squared_uses=uses**2,
            signs=signs,
            squared_signs=signs @ signs,
            busy=own.busy,
            failed=own.failed_agent is not None,
            residual=self._residual_to_send(own),
            has_stepped=own.has_stepped,
            has_reloaded=own.has_reloaded,
            holds_multipliers=part.holds_multipliers,
            clips=self._clipping.news and bool(lr_sums.any()),
            movers=has_moved,
            jumps=has_moved and part.has_jumped,
            refusals=part.refuses_jumps,
            buffers=self.buffers.outgoing(has_moved, is_training=own.busy or own.has_stepped),
            group_words=part.group_words,
        )

    def _plan(self, total: Summary) -> None:
        """Say what the model's totals are to do. The header's total comes before any of them."""
        per_step = total.stiffness() * self._settings.local_steps
        self._stiffness = np.where(per_step > 0, per_step, self._stiffness)
        steps = self._method.multiplier_steps(self._rate, total.stiffness())
        if total.holds_multipliers or total.jumps or total.has_reloaded:
            steps[:] = 0
        self.common.plan(steps * self._local_step.directions(), int(total.movers), total.jumps > 0)

    # Starting again

    def restart(self, same_everywhere: bool) -> None:
        """Parameters that differ first take their mean, which no step made and so μ ignores."""
        self.drop()
        if not same_everywhere:
            sharing.average(self._network, list(self._replica.trained), [])
        self._local_step.statistics.lr_sums[:] = 0
        self.common.take_own_parameters()

    def snapshot(self) -> state.Packed:
        saved = {"stiffness": self._stiffness, "riding_buffers": self.buffers.riding}
        return super().snapshot() | state.pack(saved) | self.common.snapshot()

    def restore(self, saved: state.Packed) -> None:
        super().restore(saved)
        self.common.restore(saved)
        self._stiffness = state.unpack(saved["stiffness"])
        self.buffers.riding = list(saved["riding_buffers"])
