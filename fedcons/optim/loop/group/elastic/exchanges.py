"""The exchanges of one view. All of an exchange's messages come before any of its effects."""

from dataclasses import dataclass, replace

import numpy as np

from fedcons.network.membership.view_network import Payload, ViewNetwork
from fedcons.optim.loop.counting.move_count import MoveCount
from fedcons.optim.loop.group.elastic import serialization
from fedcons.optim.loop.group.elastic.common import Part
from fedcons.optim.loop.group.elastic.member import Agent
from fedcons.optim.loop.group.elastic.request import LoopRequest, RequestKind
from fedcons.optim.loop.mixing.summary import StepFigures, SummaryPiece
from fedcons.optim.state import Packed

#: The multipliers are kept for a member until it has missed so many steps and so many exchanges.
#: After that they would pull the model towards where it was long ago.
_STALE_STEPS, _STALE_EXCHANGES = 32, 4


@dataclass(frozen=True)
class _Roll(StepFigures):
    """The header of a sum. In the first seven arrays, each member fills only its own place."""

    is_present: np.ndarray
    is_in_step: np.ndarray
    is_finishing: np.ndarray
    has_moved: np.ndarray
    steps: np.ndarray
    step_seconds: np.ndarray
    period_seconds: np.ndarray

    #: The local steps behind all the moves.
    steps_taken: np.ndarray
    #: The number of members that have been given new objects to keep in step.
    new_kept: np.ndarray
    #: For each buffer, the members that have changed it.
    changed_buffers: np.ndarray
    #: Under masks, the number of members whose move has a reload in it. Otherwise it is empty.
    reloads: np.ndarray


class Exchanges:
    """Makes one view's exchanges, at one of its members."""

    def __init__(self, agent: Agent, network: ViewNetwork) -> None:
        self._agent = agent
        self._network = network
        self._count = 0
        self._longest_absence = max(_STALE_STEPS // agent.settings.local_steps, _STALE_EXCHANGES)
        #: For each member, the exchanges since it last moved the model.
        self._absences = np.zeros(network.size, int)

    @property
    def next_tag(self) -> str:
        """The name of the next exchange, and of the model that it will give."""
        return f"{self._network.view.name}/{self._count + 1}"

    def make_one(self, request: LoopRequest | None) -> None:
        """Make the next exchange. Without a request, this agent only passes on the others' sums."""
        agent, network = self._agent, self._network
        part = Part(request is not None, request.trust if request else 0.0)
        if agent.count:
            part = self._spend_move(agent.count, request, part)
        header = SummaryPiece(self._own_roll(request, part))
        agent.common.add_up(network, header, part)
        roll = header.summary
        if roll.reloads.any():
            agent.common.add_up_exactly(network, part)
        buffer_means = agent.rest.add_up(network, roll.changed_buffers, bool(part.trust))
        if roll.new_kept.any():
            agent.kept.compare(network)
        kept = self._pass_on_kept(roll, request)

        if request is not None and kept is not None:
            agent.kept.take(kept, request.is_in_step)
        steps = roll.multiplier_steps(agent.settings, agent.local_step.directions())
        if roll.reloads.any():  # the multipliers belong to the weights that were replaced
            agent.common.zero_multipliers()
            steps[:] = 0
        tag = self.next_tag
        self._count += 1
        with agent.feeds.committing(tag):
            agent.common.commit(part, int(roll.has_moved.sum()), steps)
        agent.rest.commit(buffer_means, part.is_present)
        self._record(roll, tag)
        if request is not None:
            self._update_own_state(roll, request)

    def _spend_move(self, count: MoveCount, request: LoopRequest | None, part: Part) -> Part:
        """Let a move into one masked sum at most, and only beside two others.

        If the view ends, its sum may have been completed somewhere. A second sum of the same moves,
        without a lost site's, would then show that site's. So the others' are dropped too.
        """
        common, has_move = self._agent.common.last_mean(), part.trust > 0
        cover = count.withhold(self._network, common, is_present=part.is_present, has_move=has_move)
        if request is not None:
            request.trust = 0.0
        if not (has_move and cover.has_moves):
            return replace(part, trust=0.0)
        # A share of a reload would leave the model between the old weights and the new.
        return replace(part, trust=1.0) if self._agent.has_reloaded else part

    def _own_roll(self, request: LoopRequest | None, part: Part) -> _Roll:
        agent, pace = self._agent, self._agent.pace
        is_finishing = request is not None and request.kind is RequestKind.FINISH

        def own(value: float) -> np.ndarray:
            return np.eye(1, self._network.size, self._network.rank)[0] * value

        return _Roll(
            **vars(StepFigures.of(agent.local_step, part.trust, compares_signs=True)),
            is_present=own(part.is_present),
            is_in_step=own(request is not None and request.is_in_step),
            is_finishing=own(is_finishing),
            has_moved=own(part.trust > 0),
            steps=own(agent.progress.steps if part.is_present else 0),
            step_seconds=own(0 if is_finishing else pace.step_seconds),
            period_seconds=own(pace.period_seconds),
            steps_taken=np.array([request.steps_taken if request and part.trust else 0], float),
            new_kept=np.array([agent.kept.has_new_objects], float),
            changed_buffers=agent.rest.changed_buffers(part.trust > 0),
            reloads=np.array([part.trust > 0 and agent.has_reloaded] if agent.count else [], float),
        )

    def _pass_on_kept(self, roll: _Roll, request: LoopRequest | None) -> Packed | None:
        """Members that have fewer steps than the rest get the rest's scheduler and its like."""
        is_ahead = (roll.is_present > 0) & (roll.steps == roll.steps.max())
        if (is_ahead & (roll.is_in_step > 0)).any():
            is_ahead &= roll.is_in_step > 0
        is_behind = (roll.is_present > 0) & (roll.steps < roll.steps.max())
        if not roll.is_finishing.all():  # one that is finishing needs them only at the end
            is_behind &= roll.is_finishing == 0
        if not is_behind.any():
            return None

        def pack() -> Payload:
            return serialization.pack(self._agent.kept.read(bool(request and request.is_in_step)))

        ahead, behind = np.flatnonzero(is_ahead).tolist(), np.flatnonzero(is_behind).tolist()
        return self._network.relay(
            "what is kept in step", ahead, behind, pack, serialization.unpack
        )

    def _record(self, roll: _Roll, tag: str) -> None:
        """Note what every member notes alike."""
        agent, view = self._agent, self._network.view
        for rank in view.ranks:
            agent.attendance[rank] += 1
        agent.version = agent.version.after_exchange(
            tag=tag,
            local_steps=round(roll.steps_taken.item()),
            steps=int(roll.steps.max()),
            is_final=bool(roll.is_finishing.all()),
        )
        agent.pace.plan(self._network.rank, roll.step_seconds, roll.period_seconds)
        self._absences = np.where(roll.has_moved, 0, self._absences + 1)
        if (self._absences == self._longest_absence + 1).any():
            agent.common.zero_multipliers()

    def _update_own_state(self, roll: _Roll, request: LoopRequest) -> None:
        agent, statistics = self._agent, self._agent.local_step.statistics
        roll.compare_signs(statistics, roll.has_moved.sum(), agent.settings.local_steps)
        statistics.lr_sums[:] = 0
        agent.gradients.used |= roll.forces > 0
        ranks = self._network.view.ranks
        agent.note_agents({ranks[m]: roll.is_finishing[m] for m in np.flatnonzero(roll.is_present)})
        agent.exchanges_missed, request.trust = 0, 0.0
        if agent.count:
            agent.count.begin_period()
            agent.has_reloaded = False
        request.is_at_end = agent.version.is_final
