"""One agent's state under `min_agents`, which its loop and its communicator take turns at."""

from collections.abc import Mapping, Sequence

from fedcons.network.membership.membership import Membership
from fedcons.network.study import has_masks
from fedcons.optim.loop.agent import Agent, LoopSetup
from fedcons.optim.loop.group.elastic.handover.feeding import Feeds
from fedcons.optim.loop.group.elastic.handover.fetching import Fetched
from fedcons.optim.loop.group.elastic.kept import KeptInStep, Stateful
from fedcons.optim.loop.group.elastic.pace import Pace
from fedcons.optim.loop.group.elastic.rest import RestOfModel
from fedcons.optim.loop.group.elastic.versions import Version
from fedcons.optim.loop.mixing.base import SumMixing
from fedcons.optim.loop.mixing.common_model import GroupForm
from fedcons.optim.replica.buffer_copies import BufferCopies
from fedcons.optim.replica.streams import LoopStreams


class Member(Agent):
    """An `Agent`, and what it needs to come and go.

    The communicator touches what the loop steps on only during a `LoopRequest`.
    """

    mixing: SumMixing

    def __init__(self, setup: LoopSetup, kept: Sequence[Stateful], membership: Membership) -> None:
        optimizer, replica, size = setup.optimizer, setup.replica, membership.size
        form = GroupForm(membership.rank, size, has_masks(), fixed_network=None)
        super().__init__(setup, form, BufferCopies(replica) if form.is_masked else None)
        self.min_agents = membership.min_agents
        self.common = self.mixing.common
        self.rest = RestOfModel(replica, form.is_masked)
        self.streams = LoopStreams([*self.tensors, *self.rest.tensors().values()])
        self.kept = KeptInStep(optimizer, kept, setup.progress)
        self.pace = Pace(membership.clock.now, setup.settings.local_steps, self.min_agents)
        self.feeds = Feeds(
            membership,
            self.mixing,
            optimizer,
            self.stepping,
            self.streams,
            self.rest.frozen,
            replica.network.traffic,
        )

        self.version = Version()
        #: For each rank, the exchanges behind that version that it was a member of.
        self.attendance = [0] * size
        #: A neighbour's model, from a fetch until a view has opened.
        self.fetched: Fetched | None = None
        #: The view in which the multipliers were last set to 0, and its members. They add up to 0
        #: over those processes.
        self.multipliers_view = ""
        self.multipliers_members: list[str] = []
        #: The exchanges that have gone ahead since this agent's parameters were the common ones.
        self.exchanges_missed = 0
        #: The ranks that trained in the last exchange.
        self.agents = [self.rank]
        #: Whether the weights that it last declared were others than it began with.
        self.has_loaded = False

    def take_weights_as_common(self) -> None:
        """Go on from the weights as they are, which it has declared or has been handed."""
        self.feeds.start_from(None)
        self.restart(same_everywhere=True)
        self.method.memory.clear()
        self.exchanges_missed = 0
        if self.own_steps:
            self.own_steps.begin_period()
        if self.mean_steps:
            self.mean_steps.alignment.note_load()

    def note_agents(self, is_finishing: Mapping[int, bool]) -> None:
        """Take note of who is there. One that only waits in `finish` must not be chosen to save."""
        training = [rank for rank, waits in is_finishing.items() if not waits]
        self.agents = training or list(is_finishing)
