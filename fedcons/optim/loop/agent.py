"""One agent's parts in a mini-batch loop, and all that it does without the others."""

import logging
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

import torch

from fedcons.optim import state
from fedcons.optim.loop import local
from fedcons.optim.loop.changes import OutsideChanges
from fedcons.optim.loop.counting.count import Count
from fedcons.optim.loop.counting.gradient_count import GradientCount
from fedcons.optim.loop.counting.move_count import MoveCount
from fedcons.optim.loop.counting.own_steps import OwnSteps
from fedcons.optim.loop.faults import DriftAlarm, Faults, LossScaling, divergence
from fedcons.optim.loop.gradients import Forces
from fedcons.optim.loop.inner.closure import Evaluation
from fedcons.optim.loop.inner.personal_step import clear_gradients, without_gradients
from fedcons.optim.loop.local_step import LocalStep
from fedcons.optim.loop.methods import METHODS
from fedcons.optim.loop.mixing import MIXINGS
from fedcons.optim.loop.mixing.all import AllMixing
from fedcons.optim.loop.mixing.base import LoopStatus, Mixing, Part
from fedcons.optim.loop.mixing.common_model import GroupForm
from fedcons.optim.loop.mixing.gradients.mixing import GradientMixing
from fedcons.optim.loop.mixing.gradients.stepping import MeanSteps
from fedcons.optim.loop.proximal import ConvergenceCheck, ProximalTerms
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.progress import Progress
from fedcons.optim.replica.agreement import Replica
from fedcons.optim.replica.buffer_copies import BufferCopies


@dataclass(frozen=True)
class LoopSetup:
    """What an optimizer gives its loop."""

    #: That of the optimizer's class.
    name: str
    settings: LoopSettings
    #: The local optimizer.
    optimizer: torch.optim.Optimizer
    replica: Replica
    progress: Progress


class Agent:
    """Holds the method, the way of mixing and their state, for one list of trained tensors."""

    def __init__(self, setup: LoopSetup, form: GroupForm, copies: BufferCopies | None) -> None:
        """`copies` must be given if the sums are masked."""
        self.settings, self.optimizer = settings, optimizer = setup.settings, setup.optimizer
        self.replica, self.progress = setup.replica, setup.progress
        self.rank, self.is_alone = form.rank, form.size == 1

        mixing = Mixing if self.is_alone else MIXINGS[settings.mixing]
        is_measured = mixing.takes_local_steps
        local_step = LocalStep(optimizer, settings, form.size, is_measured, self.replica.personal)
        self.local_step = local_step
        self.tensors = local_step.tensors
        self.method = METHODS[settings.method](local_step, settings)
        self.mixing = mixing(self.replica, settings, local_step, self.method, form)
        self.gradients, self.multipliers = self.mixing.gradients, self.mixing.multipliers
        #: None unless it steps along the agents' mean gradient, and not along its own.
        self.mean_steps: MeanSteps | None = None
        if isinstance(self.mixing, GradientMixing):
            self.mean_steps = MeanSteps(self.mixing, self._step_along_mean)
        most_watched = math.inf if form.is_masked else mixing.most_watched
        self.changes = OutsideChanges(local_step, 0 if self.is_alone else most_watched)
        self.faults = Faults()
        #: It is held during a local step, so that another thread never reads half of one.
        self.stepping = threading.Lock()
        self._drift = DriftAlarm(form.rank)
        self._has_warned = False

        #: None unless the sums are masked. The second is also None without local steps.
        self.count: Count | None = None
        self.own_steps: OwnSteps | None = None
        if copies and isinstance(self.mixing, GradientMixing):
            self.count = GradientCount(self.mixing, copies, form.rank, settings.min_agents)
        elif copies and isinstance(self.mixing, AllMixing):
            self.own_steps = OwnSteps(optimizer, local_step, self.method)
            common = self.mixing.common
            self.count = MoveCount(local_step, self.own_steps, common, copies, form.rank)
        #: None for a wrapped optimizer, which takes no penalty and no `tol`.
        self._terms: ProximalTerms | None = None
        self.convergence: ConvergenceCheck | None = None
        if not local.is_wrapped(optimizer):
            self._terms = ProximalTerms(optimizer, self.replica)
            self.convergence = ConvergenceCheck(self.tensors, self._terms, self.replica)

    # Before the local step

    def look_for_changes(self) -> None:
        """Take note of what the loop has done to the weights since it was last given them."""
        change = self.changes.find()
        if change:
            self.mixing.note_change()
        if change and self.own_steps:
            self.own_steps.note_change(change.tensors)
        if change and change.is_new_model:
            self.note_new_model()

    def note_new_model(self) -> None:
        """Keep what was learnt at the earlier weights from spoiling those that replaced them."""
        self.multipliers.zero(everywhere=False)
        self.method.memory.clear()
        self.mixing.spare_parameters()

    @property
    def has_jumped(self) -> bool:
        """Whether its next exchange must be exact, and move no multiplier."""
        return self.changes.period.has_jumped or self.multipliers.is_reset_due

    def receive(self, with_gradients: bool) -> LoopStatus | None:
        """End any exchange that is under way. Returns every agent's status once all have it."""
        was_in_flight = self.mixing.in_flight
        if self.has_jumped and not with_gradients:
            self.mixing.spare_parameters()
        status = self.mixing.receive(with_gradients)
        if was_in_flight:
            self.method.after_mixing()
        if status is not None and status.failed_agent is not None:
            raise divergence(status.failed_agent, self.progress.steps)
        return status

    def verify(self, status: LoopStatus | None) -> None:
        """If all residuals are small, test the mean model, and if it is optimal, take it."""
        if status is None or self.convergence is None:
            return
        if self.convergence.verify(status.residual, self.progress.steps):
            self.progress.converged = True
            self.restart(same_everywhere=True)

    # The local step

    def step_locally(
        self, number: int, evaluation: Evaluation | None, scaling: LossScaling | None
    ) -> None:
        """Take the step with this number, from 1, unless its forces are not finite."""
        with self.stepping:
            was_taken = not (scaling and scaling.overflowed) and self._try_step(number, evaluation)
        self.count_step(number, was_taken, scaling)

    def count_step(self, number: int, was_taken: bool, scaling: LossScaling | None) -> None:
        """Count whether this agent's gradient was of any use."""
        self.faults.count_step(was_taken, under_scaler=scaling is not None)
        if not was_taken and scaling is None and not self._has_warned:
            self._has_warned = True
            logging.getLogger("fedcons").warning(
                "agent %d skipped step %d, whose gradient was not finite", self.rank, number
            )

    def _step_along_mean(
        self, number: int, evaluation: Evaluation | None, sum_again: Callable[[], None]
    ) -> None:
        with self.stepping:
            self._try_step(number, evaluation, sum_again)

    def _forces(self) -> Forces:
        spread = self.local_step.statistics.lengthening(self.local_step.agents)
        return self.gradients.clipped(self.method.forces(self.gradients), spread)

    def _try_step(
        self,
        number: int,
        evaluation: Evaluation | None,
        sum_again: Callable[[], None] = lambda: None,
    ) -> bool:
        personal = self.replica.personal.held_in(self.optimizer.param_groups)

        def find_forces() -> Forces:
            sum_again()
            clear_gradients(personal)
            return self._forces()

        forces = self._forces()
        squared_norm = forces.squared_norms.sum()
        if not math.isfinite(squared_norm):
            return False
        if self.own_steps:
            self.own_steps.before_step(has_weight=self.replica.scale > 0)
        lr_factor = self.method.lr_factor(number)
        with without_gradients(personal):
            self.local_step.take(forces, lr_factor, evaluation, find_forces)
        self.gradients.after_step()
        self.method.after_step(self.gradients)
        self.changes.period.steps += self.local_step.move_length
        self.local_step.is_own_move = not self.changes.period.outweigh_steps
        if self._terms and self.convergence:
            step_sizes = self._terms.step_sizes(lr_factor)
            self._terms.apply(step_sizes)
            self.convergence.record_step(max(step_sizes), math.sqrt(squared_norm))
        return True

    def project(self) -> None:
        """Bring the parameters back within any bounds, and the agent's own set."""
        if self._terms:
            self._terms.apply(self._terms.step_sizes(lr_factor=0))

    # Around the group's `mixing.send`

    def stage(self) -> None:
        """Get the mixing ready to send, and count any parameters that it has had to put back."""
        self.faults.count_exchange(was_finite=self.mixing.stage())

    def commit(self, part: Part) -> None:
        self.mixing.commit(part)
        if part.is_present:
            self._drift.record_exchange(self.mixing.disagreement)
            self.begin_period()

    def begin_period(self) -> None:
        """The weights and buffers have just been mixed."""
        self.changes.begin_period()
        if self.count:
            self.count.begin_period()

    def restart(self, same_everywhere: bool) -> None:
        """Go on from the parameters as they are, with no exchange under way."""
        self.method.after_restart()
        self.mixing.restart(same_everywhere)
        self.changes.begin_period()

    # Saving, and handing over

    def inherit(self, earlier: "Agent") -> None:
        """Keep what was learnt of the tensors that `earlier` trained too."""
        self.multipliers.is_reset_due = earlier.multipliers.is_reset_due
        self.local_step.statistics.inherit_clipping(earlier.local_step.statistics)
        earlier_indices = {tensor: index for index, tensor in enumerate(earlier.tensors)}
        for index, tensor in enumerate(self.tensors):
            if (before := earlier_indices.get(tensor)) is None:
                continue
            self.local_step.statistics.inherit(index, earlier.local_step.statistics, before)
            if (correction := earlier.multipliers.corrections[before]) is not None:
                self.multipliers.allocate(index).copy_(correction)
            if before in earlier.method.memory:
                self.method.memory[index] = earlier.method.memory[before].to(tensor)

    def snapshot(self) -> state.Packed:
        saved = {
            "faults": self.faults,
            "statistics": self.local_step.statistics,
            "corrections": self.multipliers.corrections,
            "is_reset_due": self.multipliers.is_reset_due,
            "memory": self.method.memory,
            "own_steps": self.own_steps.in_weights if self.own_steps else None,
        }
        return state.pack(saved) | {"changes": self.changes.snapshot()} | self.mixing.snapshot()

    def fits(self, saved: state.Packed) -> bool:
        """Say whether a snapshot is of as many tensors as these, and of their shapes."""
        if len(saved["statistics"]["lrs"]) != len(self.tensors):
            return False
        shaped = saved.get("sent") or saved.get("bases") or []  # one alone saves neither
        return all(a.shape == b.shape for a, b in zip(shaped, self.tensors, strict=False))

    def keep_learnt(self, saved: state.Packed) -> None:
        """Restore what holds under any way of mixing, and at any weights. `restart` must follow."""
        state.restore(self.faults, saved["faults"])
        state.restore(self.local_step.statistics, saved["statistics"])
        if self.mixing.takes_local_steps:
            self.multipliers.copy_from(saved["corrections"])
        self.multipliers.is_reset_due = saved["is_reset_due"]

    def restore(self, saved: state.Packed) -> None:
        """Every agent must restore a snapshot of the same step."""
        self.keep_learnt(saved)
        for index, values in saved["memory"].items():
            self.method.memory[index] = values.to(self.tensors[index].device, copy=True)
        self.changes.restore(saved["changes"])
        if self.own_steps and saved["own_steps"] is not None:
            self.own_steps.in_savepoint = state.unpack(saved["own_steps"])
        self.mixing.restore(saved)
