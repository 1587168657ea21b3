"""Which agents are too slow to be waited for, and when such an agent should stop stepping."""

import statistics
from collections import deque
from collections.abc import Callable

import numpy as np

#: An agent is slow if its steps take so many times as long as is usual.
_SLOW = 1.5
#: And if it would keep the others waiting for so many seconds. Less is lost in an exchange's noise.
_LEAST_DELAY = 0.002
#: The others wait for a slow agent for this share of their own local steps' time.
_SLACK = 0.15
#: A step's time is the median of the last few, so that one pause does not count.
_FEWEST_TIMED, _MOST_TIMED = 3, 9


class Pace:
    """Times this agent's steps, and plans its part in the next exchange.

    The loop calls the first three methods, and the communicator the rest.
    """

    def __init__(self, now: Callable[[], float], local_steps: int, min_agents: int) -> None:
        self._now = now
        self._local_steps = local_steps
        self._min_agents = min_agents
        self._times: deque[float] = deque(maxlen=_MOST_TIMED)
        self._step_began_at = self._period_began_at = now()
        #: How long this agent's steps take, or 0 until that is known.
        self.step_seconds = 0.0
        #: How long it has stepped since its last exchange.
        self.period_seconds = 0.0
        #: When the others will go on without it. None if they will wait.
        self._deadline: float | None = None

    def begin_period(self) -> None:
        self._step_began_at = self._period_began_at = self._now()

    def end_step(self) -> None:
        now = self._now()
        self._times.append(now - self._step_began_at)
        self._step_began_at, self.period_seconds = now, now - self._period_began_at
        if len(self._times) >= _FEWEST_TIMED:
            self.step_seconds = statistics.median(self._times)

    def next_step_is_late(self) -> bool:
        deadline = self._deadline
        return deadline is not None and self._step_began_at + self.step_seconds > deadline

    def plan(self, own: int, step_seconds: np.ndarray, period_seconds: np.ndarray) -> None:
        """Take in every member's figures, which are 0 for one that is not stepping.

        All members find the same ones slow, and never so many that fewer than `min_agents` are not.
        """
        self._deadline = None
        known = np.sort(step_seconds[step_seconds > 0])
        if len(known) <= self._min_agents:
            return
        usual = known[max((len(known) - 1) // 2, self._min_agents - 1)]
        is_slow = step_seconds > max(_SLOW * usual, usual + _LEAST_DELAY / self._local_steps)
        if is_slow[own]:
            usual_period = self._local_steps * usual
            period = np.clip(period_seconds[~is_slow].max(), usual_period, _SLOW * usual_period)
            self._deadline = self._now() + (1 + _SLACK) * float(period)

    def forget_plan(self) -> None:
        self._deadline = None

    def wait_until(self, loop_has_just_left: bool) -> float | None:
        """Say until when the communicator should wait for this agent's loop. None is for ever."""
        now = self._now()
        arrival = (now if loop_has_just_left else self._step_began_at) + self.step_seconds
        return now if self._deadline is not None and arrival > self._deadline else self._deadline
