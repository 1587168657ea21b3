"""One agent's own step, between two exchanges."""

from collections.abc import Callable

import numpy as np
import torch

from fedcons.optim.loop import local
from fedcons.optim.loop.gradients import Forces
from fedcons.optim.loop.inner.closure import Evaluation, ForcesClosure, may_need_closure
from fedcons.optim.loop.inner.master_weights import MasterWeights
from fedcons.optim.loop.inner.momentum import Momentum, Period, momenta
from fedcons.optim.loop.inner.rates import rates_of, scaled_lr
from fedcons.optim.loop.inner.stepping import step_along
from fedcons.optim.loop.samples import Sample, read_samples
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.loop.statistics import StepStatistics
from fedcons.optim.numerics.problem import Closure
from fedcons.optim.replica import groups
from fedcons.optim.replica.personal import Personal


class LocalStep:
    """Lets the local optimizer step along the forces, and measures how far they moved it.

    It is the same under every way of mixing. An agent that is alone measures nothing, and gets the
    very bits of the plain optimizer.
    """

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        settings: LoopSettings,
        agents: int,
        is_measured: bool,
        personal: Personal,
    ) -> None:
        """A step along the agents' mean gradient is the same everywhere, and is not measured."""
        self.optimizer = optimizer
        self._is_measured = is_measured
        self._settings = settings
        self._may_need_closure = may_need_closure(optimizer)
        #: How many agents share the model.
        self.agents = agents
        trainable = groups.trainable(personal.shared_groups(optimizer.param_groups))
        #: The shared tensors that are trained. Every list in the loop is in their order.
        self.tensors = list(trainable)
        #: How many values they have.
        self.values = sum(tensor.numel() for tensor in self.tensors)
        self.group_indices = list(trainable.values())
        self.statistics = StepStatistics.before_any_step(self.tensors)
        #: The length of the latest step, at the places that are sampled.
        self.move_length = 0.0
        #: Whether the move since the last exchange is mostly the steps' work, and not the loop's.
        self.is_own_move = True
        self._masters = MasterWeights(optimizer, self.tensors)

    def take(
        self,
        forces: Forces,
        lr_factor: float,
        evaluation: Evaluation | None,
        find_forces: Callable[[], Forces],
    ) -> None:
        """Step along the forces, at `lr_factor` times the groups' lr.

        The last two serve a local optimizer that asks for the forces at other weights.
        """
        pairs = zip(self.tensors, forces.tensors, strict=True)
        stepped = [tensor for tensor, force in pairs if force is not None]
        with scaled_lr(self.optimizer, lr_factor, self._lengthening(), stepped):
            closure = None
            if evaluation is not None and self._may_need_closure:
                closure = ForcesClosure(
                    self.optimizer, self.tensors, forces.tensors, evaluation, find_forces
                )
            if self.agents > 1 and self._is_measured:
                self._step_and_measure(forces, closure)
            elif self.agents > 1 and not local.is_torchs_own(self.optimizer):
                self._step_with_masters(forces, closure)
            else:
                step_along(self.optimizer, self.tensors, forces.tensors, closure)

    def _step_with_masters(
        self, forces: Forces, closure: Closure | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return samples of the weights from before the step and after it."""
        places = self.statistics.places
        start = Sample(self.tensors, places)
        with self._masters.following(places):
            step_along(self.optimizer, self.tensors, forces.tensors, closure)
        before, after = read_samples(start, Sample(self.tensors, places))
        self._masters.look_after_step(places, before, after)
        return before, after

    def _step_and_measure(self, forces: Forces, closure: Closure | None) -> None:
        statistics = self.statistics
        force = statistics.sample_forces(forces)
        before, after = self._step_with_masters(forces, closure)
        move = after - before
        self.move_length = float(np.linalg.norm(move))

        # Weight decay is either a part of the force, or no part of the move.
        rates = rates_of(self.optimizer, self.group_indices)
        force += rates.coupled_decays[:, None] * before
        move += (rates.lrs * rates.decoupled_decays)[:, None] * before
        statistics.record_step(forces, force, move, rates.lrs)

    def _lengthening(self) -> float:
        """Return the factor by which `match_ddp` lengthens this step."""
        is_own_step = self.agents > 1 and self._is_measured
        if is_own_step and self._settings.match_ddp and local.normalises(self.optimizer):
            return self.statistics.lengthening(self.agents)
        return 1.0

    def directions(self) -> np.ndarray:
        """Return 1 for each tensor that moves against its gradient, and −1 if it is maximised."""
        by_group = [-1 if group.get("maximize") else 1 for group in self.optimizer.param_groups]
        return np.array(by_group)[self.group_indices]

    def momenta(self) -> dict[int, Momentum]:
        """Return those that an exchange should correct. After a single step they gain nothing.

        The correction reads a speed from the move, so the move must be the steps' own work.
        """
        steps = self._settings.local_steps
        if steps == 1 or not self.is_own_move:
            return {}
        rates = rates_of(self.optimizer, self.group_indices)
        # The other agents have taken every step, even if this one has skipped some.
        lr_sums = np.maximum(self.statistics.lr_sums, steps * rates.lrs * self._lengthening())
        lr_sums[self.statistics.uses.unsteady_for > 0] = 0  # which leaves their momenta alone
        decays = steps * rates.lrs * rates.decoupled_decays
        periods = [
            Period(steps, lr_sum, decay)
            for lr_sum, decay in zip(lr_sums.tolist(), decays.tolist(), strict=True)
        ]
        return momenta(self.optimizer, self.tensors, self.group_indices, periods)
