"""A local step with its safeguards: the check of its gradient before, and any prox after."""

import logging
import math
from collections.abc import Callable

import torch

from fedcons.optim.loop import local
from fedcons.optim.loop.counting.own_steps import OwnSteps
from fedcons.optim.loop.faults import Faults, LossScaling
from fedcons.optim.loop.gradients import Forces
from fedcons.optim.loop.inner.closure import Evaluation
from fedcons.optim.loop.local_step import LocalStep
from fedcons.optim.loop.proximal import ConvergenceCheck, ProximalTerms
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.replica.agreement import Replica


class Descent:
    """All that one agent does in a mini-batch step without the others."""

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        replica: Replica,
        settings: LoopSettings,
        rank: int,
        size: int,
        is_masked: bool,
    ) -> None:
        self._replica = replica
        self._settings = settings
        self._rank = rank
        self._has_warned = False
        self.local_step = LocalStep(optimizer, settings, size)
        self.faults = Faults()
        #: None unless the moves are summed under masks.
        self.own_steps = OwnSteps(optimizer, self.local_step) if is_masked else None
        #: None for a wrapped optimizer, which takes no penalty and no `tol`.
        self._terms: ProximalTerms | None = None
        self.convergence: ConvergenceCheck | None = None
        if not local.is_wrapped(optimizer):
            self._terms = ProximalTerms(optimizer, replica)
            self.convergence = ConvergenceCheck(self.local_step.tensors, self._terms, replica)

    def step(
        self,
        forces: Callable[[], Forces],
        evaluation: Evaluation | None,
        scaling: LossScaling | None,
        number: int,
    ) -> None:
        """Take the step with this number, from 1. It is skipped if its forces are not finite.

        `forces` works them out from the gradients that are in `.grad` when it is called.
        """
        overflowed = scaling is not None and scaling.overflowed
        was_taken = not overflowed and self._step_along(forces, evaluation, number)
        self.faults.count_step(was_taken, under_scaler=scaling is not None)
        if not was_taken and scaling is None and not self._has_warned:
            self._has_warned = True
            logging.getLogger("fedcons").warning(
                "agent %d skipped step %d, whose gradient was not finite", self._rank, number
            )

    def project(self) -> None:
        """Bring the parameters back within any bounds, and the agent's own set."""
        if self._terms:
            self._terms.apply(self._terms.step_sizes(lr_factor=0))

    def _step_along(
        self, find_forces: Callable[[], Forces], evaluation: Evaluation | None, number: int
    ) -> bool:
        forces = find_forces()
        squared_norm = forces.squared_norms.sum()
        if not math.isfinite(squared_norm):
            return False
        lr_factor = 1 / number**self._settings.decay
        if self.own_steps:
            self.own_steps.before_step(has_weight=self._replica.scale > 0)
        self.local_step.take(forces, lr_factor, evaluation, find_forces)
        if self._terms and self.convergence:
            step_sizes = self._terms.step_sizes(lr_factor)
            self._terms.apply(step_sizes)
            self.convergence.record_step(max(step_sizes), math.sqrt(squared_norm))
        return True
