"""The mini-batch step of every method, way of mixing, codec and kind of group."""

from collections.abc import Sequence
from dataclasses import asdict, replace

import torch

from fedcons.optim.arguments import UsageError
from fedcons.optim.loop import local
from fedcons.optim.loop.agent import LoopSetup
from fedcons.optim.loop.clipping import GradientWatch
from fedcons.optim.loop.faults import LossScaling
from fedcons.optim.loop.group.base import AgentGroup
from fedcons.optim.loop.inner.closure import Evaluation
from fedcons.optim.loop.state import LoopState
from fedcons.optim.replica import groups, loading, sharing
from fedcons.optim.state import Packed, pack


class Engine:
    """Takes an optimizer's mini-batch steps: "Wrapping a torch optimizer" in docs/methods.md.

    It works in place, and never rebinds a parameter's storage, since tied weights and safetensors
    depend on that.
    """

    def __init__(self, setup: LoopSetup, group: AgentGroup) -> None:
        self._setup = setup
        self.group = group
        is_alone = setup.replica.network.size == 1 and not setup.replica.meets_elsewhere
        trained = [] if is_alone else list(groups.trainable(setup.optimizer.param_groups))
        self._watch = GradientWatch(trained)

    @property
    def disagreement(self) -> float:
        return self.group.agent.mixing.disagreement if self.group.has_agent else 0.0

    def step(self, evaluation: Evaluation | None, scaling: LossScaling | None) -> None:
        """Step on the gradients in `.grad`. `evaluation` has any closure that they came from."""
        group, replica, progress = self.group, self._setup.replica, self._setup.progress
        if replica.project and len(set(groups.lrs(self._setup.optimizer.param_groups))) > 1:
            raise UsageError("with project, every parameter group needs the same lr")

        with torch.no_grad():
            # A gradient that was taken at weights that this agent has just given up is of no use.
            has_kept_weights = group.begin_step()
            agent = group.agent
            agent.look_for_changes()
            agent.gradients.begin(replica.scale * (scaling.inverse_scale if scaling else 1))
            progress.converged = False
            agent.verify(agent.receive(with_gradients=True))

            # Verified agents keep their common model. One that is alone steps as plain SGD would.
            if has_kept_weights and (agent.is_alone or not progress.converged):
                agent.step_locally(progress.steps + 1, evaluation, scaling)
            progress.steps += 1

            if group.end_step():
                for _ in group.missed_steps():
                    agent.step_locally(progress.steps, evaluation, scaling)
                group.exchange()
            agent.changes.remember()
            self._watch.forget()
            if not agent.is_alone:
                self._watch.follow(agent.tensors)

    def finish(self) -> None:
        with torch.no_grad():
            self.group.finish()
            self.group.agent.changes.remember()

    def average(self, buffers: Sequence[torch.Tensor]) -> None:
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
        if (loaded := self.group.loaded) and (loaded.steps or loaded.checksums):
            return replace(loaded, values=values).packed()  # no step has used it yet
        state = LoopState(
            steps=setup.progress.steps,
            optimizer=setup.name,
            settings=asdict(setup.settings),
            checksums=[sharing.checksum(parameter) for parameter in parameters],
            model_checksums=replica.model.checksums() if replica.model else {},
            values=values,
        )
        return self.group.add_to_state(state).packed()

    def restore(self, snapshot: Packed) -> None:
        """Note a state for the next step to go on from. A plain optimizer's is empty."""
        progress, replica = self._setup.progress, self._setup.replica
        state = LoopState.read(snapshot)
        progress.steps, progress.converged = state.steps, False
        loading.restore_overwritten(replica, state.checksums_by_key(replica.first_checksums))
        self.group.loaded = state
        if self.group.load(state) and not local.is_wrapped(self._setup.optimizer):
            for parameter, values in zip(replica.first_checksums, state.values, strict=False):
                if values is not None:
                    parameter.detach().copy_(values)
