"""The base of the methods that work on the pooled objective, by a tree sum per evaluation."""

import math
from dataclasses import dataclass, field

import numpy as np

from fedcons.errors import DivergedError, StalledError
from fedcons.network.purposes import Purpose
from fedcons.network.triangles import symmetric, triangle
from fedcons.optim.exact.iteration import Iteration
from fedcons.optim.exact.stopping import Request, stall_message
from fedcons.optim.numerics.descent import Descent, Point, SearchPath
from fedcons.optim.numerics.problem import Problem


@dataclass
class _Pooled:
    """The pooled value and gradient at the iterate, and the loss's latest pooled curvature."""

    value: float = math.nan
    gradient: np.ndarray | None = None
    curvature: np.ndarray = field(default_factory=lambda: np.zeros(0))  # empty if none is sent
    best: float = math.inf  # the error, when it last halved
    best_at: int = 0


class PooledIteration(Iteration):
    needs_closure = only_sums = True
    #: Steps in which the error must halve.
    patience = 100
    #: The agent whose latest loss was not finite, if any.
    _culprit = -1

    def step(self, at: Point) -> None:
        raise NotImplementedError

    def local_curvature(self, x: np.ndarray) -> np.ndarray | None:
        """What to send of the curvature with the next evaluation, if anything."""
        raise NotImplementedError

    @property
    def surface(self) -> Problem:
        """What is evaluated and descended."""
        return self.problem

    def reset(self) -> None:
        self.pooled = self.register_state("pooled", _Pooled(best_at=self.steps))

    def note_outside_change(self) -> None:
        super().note_outside_change()
        self.reset()

    def evaluate(self, x: np.ndarray) -> Point:
        network = self.network
        value, gradient = self.surface.evaluate(x)
        local = self.local_curvature(x)
        fault = 0 if math.isfinite(value + gradient.sum()) else network.rank + 1
        # Agent 0's point rides along, so that hosts that round differently never drift apart.
        point = x if network.rank == 0 else np.full_like(x, -np.inf)
        flags, sent = np.r_[self.request, fault, point], () if local is None else triangle(local)
        peaks, value, gradient, packed = network.max_and_mean(
            Purpose.DERIVATIVES, flags, value, gradient, sent
        )
        self.agreed, self._culprit = max(self.agreed, Request(int(peaks[0]))), int(peaks[1]) - 1
        self._trial_curvature = None if local is None else symmetric(packed, local)
        return Point(peaks[2:], value, gradient)

    def search(self, at: Point, path: SearchPath) -> Point | None:
        descent = Descent(self.evaluate, self.problem.penalty, self.problem.parameters.eps)
        return descent.search(at, path)

    def move_to(self, at: Point) -> None:
        """Make the point that was evaluated last the iterate."""
        self.x, self.pooled.value, self.pooled.gradient = at.x, at.value, at.gradient
        if self._trial_curvature is not None:
            self.pooled.curvature = self._trial_curvature
        self.progress.objective = at.value + self.problem.penalty.value(at.x)

    def advance(self) -> None:
        value, gradient = self.pooled.value, self.pooled.gradient
        at = self._begin() if gradient is None else Point(self.x, value, gradient)
        self.progress.steps += 1
        self.step(at)

    def _begin(self) -> Point:
        start = self.evaluate(np.clip(self.x, self.problem.penalty.low, self.problem.penalty.high))
        if not start.finite:
            raise self._blame()
        self.move_to(start)
        self.origin.x, self.progress.disagreement = start.x, 0.0
        if self.pooled.curvature.ndim == 2:
            self.origin.curvature = self.pooled.curvature
        return start

    def _blame(self) -> DivergedError:
        return DivergedError(f"agent {self._culprit} has a loss or a gradient that is not finite")

    def record(self, error: float, stuck: bool) -> None:
        """Note a step that did not converge, and raise if there is no hope."""
        pooled, self.progress.residual = self.pooled, error
        if error < 0.5 * pooled.best:
            pooled.best, pooled.best_at = error, self.steps
        if stuck and self._culprit >= 0:
            raise self._blame()
        if self.tol and (stuck or self.steps - pooled.best_at > self.patience):
            raise StalledError(stall_message(self.steps, error, self.tol))
