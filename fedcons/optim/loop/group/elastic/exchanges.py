"""The exchanges of one view. All of an exchange's messages come before any of its effects."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fedcons.network.membership.view_network import Payload, ViewNetwork
from fedcons.optim.loop.counting.count import Count
from fedcons.optim.loop.faults import warn_of_lone_rollback
from fedcons.optim.loop.group.elastic.member import Member
from fedcons.optim.loop.group.elastic.request import LoopRequest, RequestKind
from fedcons.optim.loop.mixing.base import LoopStatus, Part
from fedcons.optim.loop.mixing.gradients.stepping import MeanSteps
from fedcons.optim.loop.mixing.words import from_words, to_words
from fedcons.optim.replica import serialization
from fedcons.optim.state import Packed

#: The multipliers are kept for a member until it has missed so many steps and so many exchanges.
#: After that they would pull the model towards where it was long ago.
_STALE_STEPS, _STALE_EXCHANGES = 32, 4


@dataclass(frozen=True)
class _MemberFigures:
    """What the group sums beside the model. In the arrays, each member fills only its own place."""

    is_present: np.ndarray
    is_in_step: np.ndarray
    is_finishing: np.ndarray
    has_moved: np.ndarray
    steps: np.ndarray
    step_seconds: np.ndarray
    period_seconds: np.ndarray

    #: The local steps behind all the moves.
    steps_taken: float
    #: The number of members that have been given new objects to keep in step.
    new_kept: float


class Exchanges:
    """Makes one view's exchanges, at one of its members."""

    def __init__(self, agent: Member, network: ViewNetwork) -> None:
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

    def give_up_turn(self) -> str:
        """Return the tag of the next exchange, which the members are to spend on a sum."""
        tag = self.next_tag
        self._count += 1
        return tag

    def make_one(self, request: LoopRequest | None) -> None:
        """Make the next exchange. Without a request, this agent only passes on the others' sums."""
        agent, network = self._agent, self._network
        trust = request.trust if request else 0.0
        if agent.count:
            trust = self._spend_move(agent.count, request, trust)
        own = self._own_figures(request, trust)
        part = self._own_part(request is not None, trust, own)
        agent.mixing.send(part)
        figures = from_words(agent.mixing.group_totals, like=own)
        if figures.new_kept:
            agent.kept.compare(network)
        kept = self._pass_on_kept(figures, request)

        if request is not None and kept is not None:
            agent.kept.take(kept, request.is_in_step)
        tag = self.next_tag
        self._count += 1
        with agent.feeds.committing(tag):
            agent.commit(part)
        self._record(figures, tag)
        if agent.mean_steps:
            self._keep_together(agent.mean_steps, request)
        if request is not None:
            self._answer(figures, request)

    def _spend_move(self, count: Count, request: LoopRequest | None, trust: float) -> float:
        """Let a move into one masked sum at most, and only beside two others. Returns its trust.

        If the view ends, its sum may have been completed somewhere. A second sum of the same moves,
        without a lost site's, would then show that site's. So the others' are dropped too.
        """
        cover = count.withhold(self._network, is_present=request is not None, has_move=trust > 0)
        if request is not None:
            request.trust = 0.0
        return trust if cover.has_moves else 0.0

    def _own_part(self, is_present: bool, trust: float, figures: _MemberFigures) -> Part:
        """A jump stands only if every member that is up to date has changed its weights too.

        Under masks it always stands, since the mean of the rest could be that of too few sites.
        """
        agent = self._agent
        has_jumped, is_behind = is_present and agent.has_jumped, agent.exchanges_missed > 0
        has_kept_weights = not (agent.changes.period.changes or has_jumped)
        has_reloaded = is_present and agent.multipliers.is_reset_due
        return Part(
            status=LoopStatus(busy=trust > 0, residual=math.inf, has_reloaded=has_reloaded),
            has_jumped=has_jumped,
            is_present=is_present,
            trust=trust,
            refuses_jumps=is_present and has_kept_weights and not (agent.count or is_behind),
            is_behind=is_behind and not agent.count,
            missed=agent.exchanges_missed,
            group_words=to_words(figures),
        )

    def _own_figures(self, request: LoopRequest | None, trust: float) -> _MemberFigures:
        agent, pace = self._agent, self._agent.pace
        is_finishing = request is not None and request.kind is RequestKind.FINISH
        # The time of a private step, and so being left out as slow, would tell its batch's size.
        is_timed = agent.replica.private is None

        def own(value: float) -> np.ndarray:
            return np.eye(1, self._network.size, self._network.rank)[0] * value

        return _MemberFigures(
            is_present=own(request is not None),
            is_in_step=own(request is not None and request.is_in_step),
            is_finishing=own(is_finishing),
            has_moved=own(trust > 0),
            steps=own(agent.progress.steps if request else 0),
            step_seconds=own(pace.step_seconds if is_timed and not is_finishing else 0),
            period_seconds=own(pace.period_seconds if is_timed else 0),
            steps_taken=request.steps_taken if request and trust else 0,
            new_kept=agent.kept.has_new_objects,
        )

    def _pass_on_kept(self, figures: _MemberFigures, request: LoopRequest | None) -> Packed | None:
        """Members that have fewer steps than the rest get the rest's scheduler and its like."""
        is_ahead = (figures.is_present > 0) & (figures.steps == figures.steps.max())
        if (is_ahead & (figures.is_in_step > 0)).any():
            is_ahead &= figures.is_in_step > 0
        is_behind = (figures.is_present > 0) & (figures.steps < figures.steps.max())
        if not figures.is_finishing.all():  # one that is finishing needs them only at the end
            is_behind &= figures.is_finishing == 0
        if not is_behind.any():
            return None

        def pack() -> Payload:
            return serialization.pack(self._agent.kept.read(bool(request and request.is_in_step)))

        ahead, behind = np.flatnonzero(is_ahead).tolist(), np.flatnonzero(is_behind).tolist()
        return self._network.relay(
            "what is kept in step", ahead, behind, pack, serialization.unpack
        )

    def _record(self, figures: _MemberFigures, tag: str) -> None:
        """Count the exchange. Every member draws the same conclusions from its figures."""
        agent, view = self._agent, self._network.view
        for rank in view.ranks:
            agent.attendance[rank] += 1
        agent.version = agent.version.after_exchange(
            tag=tag,
            local_steps=round(figures.steps_taken),
            steps=int(figures.steps.max()),
            is_final=bool(figures.is_finishing.all()),
        )
        agent.pace.plan(self._network.rank, figures.step_seconds, figures.period_seconds)
        self._absences = np.where(figures.has_moved, 0, self._absences + 1)
        if (self._absences == self._longest_absence + 1).any():
            agent.multipliers.zero(everywhere=True)

    def _keep_together(self, mean_steps: MeanSteps, request: LoopRequest | None) -> None:
        """The others wait for a slow agent if all must be aligned, or if its backlog is full."""
        agent, mixing = self._agent, mean_steps.mixing
        if mixing.alignment.is_apart and mixing.are_all_present:
            version, agent.version = agent.version, replace(agent.version, is_final=False)
            agent.feeds.start_from(version.tag)  # since a copy that is on its way is out of date
            mean_steps.align_if_apart(agent.rank, version.steps)
            agent.version = version
        if mixing.alignment.is_apart or not mixing.has_room:
            agent.pace.forget_plan()
        if request is not None and request.kind is RequestKind.FINISH:
            mean_steps.take_due()

    def _answer(self, figures: _MemberFigures, request: LoopRequest) -> None:
        """Note what concerns only a member whose loop was waiting for the exchange."""
        agent, ranks = self._agent, self._network.view.ranks
        present = np.flatnonzero(figures.is_present)
        agent.note_agents({ranks[member]: figures.is_finishing[member] for member in present})
        agent.exchanges_missed, request.trust = 0, 0.0
        request.is_at_end = agent.version.is_final
        if agent.mixing.is_jump_refused:
            warn_of_lone_rollback(agent.rank, agent.progress.steps)
