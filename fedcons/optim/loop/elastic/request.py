"""What a training loop asks of its courier."""

from dataclasses import dataclass
from enum import Enum, auto


class Errand(Enum):
    """The kinds of request."""

    #: Begin a run with the others, or find that one is under way. An optimizer does so when made.
    BEGIN = auto()
    #: Compare models with the others, since the user may have loaded weights or a state.
    COMPARE = auto()
    #: Take part in the next exchange.
    EXCHANGE = auto()
    #: Take part in exchanges until all members are finishing.
    FINISH = auto()


@dataclass
class Request:
    """While one is open the loop waits, and the courier may read and write all of its state."""

    errand: Errand
    #: Whether the loop is inside `step()`, and so has yet to step its scheduler.
    is_in_step: bool = False
    #: What the agent's move is multiplied by. It is 0 if there is none that has yet to count.
    trust: float = 0.0

    #: Whether the agent's own weights have been declared to the others, which the first two do.
    has_declared: bool = False
    #: Whether it has had to give up its weights for another agent's.
    took_model: bool = False
    #: Whether the others are already waiting at an exchange.
    is_awaited: bool = False
    #: Whether it holds a model that the members have finished with.
    is_at_end: bool = False
    is_done: bool = False

    @property
    def declares_weights(self) -> bool:
        return self.errand in (Errand.BEGIN, Errand.COMPARE)
