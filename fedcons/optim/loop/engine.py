"""The mini-batch step of every method, way of mixing, codec and kind of group."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace

import torch

from fedcons.optim.arguments import UsageError
from fedcons.optim.loop import local
from fedcons.optim.loop.agent import LoopSetup
from fedcons.optim.loop.clipping import GradientWatch
from fedcons.optim.loop.faults import LossScaling
from fedcons.optim.loop.group.base import AgentGroup
from fedcons.optim.loop.group.unheld import UnheldParameters
from fedcons.optim.loop.inner.closure import Evaluation
from fedcons.optim.loop.inner.personal_step import PersonalStep
from fedcons.optim.loop.mixing.gradients.records import Offer
from fedcons.optim.loop.mixing.gradients.stepping import MeanSteps
from fedcons.optim.loop.state import LoopState
from fedcons.optim.replica import groups, loading, sharing
from fedcons.optim.state import Packed, pack


class Engine:
    """Takes an optimizer's mini-batch steps: "Wrapping a torch optimizer" in docs/methods.md.

    It works in place, and never rebinds a parameter's storage, since tied weights and safetensors
    depend on that.
    """

    def __init__(self, setup: LoopSetup, group: AgentGroup, watch: GradientWatch | None) -> None:
        """`watch` is any that has seen the backward pass of the step that makes this engine."""
        self._setup = setup
        self.group = group
        self.has_stepped = False
        is_alone = setup.replica.network.size == 1 and not setup.replica.meets_elsewhere
        shared = setup.replica.personal.shared_groups(setup.optimizer.param_groups)
        self._watch = watch or GradientWatch([] if is_alone else list(groups.trainable(shared)))
        self._personal = PersonalStep(setup.optimizer, setup.replica.personal)
        seeks_model = setup.replica.model is None and local.is_wrapped(setup.optimizer)
        self._unheld = None if is_alone else UnheldParameters(setup.replica, seeks_model)

    @property
    def disagreement(self) -> float:
        return self.group.agent.mixing.disagreement if self.group.has_agent else 0.0

    def step(self, evaluation: Evaluation | None, scaling: LossScaling | None) -> None:
        """Step on the gradients in `.grad`. `evaluation` has any closure that they came from."""
        group, replica = self.group, self._setup.replica
        if replica.project and len(set(groups.lrs(self._setup.optimizer.param_groups))) > 1:
            raise UsageError("with project, every parameter group needs the same lr")

        self.has_stepped = True
        with torch.no_grad():
            needs_sum = not self._loop_has_mean
            has_kept_weights = self._begin_step() if needs_sum else True
            if replica.personal:
                self._step_personal(has_kept_weights, not needs_sum, evaluation, scaling)
            if (mean_steps := group.agent.mean_steps) is None:
                self._step_and_mix(has_kept_weights, evaluation, scaling)
            else:
                if needs_sum:
                    self._sum_gradients(mean_steps, has_kept_weights, evaluation, scaling)
                self._step_along_mean(mean_steps, evaluation, scaling)
            self._give_back()

    def synchronize(self) -> None:
        """Put the agents' mean gradient in `.grad`, for the next `step` to take as it is then."""
        with torch.no_grad():
            has_kept_weights = self._begin_step()
            if mean_steps := self.group.agent.mean_steps:
                personal, shared = self._personal, self.group.agent.tensors
                personal.put_back()
                if not personal.are_finite:  # every agent's GradScaler must see the overflow
                    shared[0].grad = torch.full_like(shared[0], math.nan)
                self._sum_gradients(mean_steps, has_kept_weights, None, None, is_held=True)
                mean_steps.give_mean_to_loop()
                if personal.tensors:
                    personal.set_aside(shared, is_of_use=has_kept_weights)
                self._watch.forget()

    def forget_mean(self) -> None:
        """`.grad` no longer has any mean from `synchronize`."""
        self._personal.forget()
        if self.group.has_agent and self.group.agent.mean_steps:
            self.group.agent.mean_steps.forget_held()

    @property
    def _loop_has_mean(self) -> bool:
        """Whether `.grad` still has the mean from `synchronize`."""
        if not self.group.has_agent or self.group.loaded or self._watch.has_seen_backward:
            return False
        mean_steps = self.group.agent.mean_steps
        return mean_steps is not None and mean_steps.loop_has_mean

    def _begin_step(self) -> bool:
        """Returns False if the gradient is of no use, since the agent has given up its weights."""
        self._look_at_unheld()
        has_kept_weights = self.group.begin_step()
        agent = self.group.agent
        agent.look_for_changes()
        self._personal.settle_load()
        self._setup.progress.converged = False
        return has_kept_weights

    def _look_at_unheld(self) -> None:
        if self._unheld is None:
            return
        if not self.group.has_agent:  # so this is a fixed group's first call
            self._unheld.require_alike()
        self._unheld.require_untrained()

    def _step_personal(
        self,
        has_kept_weights: bool,
        loop_has_mean: bool,
        evaluation: Evaluation | None,
        scaling: LossScaling | None,
    ) -> None:
        """Step the personal parameters, once for this batch, whatever becomes of the others."""
        agent, personal = self.group.agent, self._personal
        personal.put_back(personal.shortening(agent.tensors, scaling) if loop_has_mean else 1.0)
        if has_kept_weights and not (scaling and scaling.overflowed):
            lr_factor = agent.method.lr_factor(agent.progress.steps + 1)
            with agent.stepping:
                personal.take(scaling.inverse_scale if scaling else 1.0, lr_factor, evaluation)

    def _step_and_mix(
        self, has_kept_weights: bool, evaluation: Evaluation | None, scaling: LossScaling | None
    ) -> None:
        """Take a step on this agent's own gradient, and exchange models if that is due."""
        group, agent, progress = self.group, self.group.agent, self._setup.progress
        factor = agent.replica.scale * (scaling.inverse_scale if scaling else 1)
        clipped_by = agent.gradients.factor_to_undo(self._watch, scaling, self._personal.tensors)
        agent.gradients.begin(factor / clipped_by)
        agent.verify(agent.receive(with_gradients=True))

        # Verified agents keep their common model. One that is alone steps as plain SGD would.
        if has_kept_weights and (agent.is_alone or not progress.converged):
            agent.step_locally(progress.steps + 1, evaluation, scaling)
        progress.steps += 1

        if group.end_step():
            for _ in group.missed_steps():
                agent.step_locally(progress.steps, evaluation, scaling)
            group.exchange()

    def _sum_gradients(
        self,
        mean_steps: MeanSteps,
        has_kept_weights: bool,
        evaluation: Evaluation | None,
        scaling: LossScaling | None,
        is_held: bool = False,
    ) -> None:
        """Bring this agent's gradient to an exchange. The step is counted once it is taken."""
        group, agent, progress = self.group, self.group.agent, self._setup.progress
        agent.verify(agent.receive(with_gradients=True))
        offer = Offer(progress.steps + 1, has_closure=evaluation is not None, is_held=is_held)
        has_overflowed = scaling is not None and scaling.overflowed
        if has_kept_weights and not has_overflowed:
            clipped_by = 1.0 if is_held else self._watch.factor(scaling)
            factor = scaling.inverse_scale if scaling else 1.0
            offer = replace(offer, factor=factor, clipped_by=clipped_by)
        mean_steps.offer(offer)
        if has_kept_weights and not is_held:
            agent.count_step(offer.number, mean_steps.was_finite and not has_overflowed, scaling)
        progress.steps += 1  # agents that are in an exchange compare its number
        try:
            if group.end_step():
                mean_steps.take_due()  # those that a slow agent has missed
                group.exchange()
            else:  # or `finish` would bring it to an exchange
                mean_steps.mixing.withdraw_offer()
        finally:
            progress.steps -= 1

    def _step_along_mean(
        self, mean_steps: MeanSteps, evaluation: Evaluation | None, scaling: LossScaling | None
    ) -> None:
        progress = self._setup.progress

        def sum_again() -> None:
            """The local optimizer has called the closure at other weights."""
            if self._loop_has_mean:  # the closure has called `synchronize`
                mean_steps.use_grad_again()
                return
            clipped_by = self._watch.factor(None)
            mean_steps.offer(Offer(progress.steps + 1, 1.0, clipped_by, is_inner=True))
            self.group.exchange_within_step()
            mean_steps.use_inner_mean()

        if mean_steps.loop_has_mean:
            self.group.agent.count_step(progress.steps + 1, mean_steps.was_finite, scaling)
            mean_steps.take_held(scaling.inverse_scale if scaling else 1.0, evaluation, sum_again)
        else:
            mean_steps.take_due(evaluation, sum_again)
        progress.steps += 1

    def _give_back(self) -> None:
        """Note the weights that the loop gets back, and watch for its next gradients."""
        agent = self.group.agent
        agent.changes.remember()
        self._watch.forget()
        if not agent.is_alone:
            self._watch.follow(agent.tensors)

    def finish(self) -> None:
        self.forget_mean()
        self._look_at_unheld()
        with torch.no_grad():
            self.group.finish()
            self.group.agent.changes.remember()

    def average(self, buffers: Sequence[torch.Tensor]) -> None:
        self._look_at_unheld()
        self.group.average(buffers)
        self.group.agent.changes.remember()

    def stop(self) -> None:
        self.group.stop()

    def snapshot(self) -> Packed:
        """Pack this agent's state. It sends nothing, and waits for nothing."""
        setup, replica = self._setup, self._setup.replica
        parameters = list(replica.first_checksums)
        trained = [parameter if parameter in replica.trained else None for parameter in parameters]
        values = [] if local.is_wrapped(setup.optimizer) else pack(trained)
        personal = self._personal.snapshot(self.rank)
        if (loaded := self.group.loaded) and (loaded.steps or loaded.checksums):
            return replace(loaded, values=values, personal=personal).packed()  # it is still unused
        state = LoopState(
            steps=setup.progress.steps,
            optimizer=setup.name,
            settings=asdict(setup.settings),
            checksums=[sharing.checksum(parameter) for parameter in parameters],
            model_checksums=replica.model.checksums() if replica.model else {},
            values=values,
            personal=personal,
        )
        return self.group.add_to_state(state).packed()

    @property
    def rank(self) -> int:
        return self.group.agent.rank if self.group.has_agent else self._setup.replica.network.rank

    def restore(self, snapshot: Packed) -> None:
        """Note a state for the next step to go on from. A plain optimizer's is empty."""
        progress, replica = self._setup.progress, self._setup.replica
        state = LoopState.read(snapshot)
        if self._unheld:
            self._unheld.note_load()
        self._personal.restore(state.personal, self.rank)
        if (earlier := self._personal.shared_when_saved(state.personal)) is not None:
            state = state.for_other_parameters(earlier, list(replica.first_checksums))
        progress.steps, progress.converged = state.steps, False
        loading.restore_overwritten(replica, state.checksums_by_key(replica.first_checksums))
        self.group.loaded = state
        if self.group.load(state) and not local.is_wrapped(self._setup.optimizer):
            for parameter, values in zip(replica.first_checksums, state.values, strict=False):
                if values is not None:
                    parameter.detach().copy_(values)
