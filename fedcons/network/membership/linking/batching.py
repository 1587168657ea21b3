"""When the peers' states that have come by gossip are read and passed on."""

import math
from dataclasses import replace

from fedcons.network.membership.cluster import ClusterState
from fedcons.network.membership.gossip import PeerState
from fedcons.network.membership.linking.pauses import TICK, spreading_time

#: While agents are still to come, states wait for this share of the time that the start has taken.
_SHARE_OF_START = 1 / 12


class Batching:
    """Lets the first state after a lull through at once, and later ones together, a tick later.

    So a change at every agent costs a link a few frames, and not one for each agent. Among many
    agents, states that nobody waits for are held for longer. So are all during a long start, in
    which each agent that comes would otherwise cost every link a frame.
    """

    def __init__(self, size: int, timeout: float) -> None:
        self._size = size
        self._longest_wait = max(1.0, min(3 * spreading_time(size), timeout / 20) / TICK)
        self._ticks = 0
        #: The tick of the last batch, and how many ticks after it the unread states are due.
        self._last_batch = -math.inf
        self._wait: float | None = None

    def note_state(self, state: PeerState, before: PeerState | None, cluster: ClusterState) -> None:
        """Schedule the reading of a state that has just come, and replaces `before`."""
        if self._wait == 1:
            return
        is_starting = not cluster.has_begun and len(cluster.reachable) < self._size
        if before and self._longest_wait > 1 and _is_routine(before, state):
            wait = self._longest_wait
        elif is_starting and not (state.view_number or state.has_model or state.start_error):
            wait = min(max(1, _SHARE_OF_START * self._ticks), self._longest_wait)
        else:
            wait = 1
        self._wait = min(wait, self._wait or math.inf)

    def note_tick(self) -> None:
        self._ticks += 1

    def note_reading(self) -> None:
        self._wait = None

    def begin_batch(self) -> bool:
        """Say whether there are states to read now. If so, the next must wait."""
        if self._wait is None or self._ticks - self._last_batch < self._wait:
            return False
        self._last_batch = self._ticks
        return True


def _is_routine(before: PeerState, state: PeerState) -> bool:
    """Say whether a process has only entered a view or opened it, or has only had to wait."""
    if state.is_in_view:
        before = replace(
            before,
            stage=state.stage,
            has_model=state.has_model,
            view_number=state.view_number,
            is_in_view=True,
            last_exchange=state.last_exchange,
        )
    return (
        replace(before, serial=state.serial, is_waiting=state.is_waiting, silences=state.silences)
        == state
    )
