"""When the cards that have come are read and passed on."""

import math
from dataclasses import replace

from fedcons.network.membership.cluster import Picture
from fedcons.network.membership.gossip import Card
from fedcons.network.membership.linking.pauses import TICK, spreading_time

#: While agents are still to come, cards wait for this share of the time that the start has taken.
_SHARE_OF_START = 1 / 12


class Batching:
    """Lets the first card after a lull through at once, and later ones together, a tick later.

    So a change at every agent costs a link a few frames, and not one for each agent. Among many
    agents, cards that nobody waits for are held for longer. So are all during a long start, in
    which each agent that comes would otherwise cost every link a frame.
    """

    def __init__(self, size: int, timeout: float) -> None:
        self._size = size
        self._longest_wait = max(1.0, min(3 * spreading_time(size), timeout / 20) / TICK)
        self._ticks = 0
        #: The tick of the last batch, and how many ticks after it the unread cards are due.
        self._last_batch = -math.inf
        self._wait: float | None = None

    def note_card(self, card: Card, before: Card | None, picture: Picture) -> None:
        """`before` is the card that it replaces."""
        if self._wait == 1:
            return
        is_starting = not picture.has_begun and len(picture.reachable) < self._size
        if before and self._longest_wait > 1 and _is_routine(before, card):
            wait = self._longest_wait
        elif is_starting and not (card.view_number or card.has_model or card.objection):
            wait = min(max(1, _SHARE_OF_START * self._ticks), self._longest_wait)
        else:
            wait = 1
        self._wait = min(wait, self._wait or math.inf)

    def note_tick(self) -> None:
        self._ticks += 1

    def note_reading(self) -> None:
        self._wait = None

    def begin_batch(self) -> bool:
        """Say whether there are cards to read now. If so, the next must wait."""
        if self._wait is None or self._ticks - self._last_batch < self._wait:
            return False
        self._last_batch = self._ticks
        return True


def _is_routine(before: Card, card: Card) -> bool:
    """Say whether a process has only entered a view or opened it, or has only had to wait."""
    if card.is_in_view:
        before = replace(
            before,
            stage=card.stage,
            has_model=card.has_model,
            view_number=card.view_number,
            is_in_view=True,
            last_exchange=card.last_exchange,
        )
    return (
        replace(before, serial=card.serial, is_waiting=card.is_waiting, silences=card.silences)
        == card
    )
