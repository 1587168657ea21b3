"""Looking for the agents that are out of reach, with a few dials at a time."""

from collections.abc import Callable

from fedcons.network.membership.linking.pauses import SHORTEST_PAUSE, longer

#: So many ranks are tried in one turn, and a turn waits while more dials than that are under way.
_AT_ONCE = 4


class Search:
    """Goes round and round all the other ranks, from the nearest again after each loss.

    Every agent tries the same distances from its own rank. A turn passes even if its ranks need no
    dial. So an agent that returns is dialled by a few others at a time, and never by all.
    """

    def __init__(self, rank: int, size: int, is_dialling: Callable[[int], bool]) -> None:
        self._rank, self._size = rank, size
        self._is_dialling = is_dialling
        others = [(rank + distance) % size for distance in _distances(size)]
        self._turns = [others[at : at + _AT_ONCE] for at in range(0, len(others), _AT_ONCE)]
        self._found: frozenset[int] = frozenset()
        self._under_way: list[int] = []
        self._turns_taken = 0
        self._next_at, self._pause = 0.0, SHORTEST_PAUSE

    @property
    def is_urgent(self) -> bool:
        """Whether most of the run may be elsewhere, and some ranks have not yet been tried."""
        return len(self._found) <= self._size / 2 and self._turns_taken <= len(self._turns)

    def note_found(self, ranks: frozenset[int]) -> None:
        """Note the ranks that are within reach. If one has been lost, start the search again."""
        if not self._found <= ranks:
            self._turns_taken, self._next_at, self._pause = 0, 0.0, SHORTEST_PAUSE
        self._found = ranks

    def take_turn(self, now: float) -> list[int]:
        """Return the ranks to dial now, which at most times are none."""
        if now < self._next_at or len(self._found) == self._size:
            return []
        self._under_way = list(filter(self._is_dialling, self._under_way))
        if len(self._under_way) > _AT_ONCE:
            return []
        turn = self._turns[self._turns_taken % len(self._turns)]
        if not self._turns_taken:  # both ends have just lost each other, and one dial will do
            turn = [rank for rank in turn if rank > self._rank]
        self._turns_taken += 1
        self._next_at = now + self._pause
        if not self.is_urgent:
            self._pause = longer(self._pause)
        return [rank for rank in turn if rank not in self._found]

    def note_dial(self, rank: int) -> None:
        if rank not in self._under_way:
            self._under_way.append(rank)


def _distances(size: int) -> list[int]:
    """List each distance round the ranks once: 1, 2, 4 and so on both ways, and then the rest."""
    doubling = [sign * 2**power for power in range((size - 1).bit_length()) for sign in (1, -1)]
    return list(dict.fromkeys(distance % size for distance in (*doubling, *range(1, size))))
