"""How agents agree, without extra messages, on when to check, to stop or to give up."""

import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from fedcons.errors import DivergedError, StalledError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose
from fedcons.optim.numerics.optimality import Verdict

_HEADER = 6


class Request(IntEnum):
    """What an agent wants of the others. The highest wins."""

    IDLE = 0
    CONTINUE = 1
    CHECKPOINT = 2
    STOP = 3


@dataclass
class Report:
    """The largest of every agent's values, known to all at the same step."""

    residual: float
    disagreement: float
    fault: float
    request: float


@dataclass
class StatusRelay:
    """Running maxima that ride on the exchanges, so that all agree after `diameter` of them.

    The agents' mean objective rides along too, up and down the spanning tree, a few steps late.
    """

    age: int = 0
    maxima: list[float] = field(default_factory=lambda: [0.0] * 4)
    below: float = math.nan  # the sum of the objectives in the subtrees of this agent's children
    total: float = math.nan
    sent: np.ndarray | None = None
    peak: float = 0.0  # the longest vector sent so far
    disagreement: float = math.inf
    #: 1 + this agent's number, once it has met a value that is not finite.
    fault: float = 0.0

    def _measure(self, values: np.ndarray, published: bool) -> tuple[np.ndarray, float, float]:
        """The values that are safe to send, their size, and how far they have moved."""
        size = math.sqrt(values @ values)
        if not size < 1e100:
            return np.zeros_like(values) if self.sent is None else self.sent, math.inf, math.inf
        self.peak = max(self.peak, size)
        size, moved = max(size, 1e-3 * self.peak, 1e-300), math.inf
        if self.age == 0 and self.sent is not None:
            move = values - self.sent
            moved = float(np.abs(move).max()) if published else math.sqrt(move @ move) / size
        self.sent = values
        return values, size, moved

    def exchange(
        self,
        network: Network,
        values: np.ndarray,
        extra: tuple[np.ndarray, ...],
        objective: float,
        request: Request,
        residual: float,
        published: bool,
    ) -> tuple[np.ndarray, np.ndarray, Report | None]:
        """Returns neighbours' values less this agent's, their extras, and a report if one is due.

        The residual is relative, and at least `residual`. A `published` one is the paper's:
        `residual` if that is given, and otherwise the largest change of a value.
        """
        values, size, moved = self._measure(values, published)
        if size == math.inf:
            self.fault = network.rank + 1
        if self.age == 0:
            own = (residual or moved) if published else max(moved, self.disagreement, residual)
            self.maxima = [own, self.disagreement, self.fault, request]
        subtree = objective + (self.below if network.children else 0)
        header = np.array([*self.maxima, subtree, self.total])
        inbox = network.exchange(header, values, *extra)
        self.below, self.total = 0.0, subtree
        for peer, row in zip(network.neighbours, inbox[:, :_HEADER].tolist(), strict=True):
            self.maxima = list(map(max, self.maxima, row))
            if peer == network.parent:
                self.total = subtree + row[4] if network.shares_root else row[5]
            elif peer in network.children:
                self.below += row[4]
        differences = inbox[:, _HEADER : _HEADER + len(values)] - values
        self.age = (self.age + 1) % max(1, network.graph.diameter)
        report = None
        if self.age == 0:
            squares = np.vdot(differences, differences)
            self.disagreement = math.sqrt(squares / max(1, len(inbox))) / size
            report = Report(*self.maxima)
        return differences, inbox[:, _HEADER + len(values) :], report

    def average(
        self, network: Network, values: np.ndarray, objective: float, request: Request
    ) -> tuple[np.ndarray, Report]:
        """The mean of all agents' values by a tree sum, in place of an exchange."""
        values, size, moved = self._measure(values, published=False)
        if size == math.inf:
            self.fault = network.rank + 1
        own = [moved, 0, self.fault, request]
        maxima, mean, objective = network.max_and_mean(Purpose.MODEL, own, values, objective)
        self.total = objective * network.size
        return mean, Report(*maxima.tolist())


@dataclass
class CheckSchedule:
    """When to pay for a verification, and what a run of failed ones means."""

    threshold: float
    scheduled: int
    earliest: int = 0
    #: Steps in which the error must halve. This is what ends a method that only creeps.
    patience: int = 10_000
    #: The best error, residual and objective so far, and the step at which one last improved.
    best: list[float] = field(default_factory=lambda: [math.inf] * 3)
    improved_at: int = 0
    halved: float = math.inf
    halved_at: int = 0

    def due(self, step: int, residual: float) -> bool:
        return step >= self.scheduled or (residual <= self.threshold and step >= self.earliest)

    def failed(self, step: int, residual: float, verdict: Verdict, tol: float, eps: float) -> None:
        """Plan the next check, or raise if there is no hope."""
        error, objective = verdict.error, verdict.objective
        if not math.isfinite(objective):
            raise DivergedError(f"the pooled objective is not finite at step {step}")
        # The check has shown how the cheap residual relates to the true error.
        self.threshold = max(residual * min(0.5, 0.7 * tol / error), 4 * eps)
        self.earliest = step + max(2, step // 16)
        if step >= self.scheduled:
            self.scheduled = step + min(step, self.patience // 8)
        now = [error, residual, objective]
        gains = [0.01 * error, 0.01 * residual + 4 * eps, eps**0.6 * abs(objective)]
        if np.any(np.add(now, gains) < self.best):
            self.improved_at, self.best = step, list(map(min, now, self.best))
        if error < 0.5 * self.halved:
            self.halved, self.halved_at = error, step
        idle = step - self.improved_at
        frozen = residual <= 4 * eps and idle >= 20
        if frozen or idle >= max(300, step / 2) or step - self.halved_at >= self.patience:
            if objective - self.best[2] > 10 * abs(self.best[2]) + 1e-9:
                raise DivergedError(f"the objective has grown to {objective:.3g} by step {step}")
            raise StalledError(stall_message(step, error, tol))


def stall_message(step: int, error: float, tol: float) -> str:
    return f"progress stopped by step {step}, at an error of {error:.1e} where tol is {tol:.0e}"
