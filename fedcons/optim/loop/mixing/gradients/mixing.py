"""Mixing the gradients: each exchange gives every agent their mean, and all step along that.

All agents hold the same weights and optimizer state, which are never sent while they stay the same.
An agent that misses an exchange keeps its mean, and steps along it later.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim import state
from fedcons.optim.loop import local
from fedcons.optim.loop.mixing.base import Part, SumMixing
from fedcons.optim.loop.mixing.buffers import CommonBuffers
from fedcons.optim.loop.mixing.common_model import GroupForm
from fedcons.optim.loop.mixing.gradients import options
from fedcons.optim.loop.mixing.gradients.alignment import Alignment
from fedcons.optim.loop.mixing.gradients.drift import MOST_TENSORS
from fedcons.optim.loop.mixing.gradients.figures import Figures, mean_vote, vote
from fedcons.optim.loop.mixing.gradients.records import MeanGradients, MeanStep, Offer
from fedcons.optim.loop.mixing.gradients.summing import GradientSum, Mean
from fedcons.optim.loop.mixing.headed_sum import HeaderPiece
from fedcons.optim.replica.agreement import PrivateGradient

#: An agent holds as many missed means as fit in so many bytes, within these limits.
_BACKLOG_BYTES, _SHORTEST_BACKLOG, _LONGEST_BACKLOG = 2**30, 4, 1024
#: A lagging agent's scheduler is behind, so its options count only if no other agent is stepping.
_LAGGARDS_SAY = 2.0**-30


@dataclass(frozen=True)
class _Weights:
    """An agent that has taken every step holds the common model itself."""

    tensors: list[torch.Tensor]

    def values(self) -> list[torch.Tensor]:
        return [tensor.detach() for tensor in self.tensors]

    def take_values(self, values: Sequence[torch.Tensor]) -> None:
        for own, theirs in zip(self.values(), values, strict=True):
            own.copy_(theirs)


class GradientMixing(SumMixing):
    """Sums the gradients. The agent `offer`s its own, and then takes the steps in `backlog`."""

    takes_local_steps = False
    most_watched = MOST_TENSORS
    gradients: MeanGradients
    #: Whether all loops were waiting at the last exchange, and whether this agent's own was.
    are_all_present = is_loop_waiting = False
    #: Any step that that exchange has added to the backlog.
    new_step: MeanStep | None = None
    #: What the loops are known to have multiplied the mean of that exchange by.
    last_factor = 1.0
    #: Whether the next exchange's mean is to be passed on, to an agent that is fetching the model.
    is_mean_wanted = False
    common: _Weights

    def _set_up(self, form: GroupForm) -> None:
        self._is_elastic, self._is_masked = form.fixed_network is None, form.is_masked
        self.optimizer = self._local_step.optimizer
        self.gradients = MeanGradients(self._tensors)
        self.gradients.gives_norms = not local.is_wrapped(self.optimizer)
        self.buffers = CommonBuffers(self._replica, keeps_means=self._is_elastic)
        self._sum = GradientSum(self._tensors, self._settings, form)
        self.projections = self._sum.projections
        self.common = _Weights(self._tensors)
        self.alignment = Alignment(self._tensors, self.optimizer, self._is_elastic)
        self._exchanges = 0
        self._offer: Offer | None = None
        #: Under masks, the tensors for which enough sites have a gradient in the next exchange.
        self.counted: np.ndarray | None = None
        #: The steps that this agent has yet to take. One thread may add while another takes.
        self.backlog: deque[MeanStep] = deque()
        #: The bytes that it takes to tell another agent of one of them.
        self.step_bytes = self._sum.total_bytes
        fitting = _BACKLOG_BYTES // self._sum.held_bytes
        self._longest_backlog = min(max(fitting, _SHORTEST_BACKLOG), _LONGEST_BACKLOG)
        #: The exchange whose mean the loop was last given, and what it multiplied that by.
        self._outcome: tuple[int, float] | None = None
        if form.fixed_network is not None:
            self.use_network(form.fixed_network)

    def use_network(self, network: Network) -> None:
        self._network, self._exchanges, self._outcome = network, 0, None
        self._sum.use_network(network)
        self.buffers.use_network(network)

    # Before an exchange

    def note_change(self) -> None:
        self.alignment.note_change()

    def offer(self, offer: Offer) -> bool:
        """Take `.grad` for the next exchange. Returns False if it is left out as not finite."""
        self._offer, self._is_broken = offer, False
        takes_grad = offer.factor and not (self.private and self._is_masked)
        self._own = [tensor.grad if takes_grad else None for tensor in self._tensors]
        if offer.factor and not self._sum.stage(self._own):
            self._own, self._is_broken = [None] * len(self._own), True
            self.alignment.note_broken_gradient()
        return not self._is_broken

    def withdraw_offer(self) -> None:
        self._offer, self._own = None, []
        self._sum.release()

    def offered(self, has_move: bool) -> list[torch.Tensor | None]:
        """Return the gradients that this agent would add to the sum."""
        if self._offer is None or not (has_move and self._replica.scale):
            return [None] * len(self._tensors)
        return self._own

    def keep_only(self, counted: np.ndarray, has_move: bool) -> None:
        """Leave all other tensors out of the next sum. Every site must give the same flags."""
        self.counted = counted
        if has_move and self._offer is not None and not counted.all():
            self._own = [
                g if counts else None for g, counts in zip(self._own, counted, strict=True)
            ]
            self._sum.stage(self._own)

    @property
    def private(self) -> PrivateGradient | None:
        return self._replica.private

    @property
    def has_useful_offer(self) -> bool:
        """Whether the loop has brought a gradient that is of the common weights, and counts."""
        return bool(self._offer and self._offer.factor and self._replica.scale)

    def use_noisy(self, gradients: Mapping[torch.Tensor, torch.Tensor], is_step: bool) -> None:
        """Put in what `private` has released, if anything. Every site must give the same flag."""
        self.counted = np.full(len(self._tensors), is_step)
        if gradients:
            self._own = [gradients[tensor] for tensor in self._tensors]
            self._sum.stage(self._own)

    # An exchange

    @property
    def has_room(self) -> bool:
        return len(self.backlog) < self._longest_backlog

    def stage(self) -> bool:
        """No earlier weights are kept, so this tells if those of the last exchange were finite."""
        return self.alignment.were_finite

    def send(self, part: Part) -> None:
        offer = self._offer if part.is_present else None
        gradients = self.offered(has_move=part.trust > 0)
        has_gradient = np.array([gradient is not None for gradient in gradients])
        # A slow agent's gradient stands for those of the exchanges that it has missed too.
        # A private one does not, since its rows would count for more than the noise allows for.
        missed = 0 if self.private else part.missed
        weight = self._replica.scale * (1 + missed) * bool(has_gradient.any())
        if part.status.has_reloaded:
            self._sum.drop_errors()

        header = HeaderPiece(self._own_figures(part, offer, has_gradient, weight), self._plan)
        factor = weight * offer.factor / offer.clipped_by if offer else 0.0
        batches = part.is_present * (1 + part.missed)
        is_taken_at_once = offer is not None and not (self.backlog or self.is_mean_wanted)
        bound = self.private.bound if self.private else None
        self._sum.add_up(header, factor, batches, holds=not is_taken_at_once, bound=bound)
        self._total = total = header.figures
        self.group_totals = total.group_words
        self.buffers.add_up(total.buffers, int(total.movers), has_moved=part.trust > 0)
        self._status = self._status_of_all(
            part.status, total.busy, total.failed, total.residual, total.stepping
        )

    def _own_figures(
        self, part: Part, offer: Offer | None, has_gradient: np.ndarray, weight: float
    ) -> Figures:
        status, groups = part.status, self.optimizer.param_groups
        is_compared = offer is not None and not (offer.is_inner or self.backlog)
        gives_buffers = part.trust > 0 and not self.private
        own_options = np.append(offer.number if offer else 0, options.read(groups))
        return Figures(
            has_gradient=has_gradient if self.counted is None else np.zeros(0),
            weight=weight,
            unclipped_weight=weight / offer.clipped_by if offer else 0,
            is_broken=offer is not None and self._is_broken,
            has_closure=offer is not None and offer.has_closure,
            is_held=offer is not None and offer.is_held,
            options=vote(own_options, (offer is not None) * (_LAGGARDS_SAY if part.missed else 1)),
            outcome=self._vote_on_outcome(part.is_present),
            sketch=self.alignment.sketch_words(self._exchanges, is_compared),
            is_astray=part.is_present and self.alignment.is_astray,
            busy=status.busy,
            failed=status.failed_agent is not None,
            residual=self._residual_to_send(status),
            has_reloaded=status.has_reloaded,
            stepping=offer is not None,
            present=part.is_present,
            movers=gives_buffers,
            buffers=self.buffers.outgoing(gives_buffers, is_training=offer is not None),
            group_words=part.group_words,
        )

    def _vote_on_outcome(self, is_present: bool) -> np.ndarray:
        exchange, factor = self._outcome or (None, 0.0)
        return vote(np.array([factor]), say=is_present and exchange == self._exchanges - 1)

    def _plan(self, total: Figures) -> None:
        """Each term has had its clipping undone, so the mean takes a factor that all share."""
        self._sum.plan(float(total.weight / total.unclipped_weight) if total.weight else 1.0)

    def commit(self, part: Part) -> None:
        total, offer = self._total, self._offer if part.is_present else None
        is_used = total.has_gradient > 0 if self.counted is None else self.counted
        self._learn_outcome(total.outcome)
        self.last_factor = 1.0
        mean = self._sum.commit(is_used, has_new_model=bool(total.has_reloaded))
        self.buffers.commit(part.is_present)
        if total.has_reloaded:
            self.multipliers.zero(everywhere=True)
        self.are_all_present = total.present == self._network.size
        has_ended = self.are_all_present and not total.stepping
        self.alignment.compare(total.sketch, is_due=bool(has_ended or total.is_astray))
        self.disagreement = self.alignment.distance
        self.is_loop_waiting, self.is_mean_wanted = part.is_present, False
        if total.stepping:
            self.new_step = self._step_along(mean, is_used, offer)
            self.backlog.append(self.new_step)
        self._exchanges, self.counted = self._exchanges + 1, None
        if part.is_present:
            self._news = self._status
            self.withdraw_offer()

    def _step_along(self, mean: Mean, is_used: np.ndarray, offer: Offer | None) -> MeanStep:
        total = self._total
        voted = mean_vote(total.options)
        is_held = bool(total.is_held) if offer is None else offer.is_held
        return MeanStep(
            mean=mean,
            is_used=is_used,
            number=round(voted[0]),
            options=voted[1:],
            has_closure=bool(total.has_closure),
            is_broken=bool(total.is_broken),
            factor=None if is_held else 1.0,
            exchange=self._exchanges,
            sketch=self.alignment.missed_sketch,
        )

    def _learn_outcome(self, votes: np.ndarray) -> None:
        """Settle the last step, if it waits to hear what the loops have made of its mean."""
        step, self.new_step = self.new_step, None
        if votes[0]:
            self.last_factor = float(mean_vote(votes)[0])
        if step is not None and step.factor is None:
            step.factor = self.last_factor

    # Stepping

    def means_of(self, step: MeanStep) -> list[torch.Tensor | None]:
        """Return each mean gradient, in memory that the next call overwrites."""
        expanded = self._sum.expand(step.mean, local.may_change_gradients(self.optimizer))
        means = zip(expanded, step.is_used.tolist(), strict=True)
        return [mean if is_used else None for mean, is_used in means]

    def unpacked(self, packed: state.Packed, before: MeanStep | None) -> MeanStep:
        """Undo `MeanStep.packed`. A step whose factor was not known yet takes `last_factor`."""
        mean = self._sum.unpacked(packed["mean"], before.mean if before else None)
        factor = self.last_factor if packed["factor"] is None else packed["factor"]
        return MeanStep(**{**packed, "mean": mean, "factor": factor, "sketch": None})

    def note_outcome(self, step: MeanStep, factor: float) -> None:
        """Keep what the loop has multiplied a held mean by, for the next exchange to tell."""
        self._outcome = step.exchange, factor

    # Bringing the agents together

    def settle(self, network: Network, holds_model: bool) -> bool:
        """Do in a new view what the next exchange would have done. Says if any loop has a change.

        An agent that lacks the chosen model gives up its backlog.
        """
        self._network, alignment = network, self.alignment
        if not holds_model:
            self.backlog.clear()
            alignment.note_lack_of_model()
        votes, is_apart, has_changed = network.sum(
            Purpose.CONTROL,
            self._vote_on_outcome(holds_model),
            alignment.is_apart,
            alignment.has_changed,
        )
        self._learn_outcome(votes)
        alignment.is_apart = bool(is_apart)
        return bool(has_changed)

    def align(self) -> bool:
        """Give all one model and optimizer state. Says if this loop's own change was given up."""
        outcome = self.alignment.align(self._network)
        if outcome.has_compared_states:
            self._method.memory.clear()
        return outcome.has_lost_change

    def restart(self, same_everywhere: bool) -> None:
        """Where the weights differ, `align` must follow."""
        self.drop()
        self.backlog.clear()
        self.alignment.is_apart |= not same_everywhere
        self.new_step = None

    def snapshot(self) -> state.Packed:
        saved = {"exchanges": self._exchanges, "riding_buffers": self.buffers.riding}
        return super().snapshot() | self._sum.snapshot() | saved

    def restore(self, saved: state.Packed) -> None:
        super().restore(saved)
        self._sum.restore(saved)
        self.alignment.is_state_common = True
        self._exchanges, self.buffers.riding = saved["exchanges"], list(saved["riding_buffers"])
