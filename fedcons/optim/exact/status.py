"""How all agents learn how the run is going, at the same step and without a further message.

Each exchange begins with a short header. What an agent puts in it spreads by one edge an exchange,
so every agent has heard from every other after as many exchanges as the graph's diameter. That many
exchanges are a *cycle*.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.exact.stopping import Request

#: A vector of this length counts as not finite, since squares of it may soon overflow.
TOO_LONG = 1e100
#: A floor for the size that a move is divided by.
_SMALLEST_SIZE = 1e-300


def pack_agent(agent: int | None) -> float:
    """Pack an agent's number, or None, so that a maximum finds the highest agent that is named."""
    return 0.0 if agent is None else agent + 1.0


def unpack_agent(word: float) -> int | None:
    return None if word == 0 else int(word) - 1


class Status(NamedTuple):
    """How the run is going at one agent, or the largest of each field over all agents."""

    residual: float
    disagreement: float
    #: An agent that has met a value that is not finite.
    failed_agent: int | None
    request: Request

    def pack(self) -> list[float]:
        """Return the float64 words to send. Two statuses merge by each word's maximum."""
        return [
            self.residual,
            self.disagreement,
            pack_agent(self.failed_agent),
            float(self.request),
        ]

    @classmethod
    def unpack(cls, words: Sequence[float]) -> "Status":
        residual, disagreement, failed_agent, request = words
        return cls(residual, disagreement, unpack_agent(failed_agent), Request(int(request)))


class _Header(NamedTuple):
    """The start of one agent's message."""

    #: The packed `Status` of all the agents that the sender has heard from in this cycle.
    maxima: list[float]
    #: For its parent in the spanning tree: the sum of the objectives at the sender and below it.
    subtree_objective: float
    #: For its children: the latest sum over all agents that it knows.
    total_objective: float

    def pack(self) -> np.ndarray:
        return np.array([*self.maxima, self.subtree_objective, self.total_objective])

    @classmethod
    def unpack(cls, words: list[float]) -> "_Header":
        *maxima, subtree_objective, total_objective = words
        return cls(maxima, subtree_objective, total_objective)


class Received(NamedTuple):
    """What an exchange brought, in a row for each neighbour."""

    #: The neighbour's values less this agent's.
    differences: np.ndarray
    #: Whatever it sent after its values. The next exchange overwrites this.
    extras: np.ndarray


class _Outgoing(NamedTuple):
    """Values that are safe to send, with the measures that a residual is made from."""

    values: np.ndarray
    #: What makes a distance from them relative.
    size: float
    #: How far they are from the values sent before. It is measured only as a cycle begins.
    move: float


@dataclass
class StatusRelay:
    """Makes an iteration's exchanges, and passes the agents' `Status` on in their headers.

    The sum of the agents' objectives travels there too, up and down the spanning tree, and so is a
    few steps late. The fields are part of the saved state.
    """

    #: The exchanges so far in this cycle.
    age: int = 0
    #: The packed `Status` of all the agents heard from in this cycle.
    maxima: list[float] = field(default_factory=Status(0.0, 0.0, None, Request.IDLE).pack)
    #: The sum of the objectives in the subtrees of this agent's children.
    below: float = math.nan
    #: The sum of all agents' objectives.
    total: float = math.nan
    #: The values sent last, and the length of the longest sent so far.
    sent: np.ndarray | None = None
    peak: float = 0.0
    #: This agent's relative distance from its neighbours, at the end of the last cycle.
    disagreement: float = math.inf
    #: `failed_agent`, packed.
    fault: float = 0.0

    @property
    def failed_agent(self) -> int | None:
        """This agent, once it has met a value that is not finite. The next cycle tells everyone."""
        return unpack_agent(self.fault)

    @failed_agent.setter
    def failed_agent(self, agent: int | None) -> None:
        self.fault = pack_agent(agent)

    def withdraw_requests(self) -> None:
        """Forget the requests that have been heard in this cycle."""
        self.maxima = Status.unpack(self.maxima)._replace(request=Request.CONTINUE).pack()

    def exchange(
        self,
        network: Network,
        values: np.ndarray,
        extras: Sequence[np.ndarray],
        *,
        objective: float,
        request: Request,
        residual: float | None,
        as_published: bool,
    ) -> tuple[Received, Status | None]:
        """Swap values and extras with the neighbours, under a header with this agent's figures.

        Returns what came in and, if this exchange ends a cycle, the status of all agents.
        """
        outgoing = self._prepare(network.rank, values, as_published)
        if self.age == 0:
            residual = self._own_residual(outgoing.move, residual, as_published)
            self.maxima = Status(residual, self.disagreement, self.failed_agent, request).pack()
        subtree_objective = objective + (self.below if network.children else 0)
        header = _Header(self.maxima, subtree_objective, self.total).pack()

        inbox = network.exchange(header, outgoing.values, *extras)

        values_start = len(header)
        values_end = values_start + len(values)
        self._merge_headers(network, inbox[:, :values_start], subtree_objective)
        differences = inbox[:, values_start:values_end] - outgoing.values
        received = Received(differences, extras=inbox[:, values_end:])
        self.age = (self.age + 1) % max(1, network.graph.diameter)
        if self.age != 0:
            return received, None
        mean_square = np.vdot(differences, differences) / max(1, len(inbox))
        self.disagreement = math.sqrt(mean_square) / outgoing.size
        return received, Status.unpack(self.maxima)

    def average(
        self, network: Network, values: np.ndarray, *, objective: float, request: Request
    ) -> tuple[np.ndarray, Status]:
        """Return the mean of all agents' values and their status, by a tree sum and no exchange."""
        outgoing = self._prepare(network.rank, values, as_published=False)
        own = Status(outgoing.move, 0.0, self.failed_agent, request)
        maxima, mean, mean_objective = network.max_and_mean(
            Purpose.MODEL, own.pack(), outgoing.values, objective
        )
        self.total = mean_objective * network.size
        return mean, Status.unpack(maxima.tolist())

    def _prepare(self, rank: int, values: np.ndarray, as_published: bool) -> _Outgoing:
        """Measure the values. If they are not finite, fail, and send the last good ones again."""
        length = math.sqrt(values @ values)
        if not length < TOO_LONG:
            self.failed_agent = rank
            last_good = np.zeros_like(values) if self.sent is None else self.sent
            return _Outgoing(last_good, size=math.inf, move=math.inf)
        self.peak = max(self.peak, length)
        size = max(length, 1e-3 * self.peak, _SMALLEST_SIZE)
        move = math.inf
        if self.age == 0 and self.sent is not None:
            change = values - self.sent
            if as_published:
                move = float(np.abs(change).max())
            else:
                move = math.sqrt(change @ change) / size
        self.sent = values
        return _Outgoing(values, size, move)

    def _own_residual(self, move: float, given: float | None, as_published: bool) -> float:
        """Return this agent's residual, given the method's own if it has one.

        A published one is the paper's: the method's own, or else the largest change of a value. Any
        other is relative, and also covers the disagreement.
        """
        if as_published:
            return move if given is None else given
        residual = max(move, self.disagreement)
        return residual if given is None else max(residual, given)

    def _merge_headers(self, network: Network, rows: np.ndarray, subtree_objective: float) -> None:
        self.below = 0.0
        self.total = subtree_objective  # which is all of it, for an agent with no parent
        for neighbour, words in zip(network.neighbours, rows.tolist(), strict=True):
            header = _Header.unpack(words)
            self.maxima = list(map(max, self.maxima, header.maxima))
            if neighbour == network.parent and network.shares_root:
                self.total = subtree_objective + header.subtree_objective
            elif neighbour == network.parent:
                self.total = header.total_objective
            elif neighbour in network.children:
                self.below += header.subtree_objective
