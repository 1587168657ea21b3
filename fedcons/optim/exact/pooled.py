"""The base of the methods that work on the pooled objective, by a tree sum per evaluation."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fedcons.errors import DivergedError, StalledError
from fedcons.network.packing.triangles import symmetric, triangle
from fedcons.network.purposes import Purpose
from fedcons.optim.exact.iteration import Iteration
from fedcons.optim.exact.status import pack_agent, unpack_agent
from fedcons.optim.exact.stopping import Request, stall_message
from fedcons.optim.numerics.descent import MAX_TRIALS, Descent, Point, SearchPath
from fedcons.optim.numerics.problem import Problem


@dataclass
class _Pooled:
    """What all agents know of the pooled objective. The fields are part of the saved state."""

    #: The value and the gradient at the iterate, once the first step has begun.
    value: float = math.nan
    gradient: np.ndarray | None = None
    #: The loss's latest curvature, which is empty until one has been sent.
    curvature: np.ndarray = field(default_factory=lambda: np.zeros(0))
    #: The error when it last halved, and the step.
    best: float = math.inf
    best_at: int = 0


class _Maxima(NamedTuple):
    """The part of an evaluation's tree sum that takes the agents' maximum, and not their mean."""

    request: Request
    #: An agent whose loss or gradient is not finite.
    failed_agent: int | None
    #: Agent 0's point, which all adopt, so that hosts that round differently never drift apart.
    x: np.ndarray

    def pack(self, rank: int) -> np.ndarray:
        x = self.x if rank == 0 else np.full_like(self.x, -np.inf)
        return np.r_[self.request, pack_agent(self.failed_agent), x]

    @classmethod
    def unpack(cls, words: np.ndarray) -> "_Maxima":
        request, failed_agent = words[:2]
        return cls(Request(int(request)), unpack_agent(failed_agent), x=words[2:])


class PooledIteration(Iteration):
    """An iteration in which all agents hold the same iterate, and take the same step.

    A method supplies `step` and `curvature_to_send`. It is written as for one machine, since
    `evaluate` gives every agent the same bits.
    """

    needs_closure = True
    sends_only_sums = True
    #: The steps within which the error must halve.
    patience = 100
    #: From the latest evaluation: an agent at which it was not finite, and any pooled curvature.
    _failed_agent: int | None = None
    _trial_curvature: np.ndarray | None = None

    def reset(self) -> None:
        self.pooled = self.register_state("pooled", _Pooled(best_at=self.steps))

    def note_outside_change(self) -> None:
        super().note_outside_change()
        self.reset()

    def advance(self) -> None:
        """Take the method's step from the iterate, which is evaluated first if it is new."""
        if self.pooled.gradient is None:
            at = self._evaluate_start()
        else:
            at = Point(self.x, self.pooled.value, self.pooled.gradient)
        self.progress.steps += 1
        self.step(at)

    def step(self, at: Point) -> None:
        """Move on from the iterate, and end by `accept` or `record_error`."""
        raise NotImplementedError

    def value_and_gradient_to_send(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self.descended_problem.evaluate(x)

    def curvature_to_send(self, x: np.ndarray) -> np.ndarray | None:
        """Return this agent's curvature at x, if the evaluation there is to pool it."""
        raise NotImplementedError

    @property
    def descended_problem(self) -> Problem:
        """The problem that `evaluate` evaluates, which may be a smoothing of the real one."""
        return self.problem

    def evaluate(self, x: np.ndarray) -> Point:
        """Return the mean of the agents' values and gradients at x, by one tree sum."""
        rank = self.network.rank
        own_value, own_gradient = self.value_and_gradient_to_send(x)
        own_curvature = self.curvature_to_send(x)
        is_finite = math.isfinite(own_value + own_gradient.sum())
        own_maxima = _Maxima(self.request, None if is_finite else rank, x)
        own_triangle = np.zeros(0) if own_curvature is None else triangle(own_curvature)

        words, value, gradient, packed = self.network.max_and_mean(
            Purpose.DERIVATIVES, own_maxima.pack(rank), own_value, own_gradient, own_triangle
        )

        maxima = _Maxima.unpack(words)
        self.agreed_request = max(self.agreed_request, maxima.request)
        self._failed_agent = maxima.failed_agent
        self._trial_curvature = None if own_curvature is None else symmetric(packed, own_curvature)
        return Point(maxima.x, value, gradient)

    def search(self, at: Point, path: SearchPath, trials: int = MAX_TRIALS) -> Point | None:
        """Search along the path for a point at which the pooled objective is enough lower."""
        descent = Descent(self.evaluate, self.problem.penalty, self.problem.parameters.eps)
        return descent.search(at, path, trials)

    def move_to(self, at: Point) -> None:
        """Make the point that was evaluated last the iterate."""
        self.x = at.x
        self.pooled.value = at.value
        self.pooled.gradient = at.gradient
        if self._trial_curvature is not None:
            self.pooled.curvature = self._trial_curvature
        self.progress.objective = at.value + self.problem.penalty.value(at.x)

    def record_error(self, error: float, stuck: bool) -> None:
        """Note a step that did not converge, and raise if there is no hope.

        A method is `stuck` if it found no lower point and has nothing else to try.
        """
        pooled = self.pooled
        self.progress.residual = error
        if error < 0.5 * pooled.best:
            pooled.best = error
            pooled.best_at = self.steps
        if stuck and self._failed_agent is not None:
            raise self._not_finite_error()
        if self.tol and (stuck or self.steps - pooled.best_at > self.patience):
            raise StalledError(stall_message(self.steps, error, self.tol))

    def _evaluate_start(self) -> Point:
        penalty = self.problem.penalty
        start = self.evaluate(np.clip(self.x, penalty.low, penalty.high))
        if not start.finite:
            raise self._not_finite_error()
        self.move_to(start)
        self.progress.disagreement = 0.0
        self.origin.x = start.x
        if self.pooled.curvature.ndim == 2:
            self.origin.curvature = self.pooled.curvature
        return start

    def _not_finite_error(self) -> DivergedError:
        agent = -1 if self._failed_agent is None else self._failed_agent  # only the sum overflowed
        return DivergedError(f"agent {agent} has a loss or a gradient that is not finite")
