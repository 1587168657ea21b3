"""What the engine needs of a way of mixing."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedcons.optim.loop.gradients import CorrectedGradients
from fedcons.optim.loop.multipliers import Multipliers
from fedcons.optim.state import Packed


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


class Mixing(ABC):
    """Brings the agents' parameters together, and moves the multipliers so that Σ μ stays 0.

    The engine calls `stage` and `send` at the end of every E-th step, and `receive` at the start of
    the next. The parameters may be mixed in either place.
    """

    multipliers: Multipliers
    gradients: CorrectedGradients
    #: This agent's relative distance from the others, just before the last exchange.
    disagreement = 0.0
    #: Whether a snapshot is of use only with the very weights that it was saved at.
    needs_saved_weights = False

    @property
    @abstractmethod
    def in_flight(self) -> bool:
        """Whether an exchange has been sent and not yet received."""

    @abstractmethod
    def stage(self) -> bool:
        """Get ready to send. Returns False if parameters have been put back since the last call.

        That is done to those that are not finite, so that the fault does not spread.
        """

    @abstractmethod
    def send(self, own: LoopStatus, holds_multipliers: bool) -> None:
        """Start an exchange. `own` is this agent's present status."""

    @abstractmethod
    def receive(self, with_gradients: bool) -> LoopStatus | None:
        """End the exchange. Returns every agent's status once all have it.

        `with_gradients` says that a local step follows, whose forces can be worked out on the way.
        """

    def note_reload(self) -> None:
        """Keep what was learnt at the earlier weights from spoiling those that replaced them."""
        self.multipliers.zero(everywhere=False)

    @abstractmethod
    def drop(self) -> None:
        """Leave no exchange in flight, without receiving it. Every agent must."""

    @abstractmethod
    def stiffness(self) -> np.ndarray:
        """Return each tensor's force per unit of move in one step, or 0 where that is not known."""

    @abstractmethod
    def restart(self, same_everywhere: bool) -> None:
        """Go on from the parameters as they are, with no exchange in flight."""

    @abstractmethod
    def snapshot(self) -> Packed:
        """Pack all but the multipliers and `gradients.used`. It waits for nothing."""

    @abstractmethod
    def restore(self, saved: Packed) -> None:
        """Every agent must restore a snapshot of the same step, after the rest of its state."""
