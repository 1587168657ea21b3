"""What the engine needs of a group of agents."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import torch

from fedcons.optim.loop.agent import Agent
from fedcons.optim.loop.state import LoopState


class AgentGroup(ABC):
    """Starts the agents from one model, says when they exchange, and carries their exchanges out.

    Users load weights and states after they make the optimizer, and only the agents together can
    tell what was loaded where. So `begin_step`, `finish` and `average` first settle that.
    """

    #: This process's own. It exists after any of those three calls, and they may replace it.
    agent: Agent
    has_agent = False
    #: The agents that trained in the last exchange.
    ranks: list[int]
    #: A state that the user has loaded, until the agents have compared what they hold.
    loaded: LoopState | None = None

    @abstractmethod
    def begin_step(self) -> bool:
        """Returns False if this agent has had to give up its weights. `steps` may then jump."""

    @abstractmethod
    def end_step(self) -> bool:
        """The step has been taken and counted. Returns whether an exchange is due."""

    def missed_steps(self) -> Iterator[None]:
        """Yield once for each further step that this agent should take on the same gradient."""
        yield from ()

    @abstractmethod
    def exchange(self) -> None:
        """Send and commit this agent's move."""

    @abstractmethod
    def exchange_within_step(self) -> None:
        """Sum the gradients again, for a local optimizer that has called its closure."""

    @abstractmethod
    def finish(self) -> None:
        """Only mix, until every agent has come here."""

    @abstractmethod
    def average(self, buffers: Sequence[torch.Tensor]) -> None:
        """Give the trained tensors and these buffers their means."""

    @abstractmethod
    def stop(self) -> None:
        """Leave no exchange under way, before exact steps take over."""

    @abstractmethod
    def add_to_state(self, state: LoopState) -> LoopState:
        """Add to a state that is about to be saved what this group can resume from."""

    @abstractmethod
    def load(self, state: LoopState) -> bool:
        """Take note of a new `loaded`. Returns whether any values in it are for this agent."""
