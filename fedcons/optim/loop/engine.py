"""The mini-batch iteration: "Wrapping a torch optimizer" in docs/methods.md."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from fedcons.optim import state
from fedcons.optim.loop.agent import Descent
from fedcons.optim.loop.changes import ReloadWatch
from fedcons.optim.loop.counting.move_count import Cover, MoveCount
from fedcons.optim.loop.drift import DriftAlarm
from fedcons.optim.loop.faults import LossScaling, divergence
from fedcons.optim.loop.gradients import Forces, scaled_gradients
from fedcons.optim.loop.inner.closure import Evaluation
from fedcons.optim.loop.local_step import LocalStep
from fedcons.optim.loop.mixing.all import AllMixing
from fedcons.optim.loop.mixing.base import LoopStatus, Mixing
from fedcons.optim.loop.mixing.neighbours import NeighbourMixing
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.numerics.parameters import assign
from fedcons.optim.progress import Progress
from fedcons.optim.replica.agreement import Replica
from fedcons.optim.replica.buffer_copies import BufferCopies

#: The ways of mixing. `mixing` names one.
MIXINGS: dict[str, Callable[[Replica, LoopSettings, LocalStep], Mixing]] = {
    "all": AllMixing,
    "neighbours": NeighbourMixing,
}


class Engine:
    """Runs the mini-batch iteration of all four methods, on one fixed list of trained tensors.

    The `LoopStepper` makes one at the first step, and another when that list changes or a state is
    loaded. It works in place, and never rebinds a parameter's storage, since tied weights and
    safetensors depend on that.
    """

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        replica: Replica,
        progress: Progress,
        settings: LoopSettings,
        buffers: BufferCopies | None,
    ) -> None:
        """`buffers` is given if the sums are masked."""
        self._network = network = replica.network
        self._scale = replica.scale
        self._progress = progress
        self._settings = settings
        is_masked = buffers is not None
        self._descent = Descent(optimizer, replica, settings, network.rank, network.size, is_masked)
        own_steps = self._descent.own_steps
        self.local_step = self._descent.local_step
        self.tensors = self.local_step.tensors
        self._faults = self._descent.faults
        self._convergence = self._descent.convergence
        self._reloads = ReloadWatch(self.local_step, own_steps)
        self._count: MoveCount | None = None
        if own_steps and buffers:
            self._count = MoveCount(self.local_step, own_steps, buffers, network.rank)
        self._drift = DriftAlarm(network.rank)

        #: None for an agent that is alone, whose only status is its own.
        self.mixing: Mixing | None = None
        self._own_status = LoopStatus()
        if network.size > 1:
            self.mixing = MIXINGS[settings.mixing](replica, settings, self.local_step)

    @property
    def disagreement(self) -> float:
        return self.mixing.disagreement if self.mixing else 0.0

    def step(
        self, evaluation: Evaluation | None, scaling: LossScaling | None, use_gradients: bool
    ) -> None:
        """End the last exchange, step along g − μ, and on every E-th step start another."""
        progress = self._progress
        progress.converged = False
        factor = scaling.inverse_scale * self._scale if scaling else self._scale
        if self.mixing:
            self.mixing.gradients.begin(factor)

        self.look_for_reload()
        status = self._receive(with_gradients=True)
        self._verify_if_due(status)

        # Verified agents keep their common model. One that is alone steps as plain SGD would.
        if use_gradients and not (progress.converged and self.mixing):
            forces = partial(self._forces, factor)
            self._descent.step(forces, evaluation, scaling, progress.steps + 1)
        progress.steps += 1

        if progress.steps % self._settings.local_steps == 0 and not progress.converged:
            self._send(busy=True, has_stepped=True, holds_multipliers=False)
        self._remember_weights()

    def finish(self) -> None:
        """Only mix, until every agent has come here."""
        if not self.mixing:
            return
        period = self._settings.local_steps
        # The multipliers stand in for this agent's gradient, but only through a short wait.
        short_wait = 2 * self._network.graph.diameter + 2
        exchanges = 0
        self.look_for_reload()
        while True:
            status = self._receive(with_gradients=False)
            if status is not None and not status.busy:
                if exchanges and not status.has_stepped:  # it only found that all had finished
                    self._progress.steps -= period
                self._remember_weights()
                return
            self._verify_if_due(status)
            exchanges += 1
            is_short_wait = exchanges <= short_wait
            if self._count:  # what follows moves the weights, but is no step on the site's rows
                self._count.own_steps.save()
            if not is_short_wait:
                self._step_along_multipliers(self.mixing)
            self._descent.project()
            own_steps = self._progress.steps % period
            self._progress.steps += period - own_steps
            self._send(busy=False, has_stepped=own_steps > 0, holds_multipliers=is_short_wait)

    # Before and after the local step

    def look_for_reload(self) -> None:
        """Notice whether the user has replaced the weights since they were last remembered."""
        if self.mixing and self._reloads.finds_reload():
            self.mixing.note_reload()
            self.local_step.anchors = []

    def _remember_weights(self) -> None:
        if self.mixing:
            self._reloads.remember()

    def _receive(self, with_gradients: bool) -> LoopStatus | None:
        """End the exchange that is under way. Returns every agent's status once all have it."""
        status = None
        if self.mixing and self.mixing.in_flight:
            status = self.mixing.receive(with_gradients)
            self.local_step.anchor()
        elif not self.mixing and self._progress.steps:
            status = self._own_status
        if status is not None and status.failed_agent is not None:
            raise divergence(status.failed_agent, self._progress.steps)
        return status

    def _forces(self, factor: float) -> Forces:
        if self.mixing:
            return self.mixing.gradients.finish()
        return scaled_gradients(self.tensors, factor)

    def _send(self, busy: bool, has_stepped: bool, holds_multipliers: bool) -> None:
        """Start an exchange, which the next step receives. `busy` is false in `finish`."""
        cover = self.withhold_uncovered_moves(sends_figures=busy)
        was_finite = self.mixing.stage() if self.mixing else True
        self._faults.count_exchange(was_finite)
        residual = math.inf
        if busy and self._convergence:
            residual = self._convergence.residual(self.disagreement)
        if not cover.has_figures:
            residual = math.inf
        failed_agent = self._network.rank if self._faults.failed else None
        has_reloaded = self.mixing is not None and self.mixing.multipliers.is_reset_due
        self._own_status = LoopStatus(busy, failed_agent, residual, has_stepped, has_reloaded)
        if self.mixing:
            self.mixing.send(self._own_status, holds_multipliers)
            self._drift.record_exchange(self.disagreement)
        self.note_common_model()

    # Under a study's masks

    def withhold_uncovered_moves(self, sends_figures: bool = False) -> Cover:
        """Put back what fewer than three sites have moved. It must come before any mean."""
        if not (self._count and isinstance(self.mixing, AllMixing)):
            return Cover(has_moves=True, has_figures=True)
        common = self.mixing.last_mean()
        return self._count.withhold(self._network, common, sends_figures=sends_figures)

    def note_common_model(self) -> None:
        """The weights and buffers have just taken their means."""
        if self._count:
            self._count.begin_period()

    # What happens only now and then

    def _verify_if_due(self, status: LoopStatus | None) -> None:
        if status is None or self._convergence is None:
            return
        if self._convergence.verify(status.residual, self._progress.steps):
            self._progress.converged = True
            self.restart(same_everywhere=True)

    def _step_along_multipliers(self, mixing: Mixing) -> None:
        """Move as E local steps with no gradient would, which lets the multipliers drain away."""
        stiffnesses = mixing.stiffness() * self.local_step.directions()
        for tensor, correction, stiffness in zip(
            self.tensors, mixing.multipliers.corrections, stiffnesses, strict=True
        ):
            if stiffness and correction is not None:
                tensor.add_(correction, alpha=-self._settings.local_steps / stiffness)

    # Starting, and handing over

    def restart(self, same_everywhere: bool) -> None:
        """Go on from the parameters as they are, with no exchange under way."""
        self.local_step.anchors = []
        if self.mixing:
            self.mixing.restart(same_everywhere)
        self._remember_weights()

    def drop_exchange(self) -> None:
        """Wait for any exchange that is under way, and leave it unused. All agents must."""
        if self.mixing:
            self.mixing.drop()

    def complete_exchange(self) -> None:
        """Mix in any exchange that is under way, without a local step."""
        self.look_for_reload()
        if self.mixing and self.mixing.in_flight:
            self._receive(with_gradients=False)

    def set_multipliers(self, flat: np.ndarray) -> None:
        """Start from the μ of an exact iteration, which has all tensors in one vector."""
        if self.mixing:
            multipliers = self.mixing.multipliers
            assign([multipliers.allocate(index) for index in range(len(self.tensors))], -flat)

    def inherit(self, earlier: "Engine") -> None:
        """Keep the multipliers and statistics of the tensors that `earlier` trained too."""
        if self.mixing and earlier.mixing:
            self.mixing.multipliers.is_reset_due = earlier.mixing.multipliers.is_reset_due
        earlier_indices = {tensor: index for index, tensor in enumerate(earlier.tensors)}
        for index, tensor in enumerate(self.tensors):
            earlier_index = earlier_indices.get(tensor)
            if earlier_index is None:
                continue
            self.local_step.statistics.inherit(index, earlier.local_step.statistics, earlier_index)
            if self.mixing and earlier.mixing:
                correction = earlier.mixing.multipliers.corrections[earlier_index]
                if correction is not None:
                    self.mixing.multipliers.allocate(index).copy_(correction)

    def snapshot(self) -> state.Packed:
        saved: state.Packed = {
            "faults": self._faults,
            "statistics": self.local_step.statistics,
            "anchors": self.local_step.anchors,
        }
        if self.mixing:
            saved["corrections"] = self.mixing.multipliers.corrections
            saved["is_reset_due"] = self.mixing.multipliers.is_reset_due
            saved["habit"] = self._reloads.habit
            saved["used"] = self.mixing.gradients.used
            if self._count:
                saved["own_steps"] = self._count.own_steps.in_weights
            return state.pack(saved) | self.mixing.snapshot()
        return state.pack({**saved, "status": self._own_status})

    def fits(self, saved: state.Packed) -> bool:
        """Say whether a snapshot is of as many tensors as these, and of their shapes."""
        if len(saved["statistics"]["lrs"]) != len(self.tensors):
            return False
        shaped = saved.get("sent") or saved.get("bases") or []  # one alone saves neither
        return all(a.shape == b.shape for a, b in zip(shaped, self.tensors, strict=False))

    def keep_learnt(self, saved: state.Packed) -> None:
        """Restore what holds under any way of mixing, and at any weights. `restart` must follow."""
        state.restore(self._faults, saved["faults"])
        state.restore(self.local_step.statistics, saved["statistics"])
        if self.mixing:
            self.mixing.multipliers.copy_from(saved["corrections"])
            self.mixing.multipliers.is_reset_due = saved.get("is_reset_due", False)
            self.mixing.gradients.used = state.unpack(saved["used"])
            state.restore(self._reloads.habit, saved.get("habit", {}))

    def restore(self, saved: state.Packed) -> None:
        """Every agent must restore a snapshot of the same step."""
        self.keep_learnt(saved)
        self.local_step.anchors = [
            anchor.to(tensor.device, copy=True)
            for tensor, anchor in zip(self.tensors, saved["anchors"], strict=False)
        ]
        if self._count and "own_steps" in saved:
            self._count.own_steps.in_savepoint = state.unpack(saved["own_steps"])
        if self.mixing:
            self.mixing.restore(saved)
        else:
            self._own_status = LoopStatus(**saved["status"])
