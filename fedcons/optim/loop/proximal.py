"""What an optimizer that was given parameters adds to SGD: the prox, and `converged`."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from fedcons.optim.exact.iteration import Progress
from fedcons.optim.loop.neighbours import squared_norm
from fedcons.optim.loop.statistics import Gauge
from fedcons.optim.numerics.optimality import Judge, Origin, ratio
from fedcons.optim.numerics.problem import Problem
from fedcons.optim.replica import groups
from fedcons.optim.replica.agreement import Replica


class Extras:
    """None, for a wrapped optimizer."""

    def apply(self, moved: bool, factor: float = 1.0, slope: float = 0.0) -> None:
        """Take the prox, after a step of `factor` times lr along a force of length `slope`."""

    def residual(self, disagreement: float) -> float:
        return math.inf

    def is_optimal(self, residual: float) -> bool:
        """Given every agent's largest residual. If so, all now hold the same parameters."""
        return False


@dataclass
class _Watch:
    threshold: float
    earliest: int = 0
    #: The longest force so far.
    slope: float = 0.0


class SGDExtras(Extras):
    """Both work in float64 on the whole model, so each is paid for only when it is needed."""

    def __init__(self, sgd: torch.optim.Optimizer, member: Replica, progress: Progress) -> None:
        self._local, self._member, self._progress, self._tol = sgd, member, progress, member.tol
        self._tensors = list(groups.trainable(sgd.param_groups))
        self._gauge, self._watch = Gauge(self._tensors), _Watch(0.3 * member.tol)
        self._sample, self._reach = self._gauge.sample(self._tensors), 0.0
        self._length = math.sqrt(sum(map(squared_norm, self._tensors)))
        self._posed: tuple[list[object], Problem] | None = None

    def _problem(self) -> Problem:
        options = groups.penalty_options(self._local.param_groups)
        if self._posed is None or self._posed[0] != options:
            self._posed = options, self._member.problem(self._local.param_groups)
        return self._posed[1]

    def apply(self, moved: bool, factor: float = 1.0, slope: float = 0.0) -> None:
        settings = self._local.param_groups
        # Momentum lengthens a steady step, and the threshold must keep up with it.
        steps = [moved * factor * float(g["lr"]) / max(1 - g["momentum"], 1e-3) for g in settings]
        self._reach += max(steps)
        self._watch.slope = max(self._watch.slope, slope)
        if self._member.project or any(group["l1"] or group["bounds"] for group in settings):
            parameters, penalty = self._problem().parameters, self._problem().penalty
            parameters.write(penalty.prox(parameters.read(), parameters.spread(steps)))

    def residual(self, disagreement: float) -> float:
        """The force that the latest moves imply. Mini-batch noise keeps it far above `tol`."""
        if not self._tol:
            return math.inf
        before, self._sample = self._sample, self._gauge.sample(self._tensors)
        squares = np.square(self._sample - before).mean(axis=1) @ [t.numel() for t in self._tensors]
        reach, self._reach = self._reach, 0.0
        moved = ratio(math.sqrt(squares), reach * self._watch.slope) if reach else math.inf
        return max(disagreement, moved)

    def is_optimal(self, residual: float) -> bool:
        watch, step = self._watch, self._progress.steps
        if not (self._tol and residual <= watch.threshold and step >= watch.earliest):
            return False
        problem, origin = self._problem(), Origin(np.array([self._length]), slope=watch.slope)
        judge = Judge(problem, self._member.network, origin, self._tol)
        verdict = judge.mean_of(problem.parameters.read())
        if verdict.error <= self._tol:
            problem.parameters.write(verdict.x)
            return True
        watch.threshold, watch.earliest = 0.5 * residual, step + 2 + step // 16
        return False
