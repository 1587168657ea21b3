"""Taking the steps that all agents have in common, along the means that the exchanges give."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from fedcons.optim.loop.clipping import common_factor
from fedcons.optim.loop.faults import warn_of_lone_rollback
from fedcons.optim.loop.inner.closure import Evaluation
from fedcons.optim.loop.mixing.gradients import options
from fedcons.optim.loop.mixing.gradients.mixing import GradientMixing
from fedcons.optim.loop.mixing.gradients.records import MeanStep, Offer
from fedcons.optim.state import Packed

#: Makes another exchange, for a local optimizer that calls its closure at other weights.
SumAgain = Callable[[], None]
#: Steps along `mixing.gradients`, given the step's number.
TakeStep = Callable[[int, Evaluation | None, SumAgain], None]


def _same_mean() -> None:
    """Stands for `SumAgain` where no exchange can be made."""


class MeanSteps:
    """One agent's side of mixing the gradients, between its loop and the exchanges.

    After `synchronize`, the loops may clip the mean. An agent that only follows, since it lags or
    waits in `finish`, takes that step once the next exchange has told it by what factor.
    """

    def __init__(self, mixing: GradientMixing, take_step: TakeStep) -> None:
        self.mixing, self.alignment = mixing, mixing.alignment
        self._take_step = take_step
        self._tensors = mixing.common.tensors
        #: Whether this agent's latest gradient was finite.
        self.was_finite = True
        #: Whether `.grad` has been given the mean, which is then that of `_held`, if any came.
        self.loop_has_mean = False
        self._held: MeanStep | None = None

    def offer(self, offer: Offer) -> None:
        self.forget_held()
        self.was_finite = self.mixing.offer(offer)

    def take_due(
        self, evaluation: Evaluation | None = None, sum_again: SumAgain = _same_mean, but: int = 0
    ) -> None:
        """Take the steps in the backlog, `but` for the last few. More may come meanwhile."""
        mixing = self.mixing
        for _ in range(len(mixing.backlog) - but):
            if (factor := mixing.backlog[0].factor) is None:
                return
            step = mixing.backlog.popleft()
            self.alignment.note_step(step.exchange, step.sketch)
            mixing.gradients.use(mixing.means_of(step), factor)
            if factor and step.is_used.any():
                self._take(step, evaluation or _stand_in_for(step), sum_again)

    def take_packed(self, steps: Sequence[Packed], running_means: Sequence[torch.Tensor]) -> None:
        """Take the steps that have come with a fetched model, from its projections' means."""
        self.mixing.projections.take_means(running_means)
        step = None
        for packed in steps:
            step = self.mixing.unpacked(packed, before=step)
            self.mixing.backlog.append(step)
            self.take_due()

    def _take(self, step: MeanStep, evaluation: Evaluation | None, sum_again: SumAgain) -> None:
        with options.applied(self.mixing.optimizer.param_groups, step.options):
            self._take_step(step.number, evaluation, sum_again)

    def use_inner_mean(self) -> None:
        """Go on with the mean of an exchange that was made in the middle of a step."""
        self.mixing.gradients.use(self.mixing.means_of(self.mixing.backlog.pop()), factor=1.0)

    # `synchronize`, and the step that follows it

    def give_mean_to_loop(self) -> None:
        """Write it into `.grad`. As under DDP, one agent's overflow spoils it at all of them."""
        self.take_due()
        backlog = self.mixing.backlog
        step = self._held = backlog.popleft() if backlog else None
        means = self.mixing.means_of(step) if step else [None] * len(self._tensors)
        for tensor, mean in zip(self._tensors, means, strict=True):
            if step and step.is_broken:
                tensor.grad = torch.full_like(tensor, math.nan)
            elif mean is None:
                tensor.grad = None
            elif tensor.grad is None or tensor.grad.is_sparse:
                tensor.grad = mean.clone()
            else:
                tensor.grad.copy_(mean)
        self._given, self.loop_has_mean = self.alignment.sketches.sample_gradients(), True
        if step:
            self.alignment.note_step(step.exchange, step.sketch)
            self.mixing.note_outcome(step, factor=0.0)  # unless `step` follows

    def forget_held(self) -> None:
        self.loop_has_mean, self._held = False, None

    def take_held(self, factor: float, evaluation: Evaluation | None, sum_again: SumAgain) -> None:
        """Step along `.grad` times `factor`."""
        step = self._held
        self.forget_held()
        if step is None:
            return
        found, dtype = self.alignment.sketches.sample_gradients(), self._tensors[0].dtype
        if np.isfinite(found).all():
            clipped_by = common_factor(self._given, found, torch.finfo(dtype).eps)
            if clipped_by is None and not np.array_equal(found, self._given):
                self.alignment.is_state_common = False  # the change may come from this site's rows
            # Rounded as the loop has had to round it, it gives the followers the same bits.
            clipped_by = float(torch.tensor(clipped_by or 1, dtype=dtype, device="cpu"))
            self.mixing.note_outcome(step, factor * clipped_by)
        self.mixing.gradients.use(None, factor)
        self._take(step, evaluation, sum_again)

    def use_grad_again(self) -> None:
        """Go on with a mean that the closure has asked for, in the middle of a step."""
        self.forget_held()
        self.mixing.gradients.use(None, factor=1.0)

    # Bringing the agents together

    def align_if_apart(self, rank: int, steps: int) -> None:
        """All loops must be waiting. The latest mean is left for a step from the common weights."""
        if self.alignment.is_apart:
            self.take_due(but=0 if self.mixing.new_step is None else 1)
            if self.mixing.align():
                warn_of_lone_rollback(rank, steps)


def _stand_in_for(step: MeanStep) -> Evaluation | None:
    """An agent that only follows gives the local optimizer a closure that finds no gradient."""
    loss = torch.zeros((), device="cpu")
    return Evaluation(lambda: loss, loss) if step.has_closure else None
