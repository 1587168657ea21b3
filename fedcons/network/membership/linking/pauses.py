"""The pauses between two looks at the clock, and between two dials."""

import math

#: Seconds between two looks at the clock.
TICK = 0.05
#: The least and the most seconds between two dials to one agent, or two turns of a search.
SHORTEST_PAUSE, _LONGEST_PAUSE = 0.1, 1.0


def longer(pause: float) -> float:
    """Return the pause that follows another."""
    return min(1.5 * pause, _LONGEST_PAUSE)


def spreading_time(size: int) -> float:
    """Return about how many seconds a state takes to reach the agents beyond the nearest few."""
    return TICK * max(0.0, math.log2(size) - 2)
