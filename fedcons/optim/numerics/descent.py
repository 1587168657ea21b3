"""Line search, L-BFGS directions and the local solvers that are built from them.

Many tests here read `not a > b`, and not `a <= b`, so that a NaN also ends the loop.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from fedcons.optim.numerics.metric import Diagonal, Metric
from fedcons.optim.numerics.penalty import Penalty

#: The most steps of a local solver, and the most trial points of a line search.
_MAX_STEPS = 200
MAX_TRIALS = 40
#: Armijo's rule: a step must gain this share of what the gradient predicts.
_SUFFICIENT_DECREASE = 1e-4


@dataclass
class Point:
    """A point with the value and gradient of a smooth function there."""

    x: np.ndarray
    value: float
    gradient: np.ndarray

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value + self.gradient.sum())


#: Says how near 0 must come to the subdifferential, given how far it is at the start.
Accuracy = Callable[[float], float]
#: Gives a line search's trial point for a step length between 0 and 1.
SearchPath = Callable[[float], np.ndarray]


def towards(x: np.ndarray, target: np.ndarray) -> SearchPath:
    """Return the straight path from x, which ends exactly on the target."""
    return lambda length: target if length == 1 else x + length * (target - x)


class _Pair(NamedTuple):
    """One of L-BFGS's pairs: a move s, the gradient's change y, and their inner product."""

    s: np.ndarray
    y: np.ndarray
    sy: float


@dataclass
class Memory:
    """L-BFGS's latest moves and gradient changes, which stand in for the inverse Hessian.

    The fields are part of the saved state.
    """

    capacity: int = 10
    moves: list[np.ndarray] = field(default_factory=list)
    changes: list[np.ndarray] = field(default_factory=list)

    def remember(self, before: Point, after: Point) -> None:
        """Add a move, unless the curvature along it is not positive."""
        move = after.x - before.x
        change = after.gradient - before.gradient
        if move @ change > 1e-12 * np.linalg.norm(move) * np.linalg.norm(change):
            self.moves = [*self.moves, move][-self.capacity :]
            self.changes = [*self.changes, change][-self.capacity :]

    def clear(self) -> None:
        self.moves = []
        self.changes = []

    def path(self, at: Point, penalty: Penalty, hessian_guess: Metric | None = None) -> SearchPath:
        """Return the quasi-Newton step, bent to stay on one face of the penalty."""
        if not penalty.separable:
            direction = self._direction(at.gradient, hessian_guess, free=None)
            return lambda length: at.x + length * direction
        slope = penalty.shortest_subgradient(at.x, at.gradient)
        low, high = penalty.face(at.x, slope)
        direction = self._direction(slope, hessian_guess, free=low < high)
        return lambda length: np.clip(at.x + length * direction, low, high)

    def _direction(
        self, slope: np.ndarray, hessian_guess: Metric | None, free: np.ndarray | None
    ) -> np.ndarray:
        """Run the two-loop recursion on the `free` coordinates, or on all if that is None."""
        metric = Diagonal(1.0) if hessian_guess is None else hessian_guess
        coordinates: slice | np.ndarray = slice(None)
        if free is not None:
            metric = metric.restricted_to(free)
            coordinates = np.flatnonzero(free)
        pairs = self._pairs_on(coordinates)
        direction = np.zeros_like(slope)
        q = -slope[coordinates]
        if not q.size:
            return direction

        alphas = []
        for s, y, sy in reversed(pairs):
            alpha = s @ q / sy
            q = blas.daxpy(y, q, a=-alpha)
            alphas.append(alpha)
        q = metric.solve(q)
        if pairs:
            latest = pairs[-1]
            q *= latest.sy / (latest.y @ metric.solve(latest.y))
        elif hessian_guess is None:  # nothing is known of the scale, so try a step of length 1
            q /= np.linalg.norm(q) or 1.0
        for (s, y, sy), alpha in zip(pairs, reversed(alphas), strict=True):
            q = blas.daxpy(s, q, a=alpha - y @ q / sy)
        direction[coordinates] = q
        return direction

    def _pairs_on(self, coordinates: slice | np.ndarray) -> list[_Pair]:
        """Return the pairs that still show some of their curvature on these coordinates."""
        are_all = isinstance(coordinates, slice)
        pairs = []
        for move, change in zip(self.moves, self.changes, strict=True):
            s, y = move[coordinates], change[coordinates]
            pair = _Pair(s, y, s @ y)
            least = 0.0 if are_all else 1e-6 * (move @ change)
            if pair.sy > least:
                pairs.append(pair)
        return pairs


@dataclass
class Descent:
    """Minimises a smooth function plus a penalty. It sends nothing, unless the function does."""

    function: Callable[[np.ndarray], Point]
    penalty: Penalty
    #: The rounding unit of the function's values.
    eps: float

    def search(self, at: Point, path: SearchPath, trials: int = MAX_TRIALS) -> Point | None:
        """Backtrack from the end of the path to the first point that is enough lower, if any."""
        length = 1.0
        for _ in range(trials):
            x = path(length)
            if np.array_equal(x, at.x):
                break
            trial = self.function(x)
            predicted, actual = self._predicted_and_actual_change(at, trial)
            best_share = 0.0
            if trial.finite and predicted < 0:
                if actual <= _SUFFICIENT_DECREASE * predicted:
                    return trial
                # The parabola that fits both changes is lowest at this share of the step.
                best_share = 0.5 * predicted / (predicted - actual)
            length *= min(0.5, max(0.1, best_share))
        return None

    def _predicted_and_actual_change(self, at: Point, trial: Point) -> tuple[float, float]:
        """Return the objective's change as the gradient predicts it, and as it turned out."""
        move = trial.x - at.x
        penalty_change = self.penalty.change(at.x, trial.x)
        smooth_change = trial.value - at.value
        if abs(smooth_change) <= self.eps ** (2 / 3) * abs(at.value):
            # Near the minimum, values differ by rounding alone, but gradients still tell.
            smooth_change = 0.5 * (at.gradient + trial.gradient) @ move
        return at.gradient @ move + penalty_change, smooth_change + penalty_change

    def quasi_newton(
        self,
        x: np.ndarray,
        memory: Memory,
        accuracy: Accuracy,
        hessian_guess: Metric | None = None,
    ) -> Point:
        """Run L-BFGS from x, until 0 is as near the subdifferential as `accuracy` asks."""
        penalty = self.penalty
        if penalty.project is not None:
            return self._projected_gradient(x, memory, accuracy)
        at = self.function(np.clip(x, penalty.low, penalty.high))
        goal = None
        for _ in range(_MAX_STEPS):
            distance = float(np.abs(penalty.shortest_subgradient(at.x, at.gradient)).max())
            if goal is None:
                goal = accuracy(distance)
            if not distance > goal:
                break
            trial = self.search(at, memory.path(at, penalty, hessian_guess))
            if trial is None:
                if not memory.moves:
                    break
                memory.clear()  # and try again, in case it was the memory that misled
                continue
            if np.abs(trial.x - at.x).max() <= self._rounding(trial.x):
                return trial
            memory.remember(at, trial)
            at = trial
        return at

    def _projected_gradient(self, x: np.ndarray, memory: Memory, accuracy: Accuracy) -> Point:
        """Do the same for a set known only by its projection, with Barzilai–Borwein steps."""
        at = self.function(self.penalty.prox(x, 0.0))
        goal = None
        for _ in range(_MAX_STEPS):
            if memory.moves:
                s, y = memory.moves[-1], memory.changes[-1]
                step = s @ y / (y @ y)
            else:
                step = 1 / (np.linalg.norm(at.gradient) or 1.0)
            target = self.penalty.prox(at.x - step * at.gradient, step)
            move = target - at.x
            distance = float(np.abs(move).max() / step)
            if goal is None:
                goal = accuracy(distance)
            if not distance > goal or np.abs(move).max() <= self._rounding(at.x):
                break
            # On a curved boundary, rounding hides the last digits of descent. A step that the
            # gradient's change shows to be short enough needs no such evidence.
            trial = self.function(target)
            is_short_enough = step * (trial.gradient - at.gradient) @ move <= 1.5 * (move @ move)
            if not is_short_enough:
                memory.remember(at, trial)
                shorter = self.search(at, towards(at.x, target))
                if shorter is None:
                    break
                trial = shorter
            memory.remember(at, trial)
            at = trial
        return at

    def _rounding(self, x: np.ndarray) -> float:
        """Return the largest change of a coordinate that may be mere rounding."""
        return 4 * self.eps * np.abs(x).max()

    def newton(
        self, x: np.ndarray, hessian: Callable[[np.ndarray], Metric], hessian_guess: Metric | None
    ) -> Point:
        """Run damped proximal Newton from x, until the step is a hundredth of the first.

        It uses `hessian_guess` in place of the Hessian for as long as the steps shrink fast.
        """
        at = self.function(x)
        metric = hessian(x) if hessian_guess is None else hessian_guess
        first_length = None
        last_length = math.inf
        for _ in range(_MAX_STEPS):
            target = metric.prox_step(at.x, at.gradient, self.penalty)
            length = _length_in(metric, target - at.x)
            if first_length is None:
                first_length = length
            rounding = 100 * self.eps * _length_in(metric, at.x)
            if not length > max(0.01 * first_length, rounding):
                if hessian_guess is not None and at.finite:
                    return Point(target, at.value, at.gradient)  # the last step goes unevaluated
                return at
            trial = self.search(at, towards(at.x, target))
            if trial is None:
                break
            is_slow = length > 0.3 * last_length or not np.array_equal(trial.x, target)
            if hessian_guess is None or is_slow:
                metric = hessian(trial.x)
            at = trial
            last_length = length
        return at


def _length_in(metric: Metric, v: np.ndarray) -> float:
    return math.sqrt(abs(metric.times(v) @ v))
