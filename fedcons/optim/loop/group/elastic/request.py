"""What a training loop asks of its communicator."""

from dataclasses import dataclass
from enum import Enum, auto

from fedcons.network.membership.totals import BEFORE_TRAINING
from fedcons.network.pooling.rounds import Activity, Wanted
from fedcons.optim.loop.group.elastic.loads import Loaded


class RequestKind(Enum):
    """The kinds of request."""

    #: Begin a run with the others, or find that one is under way. An optimizer does so when made.
    BEGIN = auto()
    #: Compare models with the others, since the user may have loaded weights or a state.
    COMPARE = auto()
    #: Take part in the next exchange.
    EXCHANGE = auto()
    #: Take part in exchanges until all members are finishing.
    FINISH = auto()
    #: Make a sum of the script's own.
    SUM = auto()


@dataclass
class LoopRequest:
    """While one is open the loop waits, and the communicator may change all of its state."""

    kind: RequestKind
    #: Whether the loop is inside `step()`, and so has yet to step its scheduler.
    is_in_step: bool = False
    #: What the agent's move is multiplied by. It is 0 if there is none that has yet to count.
    trust: float = 0.0
    #: The batches behind that move.
    steps_taken: int = 0
    #: It is None unless the kind is to begin or to compare, and again once a view has opened.
    loaded: Loaded | None = None
    #: The sum, if the kind is to make one.
    wanted: Wanted | None = None

    #: Whether the agent's own weights have been declared to the others, which the first two do.
    has_declared: bool = False
    #: In mid-run, the training behind the model that those have replaced.
    replaced_training: int | None = None
    #: How often it has left the views to fetch the model.
    fetches: int = 0
    #: Whether it has had to give up its weights for another agent's.
    took_model: bool = False
    #: Whether the others are already waiting at an exchange.
    is_awaited: bool = False
    #: Whether some member waits for a sum, and whether one needs an exchange to get to that.
    meets_sum: bool = False
    must_exchange: bool = False
    #: Whether it holds a model that the members have finished with.
    is_at_end: bool = False
    #: The training behind the weights that the loop gets back.
    training: int = 0
    is_done: bool = False

    @property
    def declares_weights(self) -> bool:
        return self.kind in (RequestKind.BEGIN, RequestKind.COMPARE)

    @property
    def is_first_sum(self) -> bool:
        """Whether it is a sum before the first step, when the weights may not be final yet."""
        return self.wanted is not None and self.wanted.key.steps == BEFORE_TRAINING

    @property
    def has_final_model(self) -> bool:
        return self.is_at_end or (self.wanted is not None and bool(self.wanted.key.is_final))

    @property
    def activity(self) -> Activity:
        if self.wanted:
            return "summing"
        if self.declares_weights or self.is_at_end:
            return "leaving its call"
        return "finishing" if self.kind is RequestKind.FINISH else "exchanging"
