"""What a script has loaded into its agent, in whichever order, and how much training that holds.

Only an optimizer's state says how much training is behind some weights. Its checksums say which
weights those are.
"""

from dataclasses import dataclass

from fedcons.optim.loop.agent import Agent
from fedcons.optim.loop.state import LoopState
from fedcons.optim.replica import sharing


@dataclass(frozen=True)
class Loaded:
    """What is known of the weights that an agent brings to a comparison."""

    training: int = 0
    #: Whether the user has put them in, since the optimizer was made.
    has_weights: bool = False
    #: Whether the user has loaded a state, and nothing shows that its weights came with it.
    lacks_weights: bool = False
    #: Whether they replace a model that this agent has had in common with the others.
    is_in_mid_run: bool = False
    #: Whether the optimizer's state is known to come from the agents' mean gradients alone.
    has_common_state: bool = False


def has_new_weights(agent: Agent) -> bool:
    """Say whether the trained weights are others than the optimizer was made with."""
    return any(sharing.checksum(t) != agent.replica.first_checksums[t] for t in agent.tensors)


def has_saved_weights(agent: Agent, state: LoopState) -> bool | None:
    """Say whether they are the state's own. It is None if it does not say which those are."""
    saved = state.checksums_by_key(agent.replica.first_checksums)
    return all(sharing.checksum(t) == saved.get(t) for t in agent.tensors) if saved else None
