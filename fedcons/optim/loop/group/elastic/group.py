"""The mini-batch kind of step under `min_agents`, on the training loop's own thread."""

import logging
from collections.abc import Sequence

import torch

from fedcons.network.membership import joining
from fedcons.network.membership.terms import Terms
from fedcons.optim.arguments import UsageError
from fedcons.optim.loop import local
from fedcons.optim.loop.changes import ReloadWatch
from fedcons.optim.loop.drift import DriftAlarm
from fedcons.optim.loop.faults import LossScaling, divergence
from fedcons.optim.loop.group.elastic.communicator import Communicator
from fedcons.optim.loop.group.elastic.kept import Stateful
from fedcons.optim.loop.group.elastic.member import Agent
from fedcons.optim.loop.group.elastic.request import Loaded, LoopRequest, RequestKind
from fedcons.optim.loop.inner.closure import Evaluation
from fedcons.optim.loop.old_states import FORMAT_VERSION
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.progress import Progress
from fedcons.optim.replica.agreement import Replica
from fedcons.optim.state import Packed, pack

#: An agent that would have to take more steps than this on each gradient has no say.
_MOST_STEPS_ON_A_GRADIENT = 32


class ElasticStepper:
    """Takes the local steps, and asks its `Communicator` for all that involves other agents."""

    def __init__(
        self,
        terms: Terms,
        settings: LoopSettings,
        optimizer: torch.optim.Optimizer,
        replica: Replica,
        progress: Progress,
        kept: Sequence[Stateful],
    ) -> None:
        """Wait until the run has begun, or is found to be under way. `replica` has no links."""
        self._membership = membership = joining.open_membership(terms)
        with torch.no_grad():
            self._agent = Agent(optimizer, replica, progress, settings, kept, membership)
        self._communicator = Communicator(self._agent, membership)
        joining.leave_at_exit(self._communicator.leave)
        #: The local steps since this agent last had the common model.
        self._steps_taken = 0
        #: Users load weights and states after they make the optimizer.
        self._has_compared = self._has_new_state = False
        #: The training behind the last common model that the loop has had.
        self._training = 0
        #: Whether its last step brought it the model that the others have finished with.
        self._has_final_model = False
        self._has_warned = False
        self._reloads = ReloadWatch(self._agent.local_step, self._agent.descent.own_steps)
        self._drift = DriftAlarm(membership.rank)
        self._ask(LoopRequest(RequestKind.BEGIN, loaded=Loaded()))
        self._agent.loads.note_making()

    @property
    def disagreement(self) -> float:
        return self._agent.common.disagreement

    @property
    def agents(self) -> list[int]:
        return list(self._agent.agents)

    def step(self, evaluation: Evaluation | None, scaling: LossScaling | None) -> None:
        """Step on the gradients in `.grad`. `evaluation` has any closure that they came from."""
        agent = self._agent
        agent.kept.catch_up()
        if self._membership.failure is not None:
            raise self._membership.failure
        agent.progress.steps += 1
        self._has_final_model = False

        comparison = self._compare_if_due(is_in_step=True)
        if comparison.took_model and comparison.is_at_end:
            return
        if comparison.took_model and comparison.is_awaited:
            self._ask(LoopRequest(RequestKind.EXCHANGE, is_in_step=True))
            return
        # A gradient that was taken at weights that this agent has just given up is of no use.
        if not comparison.took_model:
            self._step_locally(evaluation, scaling)
        self._steps_taken += 1
        agent.pace.end_step()
        with self._membership.lock:
            self._membership.waits.note_step()
        if self._is_exchange_due():
            trust = self._make_up_steps(evaluation, scaling)
            self._ask(LoopRequest(RequestKind.EXCHANGE, is_in_step=True, trust=trust))
        else:
            self._reloads.remember()

    def finish(self) -> None:
        self._ask_outside_step(RequestKind.FINISH)
        self._has_final_model = False

    def average(self, buffers: Sequence[torch.Tensor]) -> None:
        """Take part in one exchange, which needs no other agent to call `average` too."""
        if not all(map(self._agent.rest.has_buffer, buffers)):
            raise UsageError("under min_agents, buffers are averaged only if model= was given")
        self._ask_outside_step(RequestKind.EXCHANGE)

    def _ask_outside_step(self, kind: RequestKind) -> None:
        self._agent.kept.catch_up()
        comparison = self._compare_if_due(is_in_step=False)
        if not (self._has_final_model or comparison.is_at_end):
            self._ask(LoopRequest(kind, trust=self._trust_outside_step()))

    def _compare_if_due(self, is_in_step: bool) -> LoopRequest:
        """Compare models before the first step, and whenever the user has loaded something."""
        agent, loads = self._agent, self._agent.loads
        request = LoopRequest(RequestKind.COMPARE, is_in_step)
        is_reloaded = self._reloads.finds_reload()
        if self._has_compared and not (is_reloaded or self._has_new_state):
            return request

        has_saved_weights = loads.has_saved_weights()
        if agent.count and self._has_compared and not has_saved_weights:
            # The weights may hold this site's own steps, so the change goes into its masked move.
            if self._has_new_state:
                agent.count.own_steps.note_change()
            agent.has_reloaded = True
        else:
            has_new_weights = is_reloaded if self._has_compared else loads.has_new_weights()
            has_weights = bool(has_saved_weights or has_new_weights)
            lacks_weights = has_saved_weights is False and not has_new_weights
            training = loads.training
            if self._has_compared and lacks_weights:  # a state alone has changed no weight
                training, lacks_weights = min(training, self._training), False
            request.loaded = Loaded(training, has_weights, lacks_weights, self._has_compared)
            if agent.count and has_saved_weights:
                loads.drop_own_steps()
            self._ask(request)
        self._has_compared, self._has_new_state = True, False
        loads.forget()
        return request

    def _step_locally(self, evaluation: Evaluation | None, scaling: LossScaling | None) -> None:
        agent = self._agent
        scale = agent.replica.scale
        with torch.no_grad(), agent.feeds.stepping:
            agent.gradients.begin(scaling.inverse_scale * scale if scaling else scale)
            agent.descent.step(agent.gradients.finish, evaluation, scaling, agent.progress.steps)
        if agent.descent.faults.failed:
            self._communicator.leave("its gradients or parameters were not finite")
            raise divergence(agent.rank, agent.progress.steps)

    def _is_exchange_due(self) -> bool:
        agent = self._agent
        if self._steps_taken >= agent.settings.local_steps:
            return True
        return (
            agent.exchanges_missed > 0
            or self._membership.is_stalled
            or agent.pace.next_step_is_late()
        )

    def _make_up_steps(self, evaluation: Evaluation | None, scaling: LossScaling | None) -> float:
        """Step again on the last gradient, for each step that the others have taken beyond ours.

        Returns the trust that this agent's move then deserves. docs/methods.md has the reasons.
        """
        agent, taken = self._agent, self._steps_taken
        made = needed = taken
        # The others step on meanwhile. An agent with a slow optimizer could chase them for ever.
        for _chase in range(2):
            needed = agent.settings.local_steps * (1 + agent.exchanges_missed)
            if needed > _MOST_STEPS_ON_A_GRADIENT * taken:
                self._warn_of_slowness()
                return 0.0
            while made < needed and not agent.descent.faults.skipped:
                self._step_locally(evaluation, scaling)
                made += 1
        return float((taken / needed) ** 0.25)

    def _warn_of_slowness(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            logging.getLogger("fedcons").warning(
                "agent %d fell so far behind the others that its latest steps do not count",
                self._agent.rank,
            )

    def _trust_outside_step(self) -> float:
        """With no gradient at hand, a move counts only if the others' model has not moved on."""
        has_move = self._steps_taken > 0 or self._agent.has_reloaded
        return float(has_move and not self._agent.exchanges_missed)

    def _ask(self, request: LoopRequest) -> None:
        agent = self._agent
        request.steps_taken = self._steps_taken
        self._communicator.ask(request)
        self._steps_taken, self._training = 0, request.training
        self._has_final_model = request.is_at_end
        agent.descent.faults.count_exchange(agent.common.was_finite())
        with torch.no_grad():
            agent.descent.project()  # the mean is rounded, and may have left the bounds
            agent.local_step.anchors = []
            if not request.declares_weights:
                agent.local_step.anchor()
        self._reloads.remember()
        self._drift.record_exchange(self.disagreement)
        agent.pace.begin_period()

    # Saved states

    def snapshot(self) -> Packed:
        """The multipliers are left out. They hold only among the members of the moment."""
        agent = self._agent
        saved: Packed = {"format_version": FORMAT_VERSION, "steps": agent.progress.steps}
        saved["kept_is_own"] = dict(agent.kept.is_own)
        if not local.is_wrapped(agent.optimizer):
            saved["trained_values"] = pack(agent.local_step.tensors)
        has_own_steps = self._steps_taken or agent.has_reloaded
        if agent.count and has_own_steps and not self._has_new_state:
            saved["common"] = agent.common.last_mean()
        return saved | agent.loads.describe_weights(self._training)

    def restore(self, snapshot: Packed) -> None:
        agent = self._agent
        agent.progress.steps = snapshot.get("steps", 0)
        agent.kept.is_own = snapshot.get("kept_is_own", {}) | agent.kept.is_own
        tensors = agent.local_step.tensors
        for tensor, values in zip(tensors, snapshot.get("trained_values", ()), strict=False):
            tensor.detach().copy_(values)
        agent.loads.note_state(snapshot)
        self._has_new_state = True
