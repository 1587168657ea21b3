"""One agent's state under `min_agents`, which its loop and its communicator take turns at."""

from collections.abc import Mapping, Sequence

import torch

from fedcons.network.membership.membership import Membership
from fedcons.network.study import has_masks
from fedcons.optim.loop.agent import Descent
from fedcons.optim.loop.counting.move_count import MoveCount
from fedcons.optim.loop.gradients import CorrectedGradients
from fedcons.optim.loop.group.elastic.common import CommonModel
from fedcons.optim.loop.group.elastic.handover.feeding import Feeds
from fedcons.optim.loop.group.elastic.handover.fetching import Fetched
from fedcons.optim.loop.group.elastic.kept import KeptInStep, Stateful
from fedcons.optim.loop.group.elastic.loads import Loads
from fedcons.optim.loop.group.elastic.pace import Pace
from fedcons.optim.loop.group.elastic.rest import RestOfModel
from fedcons.optim.loop.group.elastic.versions import Version
from fedcons.optim.loop.multipliers import Multipliers
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.progress import Progress
from fedcons.optim.replica.agreement import Replica
from fedcons.optim.replica.buffer_copies import BufferCopies


class Agent:
    """Only holds the parts."""

    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        replica: Replica,
        progress: Progress,
        settings: LoopSettings,
        kept: Sequence[Stateful],
        membership: Membership,
    ) -> None:
        self.optimizer = optimizer
        self.replica = replica
        self.progress = progress
        self.settings = settings
        self.rank = rank = membership.rank
        self.min_agents = membership.min_agents
        size = membership.size

        is_masked = has_masks()
        module = replica.model.module if replica.model else None
        self.descent = Descent(optimizer, replica, settings, rank, size, is_masked)
        self.local_step = self.descent.local_step
        self.multipliers = Multipliers(self.local_step.tensors)
        self.gradients = CorrectedGradients(self.local_step.tensors, self.multipliers, spare=None)
        self.common = CommonModel(self.local_step, self.multipliers, settings, size, is_masked)
        self.rest = RestOfModel(optimizer, module, is_masked)
        #: None unless the sums are masked.
        self.count: MoveCount | None = None
        if own_steps := self.descent.own_steps:
            self.count = MoveCount(self.local_step, own_steps, BufferCopies(module), rank)
        self.kept = KeptInStep(optimizer, kept, progress)
        self.pace = Pace(membership.clock.now, settings.local_steps, self.min_agents)
        self.loads = Loads(replica, self.local_step.tensors, size)
        traffic = replica.network.traffic
        self.feeds = Feeds(membership, self.common, optimizer, self.rest.frozen, traffic)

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
        self.agents = [rank]
        #: Whether the weights that it last declared were others than it began with.
        self.has_loaded = False
        #: Under masks, whether its weights have been replaced since its last exchange.
        self.has_reloaded = False

    def note_agents(self, is_finishing: Mapping[int, bool]) -> None:
        """Take note of who is there. One that only waits in `finish` must not be chosen to save."""
        training = [rank for rank, waits in is_finishing.items() if not waits]
        self.agents = training or list(is_finishing)
