"""From what each agent has spent and logged, to the costs and the means of the whole run."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from fedcons.racing.links import SlowLinks

#: The step of an agent's last mark, which it makes once all agents have ended.
END = math.inf


@dataclass
class Mark:
    """What one agent had spent in all when it ended a step, and what it then logged."""

    step: float = 0
    rounds: int = 0
    bytes_sent: int = 0
    #: Seconds since the agents started together.
    elapsed: float = 0.0
    #: The part of those in which it did not train, and the seconds of CPU that it used in that.
    paused: float = 0.0
    paused_cpu: float = 0.0
    #: The seconds of CPU that it used in the rest.
    trained_cpu: float = 0.0
    logged: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Point:
    """What the run had cost by the end of a step, and the mean of each name logged there."""

    steps: int = 0
    rounds: int = 0
    bytes_sent: int = 0
    seconds: float = 0.0
    #: The seconds that slow links would have added.
    link_seconds: float = 0.0
    means: dict[str, float] = field(default_factory=dict)


class Ledger:
    """Takes each agent's marks in order, and makes a point for each step that all have passed.

    An agent that pauses, as to score, holds the others up at their next exchange. So the run's
    seconds are the time that has elapsed, less the hold-up from each exchange to the next.
    """

    def __init__(
        self, agents: int, cores: float, links: SlowLinks | None, asks_at_each_hop: bool
    ) -> None:
        """`cores` are those of all agents. `asks_at_each_hop` is as `Contender` has it."""
        self._cores = cores
        self._links = links
        self._asks_at_each_hop = asks_at_each_hop
        self.latest = Point()
        #: By agent: the marks that have made no point yet, and the last that has.
        self._waiting: list[deque[Mark]] = [deque() for _ in range(agents)]
        self._passed = [Mark()] * agents
        #: Each agent's mark at the last exchange, and the run's hold-up until then.
        self._at_exchange = [Mark()] * agents
        self._held_up = 0.0

    def add(self, agent: int, marks: Iterable[Mark]) -> None:
        self._waiting[agent].extend(marks)

    def new_points(self) -> Iterator[Point]:
        while all(self._waiting):
            marks = [waiting[0] for waiting in self._waiting]
            step = min(mark.step for mark in marks)
            if step == END:
                return
            self.latest = self._point(int(step), marks)
            for agent, mark in enumerate(marks):
                if mark.step == step:
                    self._passed[agent] = self._waiting[agent].popleft()
            yield self.latest

    def _point(self, step: int, marks: list[Mark]) -> Point:
        """`marks` has each agent's next one, which is of a later step if its loop was shorter."""
        before = self.latest
        present = [agent for agent, mark in enumerate(marks) if mark.step == step]
        rounds = max(before.rounds, *(marks[agent].rounds for agent in present))
        sent = [
            mark.bytes_sent if mark.step == step else _bytes_between(passed, mark, rounds)
            for passed, mark in zip(self._passed, marks, strict=True)
        ]

        held_up = self._held_up + self._hold_up_since_exchange(marks)
        elapsed = max(marks[agent].elapsed for agent in present)
        # On a shared core, others train during a pause. So the hold-up can be overstated, but the
        # run took at least as long as its training kept the cores busy.
        trained_cpu = sum(
            (mark if mark.step == step else passed).trained_cpu
            for passed, mark in zip(self._passed, marks, strict=True)
        )
        seconds = max(before.seconds, elapsed - held_up, trained_cpu / self._cores)

        link_seconds = before.link_seconds
        if rounds > before.rounds:
            self._held_up, self._at_exchange = held_up, marks
            if self._links:
                busiest = max(sent[agent] - self._passed[agent].bytes_sent for agent in present)
                hops = rounds - before.rounds
                requests = hops if self._asks_at_each_hop else 1
                link_seconds += self._links.seconds(busiest, hops, requests)

        return Point(
            steps=step,
            rounds=rounds,
            bytes_sent=sum(sent),
            seconds=seconds,
            link_seconds=link_seconds,
            means=_means(marks[agent].logged for agent in present),
        )

    def _hold_up_since_exchange(self, marks: list[Mark]) -> float:
        """It is the longest pause, or more if agents that share a core paused in turn."""
        pairs = list(zip(self._at_exchange, marks, strict=True))
        longest = max(now.paused - then.paused for then, now in pairs)
        cpu = sum(now.paused_cpu - then.paused_cpu for then, now in pairs)
        return max(longest, cpu / self._cores)


def _bytes_between(earlier: Mark, later: Mark, rounds: int) -> int:
    """Say what an agent had sent by some round, while it only exchanged and so made no marks."""
    if later.rounds <= max(rounds, earlier.rounds):
        return later.bytes_sent
    share = (rounds - earlier.rounds) / (later.rounds - earlier.rounds)
    return earlier.bytes_sent + round(share * (later.bytes_sent - earlier.bytes_sent))


def _means(logs: Iterable[dict[str, float]]) -> dict[str, float]:
    """Take each name's mean over the agents that logged it."""
    values = defaultdict(list)
    for logged in logs:
        for name, value in logged.items():
            values[name].append(value)
    return {name: sum(found) / len(found) for name, found in values.items()}
