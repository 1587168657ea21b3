"""The group that needs every agent. It exchanges on the loop's own thread, and in place."""

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from functools import partial

import numpy as np
import torch

from fedcons.network.agreement import digest
from fedcons.network.liveness.calls import current_call, within
from fedcons.network.purposes import Purpose
from fedcons.optim.loop import local
from fedcons.optim.loop.agent import Agent, LoopSetup
from fedcons.optim.loop.combinations import is_one_sum
from fedcons.optim.loop.counting.count import Cover
from fedcons.optim.loop.group.base import AgentGroup
from fedcons.optim.loop.mixing.base import LoopStatus, Part, SumMixing
from fedcons.optim.loop.mixing.common_model import GroupForm
from fedcons.optim.loop.mixing.gradients.stepping import MeanSteps
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.loop.state import LoopState
from fedcons.optim.numerics.parameters import assign
from fedcons.optim.replica import loading, sharing
from fedcons.optim.replica.buffer_copies import BufferCopies


class _Loss(IntEnum):
    """How much of a loaded state an agent cannot use. All do without the most that any must."""

    NOTHING = 0
    MIXING = 1
    EVERYTHING = 2


class FixedGroup(AgentGroup):
    """All the agents of the replica's network, which make the same calls at the same steps."""

    def __init__(self, setup: LoopSetup, exact_multipliers: np.ndarray | None = None) -> None:
        """`exact_multipliers` is the μ that exact steps have left, all in one vector."""
        self._setup = setup
        self._replica, self._network = replica, network = setup.replica, setup.replica.network
        self._progress = setup.progress
        self.ranks = list(range(network.size))
        self._exact_multipliers = exact_multipliers
        #: None unless the sums are masked. It is made now, before a batch changes the buffers.
        self._copies: BufferCopies | None = None
        if network.hides_sums and is_one_sum(setup.settings.mixing):
            self._copies = BufferCopies(replica)
        self._check_bounds()

    @property
    def _is_running(self) -> bool:
        return self.has_agent and self.loaded is None

    def begin_step(self) -> bool:
        return not self._start_if_due()

    def end_step(self) -> bool:
        is_due = self._progress.steps % self._setup.settings.local_steps == 0
        return is_due and not self._progress.converged

    def exchange(self, busy: bool = True, has_stepped: bool = True, holds: bool = False) -> None:
        """`busy` is false in `finish`, where `holds` may keep the multipliers as they are."""
        self.exchange_within_step(busy, has_stepped, holds)
        self._align_if_apart()

    def exchange_within_step(
        self, busy: bool = True, has_stepped: bool = True, holds: bool = False
    ) -> None:
        agent = self.agent
        cover = self._withhold_uncovered_moves(sends_figures=busy)
        agent.stage()
        residual = math.inf
        if busy and agent.convergence:
            residual = agent.convergence.residual(agent.mixing.disagreement)
        status = LoopStatus(
            busy=busy,
            failed_agent=agent.rank if agent.faults.failed else None,
            residual=residual if cover.has_figures else math.inf,
            has_stepped=has_stepped,
            has_reloaded=agent.multipliers.is_reset_due,
        )
        part = Part(status, holds, agent.has_jumped)
        agent.mixing.send(part)
        agent.commit(part)

    def _withhold_uncovered_moves(self, sends_figures: bool = False) -> Cover:
        """Under masks, put back what fewer than three sites have moved, before any mean."""
        if self.agent.count is None:
            return Cover(has_moves=True, has_figures=True)
        return self.agent.count.withhold(self._network, sends_figures=sends_figures)

    def _align_if_apart(self) -> None:
        if self.agent.mean_steps:
            self.agent.mean_steps.align_if_apart(self.agent.rank, self._progress.steps)

    def finish(self) -> None:
        self._start_if_due()
        agent, progress, period = self.agent, self._progress, self._setup.settings.local_steps
        if agent.is_alone:
            return
        # The multipliers stand in for this agent's gradient, but only through a short wait.
        short_wait = 2 * self._network.graph.diameter + 2
        exchanges = 0
        agent.look_for_changes()
        while True:
            status = agent.receive(with_gradients=False)
            if status is not None and not status.busy:
                if exchanges and not status.has_stepped:  # it only found that all had finished
                    progress.steps -= period
                return
            agent.verify(status)
            exchanges += 1
            is_short_wait = exchanges <= short_wait
            if agent.own_steps:  # what follows moves the weights, but is no step on the site's rows
                agent.own_steps.save()
            if not is_short_wait:
                self._step_along_multipliers()
            agent.project()
            own_steps = progress.steps % period
            progress.steps += period - own_steps
            self.exchange(busy=False, has_stepped=own_steps > 0, holds=is_short_wait)
            if agent.mean_steps:
                agent.mean_steps.take_due(sum_again=partial(self._follow_inner, agent.mean_steps))

    def _follow_inner(self, mean_steps: MeanSteps) -> None:
        """Take part in a sum that the others' optimizers make in the middle of their step."""
        self.exchange_within_step(busy=False)
        mean_steps.use_inner_mean()

    def _step_along_multipliers(self) -> None:
        """Move as E local steps with no gradient would, which lets the multipliers drain away."""
        agent = self.agent
        stiffnesses = agent.mixing.stiffness() * agent.local_step.directions()
        stiffnesses[agent.local_step.statistics.uses.is_idle] = 0
        for tensor, correction, stiffness in zip(
            agent.tensors, agent.multipliers.corrections, stiffnesses, strict=True
        ):
            if stiffness and correction is not None:
                tensor.add_(correction, alpha=-agent.settings.local_steps / stiffness)

    def average(self, buffers: Sequence[torch.Tensor]) -> None:
        self._start_if_due()
        self.agent.look_for_changes()
        self.stop()
        self._withhold_uncovered_moves()
        if self.agent.mean_steps and self.agent.count:  # which keeps a site's own change out
            self.agent.mixing.restart(same_everywhere=False)
            self._align_if_apart()
        sharing.average(self._network, list(self._replica.trained), buffers)
        self.agent.restart(same_everywhere=True)
        self.agent.begin_period()

    def regroup(self) -> None:
        """Go on with the parameter groups as they now are, keeping the multipliers."""
        self._check_bounds()
        if self._is_running:
            with torch.no_grad():
                earlier = self.agent
                earlier.look_for_changes()
                if earlier.mixing.in_flight:
                    earlier.receive(with_gradients=False)
                self._withhold_uncovered_moves()
                self.agent = self._new_agent()
                self.agent.inherit(earlier)
                self.agent.restart(same_everywhere=False)
                self._align_afresh(is_behind=False)
                self.agent.changes.remember()

    def stop(self) -> None:
        if self.has_agent:
            self.agent.mixing.drop()

    def _check_bounds(self) -> None:
        """Refuse bounds that do not fit now, and not at the first step."""
        optimizer = self._setup.optimizer
        if not local.is_wrapped(optimizer) and any(g["bounds"] for g in optimizer.param_groups):
            self._replica.problem(optimizer.param_groups)

    # Starting

    def _start_if_due(self) -> bool:
        """Make the agent at the first call, and after a load. Says if that changed its weights."""
        if self._is_running:
            return False
        with within(current_call() + (", after load_state_dict()" if self.has_agent else "")):
            self.stop()
            # In mid-run, agent 0's weights may differ from the others' by its own steps.
            keeps_own = self._copies is not None and self.has_agent
            own = self.loaded if self.loaded and self._is_own(self.loaded) else LoopState()
            saved = own.checksums_by_key(self._replica.first_checksums)
            weights_changed = not keeps_own and loading.take_loaded_by_agent_0(self._replica, saved)
            self.agent, self.has_agent = self._new_agent(), True
            is_behind = self._resume(own)
        self._exact_multipliers = self.loaded = None
        return weights_changed or is_behind

    def _new_agent(self) -> Agent:
        network = self._network
        form = GroupForm(network.rank, network.size, self._copies is not None, network)
        return Agent(self._setup, form, self._copies)

    def _resume(self, own: LoopState) -> bool:
        """Resume if every agent has loaded its own state of one step, and else start afresh.

        Multipliers must add up to 0, so they are kept only if all agents have those of one step.
        They are kept even where the rest of the mixing's state is of no use.
        Returns whether this agent has taken the model of one with more steps.
        """
        network, agent, steps = self._network, self.agent, self._progress.steps
        saved = own.engine
        if saved is None or not agent.fits(saved):
            loss = _Loss.EVERYTHING
        else:
            loss = _Loss.NOTHING if self._mixing_can_resume(own) else _Loss.MIXING
        latest, minus_earliest, greatest_loss, any_lacks_multipliers = network.max(
            Purpose.CONTROL, steps, -steps, loss, self._exact_multipliers is None
        )
        at_one_step = latest == -minus_earliest
        self._progress.steps = int(latest)

        if saved is not None and at_one_step:
            if greatest_loss == _Loss.NOTHING:
                agent.restore(saved)
                return False
            if greatest_loss == _Loss.MIXING:
                agent.keep_learnt(saved)
        takes_furthest = not (at_one_step or network.hides_sums)
        if takes_furthest:
            self._take_model_of(network.who(Purpose.CONTROL, steps == latest)[0])
        differing = sharing.differing(network, agent.tensors)
        if differing and self._copies:
            self._replica.require_cover_for_mean(differing)
        agent.restart(same_everywhere=not differing)
        self._align_afresh(is_behind=steps < latest)
        has_multipliers = at_one_step and not (any_lacks_multipliers or agent.mean_steps)
        if self._exact_multipliers is not None and has_multipliers:
            corrections = [agent.multipliers.allocate(k) for k in range(len(agent.tensors))]
            assign(corrections, -self._exact_multipliers)
        return takes_furthest and steps < latest

    def _align_afresh(self, is_behind: bool) -> None:
        """Agents that step along one mean need one optimizer state, which is the furthest one's."""
        if mean_steps := self.agent.mean_steps:
            mean_steps.alignment.note_load()
            mean_steps.alignment.has_followed = is_behind
            self._align_if_apart()

    def _take_model_of(self, agent: int) -> None:
        """A mean with models that have less training behind them would spoil this one's."""
        network, model = self._network, self._replica.model
        at_site, named = self._replica.site_buffers(), model.tensors() if model else {}
        shared = {name: tensor for name, tensor in named.items() if name not in at_site}
        in_model = sharing.in_common(network, shared) if model else {}
        tensors = list(dict.fromkeys([*self._replica.first_checksums, *in_model.values()]))
        sharing.follow(network, tensors, source=agent)

    def _mixing_can_resume(self, own: LoopState) -> bool:
        """Say whether the loaded state suits this way of mixing, and the present weights."""
        if LoopSettings(**own.settings).mixing != self._setup.settings.mixing:
            return False
        if not isinstance(self.agent.mixing, SumMixing):  # whose state has the last mean
            return True
        saved = own.checksums_by_key(self._replica.first_checksums)
        return all(sharing.checksum(tensor) == saved.get(tensor) for tensor in self.agent.tensors)

    # Saved states

    def add_to_state(self, state: LoopState) -> LoopState:
        engine = self.agent.snapshot() if self._is_running else None
        graph = digest(self._network.graph.edges)
        return replace(state, engine=engine, agent=self._network.rank, graph=graph)

    def load(self, state: LoopState) -> bool:
        self._exact_multipliers = None
        return self._is_own(state)

    def _is_own(self, state: LoopState) -> bool:
        """Say whether this very agent saved it, with this method, graph and settings."""
        network, settings = self._network, self._setup.settings
        # A way of mixing can go on from another's state. An agent alone may have min_agents.
        theirs = replace(
            LoopSettings(**state.settings),
            method=settings.method,
            mixing=settings.mixing,
            min_agents=settings.min_agents,
        )
        place = state.optimizer, state.agent, state.graph
        return theirs == settings and place == (
            self._setup.name,
            network.rank,
            digest(network.graph.edges),
        )
