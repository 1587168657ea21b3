"""Agents that are all alive and yet wait for each other: noticing it, and saying what to call."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from fedcons.network.liveness.calls import ADVICE, ADVICE_FOR_SEVERAL
from fedcons.network.liveness.heartbeat import Operation
from fedcons.network.transport import Failure

#: A warning is repeated only after so many seconds.
_BETWEEN_WARNINGS = 60.0
#: The most seconds for which a collective gets the benefit of the doubt.
_LONGEST_DEADLOCK = 10.0


@dataclass(frozen=True)
class Wait:
    """The operation that the main thread waits for."""

    peer: int
    number: int
    #: The user's call that it is in, if that is known.
    call: str


def out_of_step(agent: int, ours: Operation, peer: int, theirs: Operation) -> Failure:
    """Explain two operations that should have matched, by the user's calls if those are known."""
    messages = f"one is at {ours.what} and the other at {theirs.what}"
    if not (ours.call and theirs.call):
        return Failure.out_of_step(agent, peer, messages)
    if ours.call == theirs.call:
        return Failure.out_of_step(agent, peer, f"in {ours.call}, {messages}", ADVICE)
    return _in_different_calls(agent, ours.call, peer, theirs.call)


def _in_different_calls(agent: int, call: str, peer: int, their_call: str) -> Failure:
    how = f"agent {agent} is in {call}, and agent {peer} is in {their_call}"
    # An optimizer's own `finish` fits its `step`, so these two belong to different optimizers.
    advice = ADVICE_FOR_SEVERAL if {call, their_call} == {"step()", "finish()"} else ADVICE
    return Failure.out_of_step(agent, peer, how, advice)


class Standstill:
    """Follows one agent's waits from each heartbeat to the next, on the detector's thread."""

    def __init__(self, rank: int, collective: Callable[[], str | None]) -> None:
        self._rank = rank
        self._collective = collective
        self._wait: Wait | None = None
        self._next_warning = 0.0
        self._deadlocked_since: float | None = None

    def warn_of_long_wait(self, wait: Wait | None, now: float, timeout: float) -> None:
        """The peer may be slow, or may wait for something that fedcons cannot see."""
        if wait is None or wait != self._wait:
            self._wait, self._next_warning = wait, now + 2 * timeout
        elif now > self._next_warning:
            self._next_warning = now + max(2 * timeout, _BETWEEN_WARNINGS)
            message = f"agent {self._rank} still waits for agent {wait.peer}, which is alive"
            if wait.call:
                message += f". It may only be slow, but it has not come to {wait.call}. {ADVICE}"
            logging.getLogger("fedcons").warning(message)

    def deadlock(self, waiting: Mapping[int, str], now: float, timeout: float) -> Failure | None:
        """Find this agent stuck in a collective, which a neighbour that waits for it cannot join.

        `waiting` has such neighbours, with their calls.
        """
        collective = self._collective() if waiting else None
        if collective is None:
            self._deadlocked_since = None
        elif self._deadlocked_since is None:
            self._deadlocked_since = now
        elif now - self._deadlocked_since > min(timeout, _LONGEST_DEADLOCK):
            peer = min(waiting)
            return _in_different_calls(self._rank, collective, peer, waiting[peer] or "an exchange")
        return None
