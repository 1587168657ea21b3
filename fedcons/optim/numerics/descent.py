"""Line search, L-BFGS directions and the local solvers that are built from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import blas

from fedcons.optim.numerics.metric import Diagonal, Metric
from fedcons.optim.numerics.penalty import Penalty

_INNER_STEPS = 200


@dataclass
class Point:
    """A point with the value and gradient of a smooth function there."""

    x: np.ndarray
    value: float
    gradient: np.ndarray

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value + self.gradient.sum())


#: How near 0 must come to the subdifferential, given how far it is at the start.
Accuracy = Callable[[float], float]
SearchPath = Callable[[float], np.ndarray]


def towards(x: np.ndarray, target: np.ndarray) -> SearchPath:
    return lambda length: target if length == 1 else x + length * (target - x)


@dataclass
class Memory:
    """The latest moves and gradient changes, which stand in for the inverse Hessian."""

    capacity: int = 10
    moves: list[np.ndarray] = field(default_factory=list)
    changes: list[np.ndarray] = field(default_factory=list)

    def remember(self, before: Point, after: Point) -> None:
        move, change = after.x - before.x, after.gradient - before.gradient
        if move @ change > 1e-12 * np.linalg.norm(move) * np.linalg.norm(change):
            self.moves = [*self.moves, move][-self.capacity :]
            self.changes = [*self.changes, change][-self.capacity :]

    def clear(self) -> None:
        self.moves, self.changes = [], []

    def direction(
        self, slope: np.ndarray, guess: Metric | None, free: np.ndarray | None
    ) -> np.ndarray:
        """The two-loop recursion on free coordinates. `guess` is at the Hessian."""
        metric, kept = guess or Diagonal(1.0), slice(None) if free is None else np.flatnonzero(free)
        inverse = metric.solve if free is None else metric.restricted_to(free).solve
        pairs = []
        for move, change in zip(self.moves, self.changes, strict=True):
            s, y = move[kept], change[kept]
            if (bend := s @ y) > 1e-6 * (move @ change if free is not None else 0):
                pairs.append((s, y, bend))
        q, shares, direction = -slope[kept], [], np.zeros_like(slope)
        if not q.size:
            return direction
        for s, y, bend in reversed(pairs):
            shares.append(s @ q / bend)
            q = blas.daxpy(y, q, a=-shares[-1])
        q = inverse(q)
        if pairs:
            _, y, bend = pairs[-1]
            q *= bend / (y @ inverse(y))
        elif guess is None:
            q /= np.linalg.norm(q) or 1.0
        for (s, y, bend), share in zip(pairs, reversed(shares), strict=True):
            q = blas.daxpy(s, q, a=share - y @ q / bend)
        direction[kept] = q
        return direction

    def path(self, at: Point, penalty: Penalty, guess: Metric | None = None) -> SearchPath:
        """The quasi-Newton step, bent to stay on one face of the penalty."""
        if not penalty.separable:
            direction = self.direction(at.gradient, guess, None)
            return lambda length: at.x + length * direction
        slope = penalty.shortest_subgradient(at.x, at.gradient)
        low, high = penalty.face(at.x, slope)
        direction = self.direction(slope, guess, low < high)
        return lambda length: np.clip(at.x + length * direction, low, high)


@dataclass
class Descent:
    """Ways down `function` plus `penalty`, where values are rounded to `eps`."""

    function: Callable[[np.ndarray], Point]
    penalty: Penalty
    eps: float

    def search(self, at: Point, path: SearchPath) -> Point | None:
        """The first point along path(1), path(shorter), ... that is enough lower, if any."""
        length = 1.0
        for _ in range(40):
            x = path(length)
            if np.array_equal(x, at.x):
                break
            trial = self.function(x)
            move, extra = trial.x - at.x, self.penalty.change(at.x, trial.x)
            promised, change = at.gradient @ move + extra, trial.value - at.value
            if abs(change) <= self.eps ** (2 / 3) * abs(at.value):
                # Near the minimum, values differ by rounding alone, but gradients still tell.
                change = 0.5 * (at.gradient + trial.gradient) @ move
            change += extra
            if trial.finite and promised < 0 and change <= 1e-4 * promised:
                return trial
            parabola = 0.5 * promised / (promised - change) if trial.finite and promised < 0 else 0
            length *= min(0.5, max(0.1, parabola))
        return None

    def quasi_newton(
        self, x: np.ndarray, memory: Memory, accuracy: Accuracy, guess: Metric | None = None
    ) -> Point:
        """L-BFGS from x, until 0 is near the subdifferential."""
        if self.penalty.project is not None:
            return self._projected_gradient(x, memory, accuracy)
        at, goal = self.function(np.clip(x, self.penalty.low, self.penalty.high)), None
        for _ in range(_INNER_STEPS):
            distance = float(np.abs(self.penalty.shortest_subgradient(at.x, at.gradient)).max())
            goal = accuracy(distance) if goal is None else goal
            if not distance > goal:
                break
            trial = self.search(at, memory.path(at, self.penalty, guess))
            if trial is None:
                if not memory.moves:
                    break
                memory.clear()
                continue
            before, at = at, trial
            if np.abs(at.x - before.x).max() <= 4 * self.eps * np.abs(at.x).max():
                break
            memory.remember(before, at)
        return at

    def _projected_gradient(self, x: np.ndarray, memory: Memory, accuracy: Accuracy) -> Point:
        """The same for a set known only by its projection, with Barzilai–Borwein step lengths."""
        at, goal = self.function(self.penalty.prox(x, 0.0)), None
        for _ in range(_INNER_STEPS):
            step = 1 / (np.linalg.norm(at.gradient) or 1.0)
            if memory.moves:
                move, change = memory.moves[-1], memory.changes[-1]
                step = move @ change / (change @ change)
            target = self.penalty.prox(at.x - step * at.gradient, step)
            distance = float(np.abs(target - at.x).max() / step)
            goal = accuracy(distance) if goal is None else goal
            rounding = 4 * self.eps * np.abs(at.x).max()
            if not distance > goal or np.abs(target - at.x).max() <= rounding:
                break
            # On a curved boundary, rounding hides the last digits of descent. A step that the
            # gradient's change shows to be short enough needs no such evidence.
            trial, move = self.function(target), target - at.x
            if not step * (trial.gradient - at.gradient) @ move <= 1.5 * (move @ move):
                memory.remember(at, trial)
                if (shorter := self.search(at, towards(at.x, target))) is None:
                    break
                trial = shorter
            memory.remember(at, trial)
            at = trial
        return at

    def newton(
        self, x: np.ndarray, hessian: Callable[[np.ndarray], Metric], guess: Metric | None
    ) -> Point:
        """Damped proximal Newton, until the step is a hundredth of the first.

        It keeps `guess` for the Hessian for as long as the steps shrink fast.
        """
        at = self.function(x)
        metric, first, last = guess or hessian(x), None, math.inf
        for _ in range(_INNER_STEPS):
            target = metric.prox_step(at.x, at.gradient, self.penalty)
            length = math.sqrt(abs(metric.times(target - at.x) @ (target - at.x)))
            first = length if first is None else first
            rounding = 100 * self.eps * math.sqrt(abs(metric.times(at.x) @ at.x))
            if not length > max(0.01 * first, rounding):
                return Point(target, at.value, at.gradient) if guess and at.finite else at
            trial = self.search(at, towards(at.x, target))
            if trial is None:
                break
            if guess is None or length > 0.3 * last or not np.array_equal(trial.x, target):
                metric = hessian(trial.x)
            at, last = trial, length
        return at
