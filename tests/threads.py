"""Agents as threads of this process, for tests of arithmetic, to which processes add nothing.

The `Network`, its `Links` and the failure detector are the real ones, and only the transport is in
memory. Threads share torch's global state: its default generator, its hooks and the warnings. They
have no default process group, so an agent asks its network for its rank.
"""

from fedcons.errors import AgentLostError, is_relayed_refusal
from fedcons.network.exchange import Network
from tests.network.in_memory import World


def spawn_threads(function, agents=4, args=(), topology="ring"):
    """Like `spawn`, but calls `function(network, *args)`. Give an optimizer `topology=network`."""

    def agent(links):
        return [function(Network(links, topology), *args)]  # so that it may return an exception

    outcomes = World(agents).run(agent)
    errors = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
    if errors:
        raise min(errors, key=is_second_hand)
    return [result for (result,) in outcomes]


def is_second_hand(error):
    return isinstance(error, AgentLostError) or is_relayed_refusal(error)
