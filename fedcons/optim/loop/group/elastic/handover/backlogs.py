"""What an agent that is fetching the model still lacks, while the others train on."""

from abc import ABC, abstractmethod
from collections import deque

from fedcons.network.membership.view_links import ViewLinks
from fedcons.optim.loop.mixing.common_model import CommonModel
from fedcons.optim.loop.mixing.gradients.mixing import GradientMixing
from fedcons.optim.loop.mixing.gradients.records import MeanStep
from fedcons.optim.replica import serialization
from fedcons.optim.replica.optimizer_state import state_to_send
from fedcons.optim.state import Packed

#: A link that cannot keep up with the exchanges is given so many copies of the model's time. The
#: others then wait for what is left, which is one copy at most.
_MOST_COPIES = 2
#: The totals that wait for a span may take this share of its own bytes.
_MOST_BACKLOG = 0.5


class Backlog(ABC):
    """What one caller lacks. The feeds' lock guards it."""

    #: Whether it has the optimizer's state in it, and whether the caller can never catch up.
    has_state = is_hopeless = False

    def __init__(self, links: ViewLinks) -> None:
        self.links = links
        #: Whether the caller has been asked back, and whether it is in the view again.
        self.is_invited = self.is_awaited = False

    @abstractmethod
    def note_exchange(self) -> None:
        """An exchange has just been committed."""

    @property
    @abstractmethod
    def is_due_back(self) -> bool:
        """Whether the caller should be asked back."""

    @property
    @abstractmethod
    def is_empty(self) -> bool:
        """Whether there is nothing to send for now."""

    @property
    def has_nothing_to_say(self) -> bool:
        """Whether no payload is due: no part of the model, no invitation, and not the end."""
        has_news = self.is_awaited if self.is_invited else self.is_due_back
        return self.is_empty and not has_news

    @abstractmethod
    def next_payload(self) -> Packed:
        """It must not be empty."""


class MoveBacklog(Backlog):
    """For agents that mix with all. Nothing is copied beforehand.

    A span that has been sent is kept up to date by the totals of later exchanges, or is sent again
    if that takes less.
    """

    def __init__(self, common: CommonModel, links: ViewLinks) -> None:
        super().__init__(links)
        self._common = common
        self._sizes = [values.nbytes for values in common.values()]
        self._unsent = deque(range(len(self._sizes)))
        #: For each span that has been sent, the moves that it has made since.
        self._moves: dict[int, list[Packed]] = {}
        self._bytes_sent = 0

    def note_exchange(self) -> None:
        for index, moves in list(self._moves.items()):
            room = _MOST_BACKLOG * self._sizes[index] - sum(m["total"].nbytes for m in moves)
            if move := self._common.last_move(index, room):
                moves.append(move)
            else:
                del self._moves[index]
                self._unsent.append(index)

    @property
    def is_due_back(self) -> bool:
        return self.is_empty or self._bytes_sent >= _MOST_COPIES * sum(self._sizes)

    @property
    def is_empty(self) -> bool:
        return not (self._unsent or any(self._moves.values()))

    def next_payload(self) -> Packed:
        """Return a span's moves or else a span's values. There must be one or the other."""
        index = max(self._moves, key=lambda index: len(self._moves[index]), default=None)
        if index is not None and self._moves[index]:
            moves, self._moves[index] = self._moves[index], []
            self._bytes_sent += sum(move["total"].nbytes for move in moves)
            return {"kind": "moves", "index": index, "moves": moves}
        index = self._unsent.popleft()
        self._moves[index] = []
        self._bytes_sent += self._sizes[index]
        return {"kind": "span", "index": index, "values": self._common.values()[index].clone()}


class StepBacklog(Backlog):
    """For agents that mix their gradients, and so need the very same optimizer state.

    It copies the weights and that state at one moment. The caller takes the later steps itself.
    """

    has_state = True

    def __init__(self, mixing: GradientMixing, rank: int, links: ViewLinks) -> None:
        super().__init__(links)
        self._mixing = mixing
        self._rank = rank
        #: The parts of the copy. It is None until one has been made.
        self._parts: deque[Packed] | None = None
        self._steps: deque[MeanStep] = deque()
        self._has_sent_a_step = False
        self._most_steps = 0
        mixing.is_mean_wanted = True

    def note_exchange(self) -> None:
        mixing = self._mixing
        mixing.is_mean_wanted = True
        can_copy = mixing.is_loop_waiting and all(step.mean.is_held for step in mixing.backlog)
        if self._parts is None and can_copy:
            self._copy()
            self._steps.extend(mixing.backlog)
        elif self._parts is not None and mixing.new_step is not None:
            self._steps.append(mixing.new_step)
        self.is_hopeless = len(self._steps) > self._most_steps

    def _copy(self) -> None:
        weights = [values.to("cpu", copy=True) for values in self._mixing.common.values()]
        state = serialization.copied(state_to_send(self._mixing.optimizer, self._rank) or {})
        self._parts = deque(
            {"kind": "state", "key": key, "number": 0, "pieces": {}, "whole": entries}
            for key, entries in state.items()
        )
        self._parts += ({"kind": "span", "index": k, "values": v} for k, v in enumerate(weights))
        for mean in self._mixing.projections.running_means():
            self._parts.append({"kind": "running mean", "values": mean.to("cpu", copy=True)})
        # Past that, a handover within the view is the quicker way.
        self._most_steps = serialization.pack([weights, state]).length // self._mixing.step_bytes

    @property
    def is_due_back(self) -> bool:
        return self._parts is not None and self.is_empty

    @property
    def is_empty(self) -> bool:
        """A step waits until its factor is known, unless the others are waiting for the caller."""
        has_step = bool(self._steps) and (self._steps[0].factor is not None or self.is_awaited)
        return not (self._parts or has_step)

    def next_payload(self) -> Packed:
        if self._parts:
            return self._parts.popleft()
        is_first, self._has_sent_a_step = not self._has_sent_a_step, True
        return {"kind": "step", "step": self._steps.popleft().packed(is_first)}
