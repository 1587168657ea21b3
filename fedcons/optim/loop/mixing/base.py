"""What the engine needs of a way of mixing."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np
import torch

from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim import state
from fedcons.optim.loop.gradients import Gradients
from fedcons.optim.loop.local_step import LocalStep
from fedcons.optim.loop.methods import LoopMethod
from fedcons.optim.loop.mixing.buffers import CommonBuffers
from fedcons.optim.loop.mixing.common_model import GroupForm
from fedcons.optim.loop.multipliers import Multipliers
from fedcons.optim.loop.settings import LoopSettings
from fedcons.optim.replica.agreement import Replica

#: Under masks this stands for an infinite residual, which would cost a much longer sum.
_HUGE_RESIDUAL = 1e15


@dataclass(frozen=True)
class LoopStatus:
    """The news that every agent must learn at the same step, of one agent or of several."""

    #: Whether any is still in its training loop, and not yet in `finish`.
    busy: bool = False
    #: The highest agent whose values have not been finite for too long, if any.
    failed_agent: int | None = None
    #: The largest residual, or the mean one, by which agents decide when to verify the model.
    residual: float = 0.0
    #: False if it is known that none has taken a step since the exchange before.
    has_stepped: bool = True
    #: Whether any has had its weights replaced, so that all must set their multipliers to 0.
    has_reloaded: bool = False

    @classmethod
    def merge(cls, statuses: Sequence["LoopStatus"]) -> "LoopStatus":
        failed = [status.failed_agent for status in statuses if status.failed_agent is not None]
        return cls(
            busy=any(status.busy for status in statuses),
            failed_agent=max(failed, default=None),
            residual=float(np.max([status.residual for status in statuses])),  # which keeps a NaN
            has_reloaded=any(status.has_reloaded for status in statuses),
        )


@dataclass(frozen=True)
class Part:
    """One agent's part in an exchange. Where all agents take every step, the defaults hold."""

    status: LoopStatus
    #: Whether the multipliers must stay as they are.
    holds_multipliers: bool = False
    #: Whether the loop has changed the weights by far more than its steps have.
    has_jumped: bool = False
    #: Whether the loop is waiting. If not, the agent only passes sums on, and follows the mean.
    is_present: bool = True
    #: What the agent's move is multiplied by. It is 0 if there is no move.
    trust: float = 1.0
    #: Whether it refuses other agents' jumps, and whether it is too far behind to have made one.
    refuses_jumps: bool = False
    is_behind: bool = False
    #: The exchanges that have gone ahead without it, since its last.
    missed: int = 0
    #: Any figures that the group wants summed beside the model.
    group_words: np.ndarray = field(default_factory=lambda: np.zeros(0))


class Mixing:
    """Brings the agents' parameters together, and moves the multipliers so that Σ μ stays 0.

    An exchange is `stage`, `send` and `commit` at the end of a step, and `receive` at the start of
    the next. The parameters may be mixed in any of the last three. This class itself serves an
    agent that is alone, which mixes nothing and hears only its own status.
    """

    #: The fewest bits for each value that a codec may have.
    fewest_bits: ClassVar[int] = 1
    #: Whether an agent steps on its own gradient, and not on the agents' mean.
    takes_local_steps: ClassVar[bool] = True
    #: Unless the sums are masked, the loop's changes are looked for in so many tensors at most.
    most_watched: ClassVar[float] = math.inf
    gradients: Gradients
    #: This agent's relative distance from the others, just before the last exchange.
    disagreement = 0.0

    def __init__(
        self,
        replica: Replica,
        settings: LoopSettings,
        local_step: LocalStep,
        method: LoopMethod,
        form: GroupForm,
    ) -> None:
        self._replica = replica
        self._settings = settings
        self._local_step = local_step
        self._tensors = local_step.tensors
        self._method = method
        self.multipliers = Multipliers(self._tensors)
        #: The status that `receive` will give.
        self._news: LoopStatus | None = None
        self._set_up(form)

    def _set_up(self, form: GroupForm) -> None:
        """Allocate what the exchanges need, and make `gradients`."""
        self.gradients = Gradients(self._tensors)

    @property
    def in_flight(self) -> bool:
        """Whether an exchange has been sent and not yet received."""
        return False

    def stage(self) -> bool:
        """Get ready to send. Returns False if parameters have been put back since the last call.

        That is done to those that are not finite, so that the fault does not spread.
        """
        return True

    def send(self, part: Part) -> None:
        """Send this agent's messages."""
        self._news = part.status

    def commit(self, part: Part) -> None:
        """Apply what `send` has held back. It sends nothing."""

    def receive(self, with_gradients: bool) -> LoopStatus | None:
        """End any exchange that is in flight. Returns every agent's status once all have it.

        `with_gradients` says that a local step follows, whose forces can be worked out on the way.
        """
        return self._news

    def note_change(self) -> None:
        """The loop has changed the weights."""

    def spare_parameters(self) -> None:
        """Keep any exchange in flight from moving the parameters, which have been replaced."""

    def drop(self) -> None:
        """Leave no exchange in flight, without receiving it. Every agent must."""

    def stiffness(self) -> np.ndarray:
        """Return each tensor's force per unit of move in one step, or 0 where that is not known."""
        return self._local_step.statistics.stiffness()

    def restart(self, same_everywhere: bool) -> None:
        """Go on from the parameters as they are, with no exchange in flight."""

    def snapshot(self) -> state.Packed:
        """Pack all but the multipliers. It waits for nothing."""
        return {"status": state.pack(self._news), "disagreement": self.disagreement}

    def restore(self, saved: state.Packed) -> None:
        """Every agent must restore a snapshot of the same step, after the rest of its state."""
        self._news = None if saved["status"] is None else LoopStatus(**saved["status"])
        self.disagreement = saved["disagreement"]


class CommonWeights(Protocol):
    """The trained weights that all agents last had in common, as a handover needs them."""

    def values(self) -> list[torch.Tensor]:
        """Return them in parts, of the same forms at every agent."""

    def take_values(self, values: Sequence[torch.Tensor]) -> None:
        """Take another agent's `values`, and give them to the parameters too."""


class SumMixing(Mixing, ABC):
    """A way of mixing whose exchange is one sum, after which all agents have one model.

    Only such a one can be masked, or serve a group whose members change. In that group `send` must
    change nothing, since it may end in `ViewEndedError`.
    """

    common: CommonWeights
    buffers: CommonBuffers
    #: From the last `send`: the sums of `group_words`, and whether this agent's jump was refused.
    group_totals: np.ndarray
    is_jump_refused = False
    _network: Network

    @abstractmethod
    def use_network(self, network: Network) -> None:
        """Make the next exchanges among these members."""

    @property
    def in_flight(self) -> bool:
        return self._news is not None

    def receive(self, with_gradients: bool) -> LoopStatus | None:
        news, self._news = self._news, None
        return news

    def drop(self) -> None:
        self._news = None

    def _residual_to_send(self, own: LoopStatus) -> float:
        is_too_large = self._network.hides_sums and own.residual > _HUGE_RESIDUAL
        return _HUGE_RESIDUAL if is_too_large else own.residual

    def _status_of_all(
        self, own: LoopStatus, busy: float, failed: float, residual: float, stepped: float
    ) -> LoopStatus:
        """Make it from the sums of the agents' own. After a failure, that takes one more sum."""
        failed_agent = None
        if failed:
            failed_agent = self._network.who(Purpose.CONTROL, own.failed_agent is not None)[-1]
        mean_residual = float(residual) / self._network.size
        return LoopStatus(bool(busy), failed_agent, mean_residual, has_stepped=bool(stepped))
