"""Agents that are all alive and yet wait for each other: noticing it, and saying what to call."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from fedcons.network.liveness.calls import ADVICE, ADVICE_FOR_SEVERAL
from fedcons.network.liveness.heartbeat import Heartbeat, Operation
from fedcons.network.transport import Failure

#: A warning is repeated only after so many seconds.
_BETWEEN_WARNINGS = 60.0
#: The most seconds for which an agent waits before the collectives are compared.
_LONGEST_DEADLOCK = 10.0


@dataclass(frozen=True)
class Wait:
    """The operation that the main thread waits for."""

    peer: int
    number: int
    #: The user's call that it is in, if that is known.
    call: str


@dataclass(frozen=True)
class Collective:
    """One of the user's own collectives over all agents, such as `dist.barrier()`."""

    #: It counts from 1, and is the same at every agent.
    number: int = 0
    name: str = ""
    is_finished: bool = True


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

    def __init__(self, rank: int, last_collective: Callable[[], Collective]) -> None:
        self._rank = rank
        self._last_collective = last_collective
        #: For a wait that has become long, the number of collectives that were begun before it.
        self.collectives_before: dict[Wait, int] = {}
        self._wait: Wait | None = None
        self._waiting_since = self._next_warning = self._next_look = 0.0

    def follow(self, wait: Wait | None, now: float, timeout: float) -> None:
        """Count the collectives before a long wait, and warn of a longer one."""
        if wait is None or wait != self._wait:
            self._wait, self._waiting_since, self._next_warning = wait, now, now + 2 * timeout
            self.collectives_before = {}
            return
        is_long = now - self._waiting_since > min(timeout, _LONGEST_DEADLOCK)
        if is_long and not self.collectives_before:
            self.collectives_before = {wait: self._last_collective().number}
        if now > self._next_warning:
            self._next_warning = now + max(2 * timeout, _BETWEEN_WARNINGS)
            message = f"agent {self._rank} still waits for agent {wait.peer}, which is alive"
            if wait.call:
                message += f". It may only be slow, but it has not come to {wait.call}. {ADVICE}"
            logging.getLogger("fedcons").warning(message)

    def deadlock(
        self, waiting: Callable[[], Mapping[int, Heartbeat]], now: float, timeout: float
    ) -> Failure | None:
        """Find this agent in a collective that a neighbour, which waits for it, has not begun.

        `waiting` lists the neighbours that have long waited for an operation that is still to come.
        """
        if now < self._next_look or not waiting():
            return None
        self._next_look = now + min(timeout, _LONGEST_DEADLOCK)
        collective = self._last_collective()
        # They are listed again, since this agent may have served them and then begun a collective.
        for peer, theirs in waiting().items():
            if not collective.is_finished and collective.number > (theirs.collectives or 0):
                own_call = f"torch.distributed.{collective.name}()"
                their_call = theirs.operation.call or "an exchange"
                return _in_different_calls(self._rank, own_call, peer, their_call)
        return None
