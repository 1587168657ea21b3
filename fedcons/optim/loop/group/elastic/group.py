"""The group under `min_agents`, as the training loop's own thread sees it."""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from fedcons import __version__
from fedcons.errors import InputError
from fedcons.network.membership import joining
from fedcons.network.membership.terms import Terms
from fedcons.network.pooling.keys import SumKeys
from fedcons.network.pooling.rounds import Wanted
from fedcons.optim.arguments import UsageError
from fedcons.optim.loop.agent import LoopSetup
from fedcons.optim.loop.faults import divergence
from fedcons.optim.loop.group.base import AgentGroup
from fedcons.optim.loop.group.elastic.communicator import Communicator
from fedcons.optim.loop.group.elastic.kept import Stateful
from fedcons.optim.loop.group.elastic.loads import Loaded, has_new_weights, has_saved_weights
from fedcons.optim.loop.group.elastic.member import Member
from fedcons.optim.loop.group.elastic.request import LoopRequest, RequestKind
from fedcons.optim.loop.mixing.all import AllMixing
from fedcons.optim.loop.state import LoopState
from fedcons.optim.replica import loading
from fedcons.optim.replica.agreement import Replica
from fedcons.optim.replica.model import describe

#: An agent that would have to take more steps than this on each gradient has no say.
_MOST_STEPS_ON_A_GRADIENT = 32


@contextlib.contextmanager
def _unseen_by_autograd(replica: Replica) -> Iterator[None]:
    """Let a pending backward pass run, even if the model is brought up to date meanwhile."""
    rest = replica.model.parts().values() if replica.model else ()
    with contextlib.ExitStack() as stack:
        for tensor in {*replica.first_checksums, *rest}:
            if not tensor.is_inference():
                stack.enter_context(torch.autograd._unsafe_preserve_version_counter(tensor))  # noqa: SLF001
        yield


class ElasticGroup(AgentGroup):
    """The agents that are there at the moment. Its `Communicator` does all that involves them."""

    agent: Member
    has_agent = True

    def __init__(self, setup: LoopSetup, terms: Terms, kept: Sequence[Stateful]) -> None:
        """Wait until the run has begun, or is found to be under way. The replica has no links."""
        lr, model = setup.optimizer.defaults.get("lr"), setup.replica.model
        settings = {"the version of fedcons": __version__, "lr": None if lr is None else float(lr)}
        shared = settings | setup.replica.settings | (describe(model.tensors()) if model else {})
        self._membership = membership = joining.open_membership(replace(terms, settings=shared))
        with torch.no_grad():
            self.agent = Member(setup, kept, membership)
        self._communicator = Communicator(self.agent, membership)
        joining.leave_at_exit(self._communicator.leave)
        joining.sum_by(self.all_reduce)
        self._keys = SumKeys(membership.totals)
        #: The local steps since this agent last had the common model, and the trust in their move.
        self._steps_taken, self._trust = 0, 0.0
        self._has_compared = False
        #: The training behind the last common model that the loop has had.
        self._training = 0
        #: Whether its last step brought it the model that the others have finished with.
        self._has_final_model = False
        self._has_warned_of_slowness = False
        #: The outcome of the latest comparison of models.
        self._comparison = LoopRequest(RequestKind.BEGIN, loaded=Loaded())
        self._ask(self._comparison)
        loading.note_first_values(setup.replica)

    def begin_step(self) -> bool:
        progress = self.agent.progress
        self.agent.streams.note()
        self.agent.kept.catch_up()
        if self._membership.failure is not None:
            raise self._membership.failure
        self._has_final_model = False
        self._note_call(is_final=False)
        progress.steps += 1  # members that are inside a step compare its number
        self._comparison = self._compare_if_due(is_in_step=True)
        progress.steps -= 1
        return not self._comparison.took_model

    def end_step(self) -> bool:
        agent, comparison = self.agent, self._comparison
        if comparison.took_model and (comparison.is_at_end or comparison.is_awaited):
            return not comparison.is_at_end
        self._leave_if_diverged()
        self._steps_taken += 1
        agent.pace.end_step()
        with self._membership.lock:
            self._membership.waits.note_step()
        return (
            self._steps_taken >= agent.settings.local_steps
            or agent.exchanges_missed > 0
            or self._membership.is_stalled
            or agent.pace.next_step_is_late()
        )

    def missed_steps(self) -> Iterator[None]:
        """Those that the others have taken beyond ours. docs/methods.md has the reasons."""
        agent, self._trust = self.agent, 0.0
        made = needed = taken = self._steps_taken
        if not taken:
            return
        # The others step on meanwhile. An agent with a slow optimizer could chase them for ever.
        for _chase in range(2):
            needed = agent.settings.local_steps * (1 + agent.exchanges_missed)
            if needed > _MOST_STEPS_ON_A_GRADIENT * taken:
                self._warn_of_slowness()
                return
            while made < needed and not agent.faults.skipped:
                yield
                made += 1
        self._trust = float((taken / needed) ** 0.25)

    def exchange(self) -> None:
        if self.agent.mean_steps:  # its gradient counts for those that it has missed, if any
            self._trust = float(self.agent.exchanges_missed < _MOST_STEPS_ON_A_GRADIENT)
            if not self._trust:
                self._warn_of_slowness()
        self._ask(LoopRequest(RequestKind.EXCHANGE, is_in_step=True, trust=self._trust))

    def exchange_within_step(self) -> None:
        raise InputError(
            f"{type(self.agent.optimizer).__name__} calls its closure in the middle of a step, "
            'when no agent can come or go. Under min_agents, pass mixing="all"'
        )

    def finish(self) -> None:
        self._note_call(is_final=True)
        self._ask_outside_step(RequestKind.FINISH)
        self._has_final_model = False

    def average(self, buffers: Sequence[torch.Tensor]) -> None:
        """Take part in one exchange, which needs no other agent to call `average` too."""
        if not set(buffers) <= set(self.agent.replica.buffers().values()):
            raise UsageError("under min_agents, buffers are averaged only if model= was given")
        with self._membership.lock:
            self._keys.end_first_sums()
        self._ask_outside_step(RequestKind.EXCHANGE)

    def all_reduce(self, terms: np.ndarray) -> np.ndarray:
        """Sum the script's own figures. Unless some member is behind, the model is left alone."""
        agent, membership = self.agent, self._membership
        if agent.mean_steps and agent.mean_steps.loop_has_mean:
            raise UsageError(
                "under min_agents, call all_reduce before synchronize() or after step()"
            )
        # It may be called by evaluation code, or between a forward and a backward pass.
        with torch.inference_mode(False), torch.no_grad(), _unseen_by_autograd(agent.replica):
            if self._keys.has_begun_training:
                agent.kept.catch_up()
                self._compare_if_due(is_in_step=False)
            wanted = Wanted(self._keys.next_key(agent.progress.steps), terms)
            while not wanted.is_settled(membership):
                request = LoopRequest(RequestKind.SUM, wanted=wanted)
                self._communicator.ask(request)
                if request.took_model:
                    self._note_common_model(request)
                if request.must_exchange:
                    self._ask_outside_step(RequestKind.EXCHANGE)
            if self._keys.has_begun_training:
                agent.changes.remember()
        return wanted.total(membership)

    def _note_call(self, is_final: bool) -> None:
        with self._membership.lock:
            self._keys.note_call(is_final)

    def stop(self) -> None:
        raise UsageError("under min_agents every parameter group needs an lr")

    def _ask_outside_step(self, kind: RequestKind) -> None:
        """With no gradient at hand, a move counts only if the others' model has not moved on."""
        agent = self.agent
        agent.kept.catch_up()
        comparison = self._compare_if_due(is_in_step=False)
        if not (self._has_final_model or comparison.is_at_end):
            self._ask(LoopRequest(kind, trust=float(self._has_move and not agent.exchanges_missed)))
        if agent.mean_steps:
            agent.mean_steps.take_due()

    @property
    def _has_move(self) -> bool:
        return (
            self._steps_taken > 0 or self.agent.changes.period.has_changed or self.agent.has_jumped
        )

    def _compare_if_due(self, is_in_step: bool) -> LoopRequest:
        """Compare models before the first step, and whenever the user has loaded a state."""
        agent, request = self.agent, LoopRequest(RequestKind.COMPARE, is_in_step)
        agent.look_for_changes()
        if self._has_compared and self.loaded is None:
            return request

        state = self.loaded or LoopState()
        is_saved = has_saved_weights(agent, state)
        if agent.count and self._has_compared and not is_saved:
            # The weights may hold this site's own steps, so the change goes into its masked move.
            if agent.own_steps:
                agent.own_steps.note_change()
            if agent.mean_steps:
                agent.mean_steps.alignment.note_load()
            agent.note_new_model()
        else:
            request.loaded = self._describe_load(state, is_saved)
            if agent.count and is_saved:  # the site's own steps are taken out of its checkpoint
                for tensor, values in zip(agent.tensors, state.common, strict=False):
                    tensor.detach().copy_(values)
            self._ask(request)
        self._has_compared, self.loaded, agent.replica.overwritten = True, None, {}
        return request

    def _describe_load(self, state: LoopState, is_saved: bool | None) -> Loaded:
        agent, is_in_mid_run = self.agent, self._has_compared
        is_new = agent.changes.period.outweigh_steps if is_in_mid_run else has_new_weights(agent)
        # A state that does not count its training is taken to be of a run with every agent.
        training = state.steps * self._membership.size if state.training is None else state.training
        lacks_weights = is_saved is False and not is_new
        if is_in_mid_run and lacks_weights:  # a state alone has changed no weight
            training, lacks_weights = min(training, self._training), False
        is_common = state.training is not None and state.settings.get("mixing") == "gradients"
        return Loaded(training, bool(is_saved or is_new), lacks_weights, is_in_mid_run, is_common)

    def _leave_if_diverged(self) -> None:
        if self.agent.faults.failed:
            self._communicator.leave("its gradients or parameters were not finite")
            raise divergence(self.agent.rank, self.agent.progress.steps)

    def _warn_of_slowness(self) -> None:
        if not self._has_warned_of_slowness:
            self._has_warned_of_slowness = True
            logging.getLogger("fedcons").warning(
                "agent %d fell so far behind the others that its latest steps do not count",
                self.agent.rank,
            )

    def _ask(self, request: LoopRequest) -> None:
        request.steps_taken = self._steps_taken
        self._communicator.ask(request)
        self._note_common_model(request)

    def _note_common_model(self, request: LoopRequest) -> None:
        agent = self.agent
        self._steps_taken, self._training = 0, request.training
        self._has_final_model, self.ranks = request.is_at_end, agent.agents
        agent.stage()  # which counts any fault of this exchange before the next step
        with torch.no_grad(), np.errstate(all="ignore"):
            agent.project()  # the mean is rounded, and may have left the bounds
        agent.pace.begin_period()

    # Saved states

    def add_to_state(self, state: LoopState) -> LoopState:
        """The multipliers are left out. They hold only among the members of the moment."""
        agent = self.agent
        state = replace(state, training=self._training, kept_is_own=dict(agent.kept.is_own))
        if agent.count and self._has_move and isinstance(agent.mixing, AllMixing):
            state = replace(state, common=agent.mixing.common.last_mean())
        return state

    def load(self, state: LoopState) -> bool:
        """A state that has no checksums claims any weights that were loaded too early."""
        agent = self.agent
        with self._membership.lock:
            self._keys.note_load()
        agent.kept.is_own = state.kept_is_own | agent.kept.is_own
        if state.steps and not (state.checksums or has_new_weights(agent)):
            loading.restore_overwritten(agent.replica, saved=None)
        return True
