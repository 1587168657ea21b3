"""What an optimizer that was given parameters adds to SGD: `l1`, `bounds`, `project` and `tol`.

They work in float64 on the whole model, so each is paid for only when it is needed. A wrapped
optimizer has none of them.
"""

import math

import numpy as np
import torch

from fedcons.optim.loop.samples import sample, sample_places
from fedcons.optim.numerics.optimality import Verifier
from fedcons.optim.numerics.problem import Problem
from fedcons.optim.numerics.verdict import Origin, ratio
from fedcons.optim.replica import groups
from fedcons.optim.replica.agreement import Replica
from fedcons.optim.replica.pieces import squared_norms


class ProximalTerms:
    """Applies the prox of `l1`, `bounds` and `project` after the parameters have moved."""

    def __init__(self, sgd: torch.optim.Optimizer, replica: Replica) -> None:
        self._sgd = sgd
        self._replica = replica
        self._problem: Problem | None = None
        self._problem_options: list[object] = []

    def problem(self) -> Problem:
        """Return the agent's flat objective. It is built when first needed, and after a change."""
        options = groups.penalty_options(self._sgd.param_groups)
        if self._problem is None or options != self._problem_options:
            self._problem = self._replica.problem(self._sgd.param_groups)
            self._problem_options = options
        return self._problem

    def step_sizes(self, lr_factor: float) -> list[float]:
        """Return how far a steady force of 1 moves each group, which momentum lengthens."""
        return [
            lr_factor * float(group["lr"]) / max(1 - group["momentum"], 1e-3)
            for group in self._sgd.param_groups
        ]

    def apply(self, step_sizes: list[float]) -> None:
        """Take the prox that belongs to steps of these sizes. With zeros, it only projects."""
        has_penalty = any(group["l1"] or group["bounds"] for group in self._sgd.param_groups)
        if has_penalty or self._replica.project:
            problem = self.problem()
            parameters = problem.parameters
            parameters.write(
                problem.penalty.prox(parameters.read(), parameters.per_coordinate(step_sizes))
            )


class ConvergenceCheck:
    """Turns `converged` true in a loop whose gradients are exact, though it has no closure.

    A cheap residual rides on the exchanges. When that is small at every agent, they verify the mean
    model with a tree sum. Mini-batch noise keeps the residual far above `tol`.
    """

    def __init__(self, tensors: list[torch.Tensor], terms: ProximalTerms, replica: Replica) -> None:
        self._tensors = tensors
        self._terms = terms
        self._replica = replica
        self._places = sample_places(tensors)
        self._last_sample = sample(tensors, self._places)
        self._first_norm = math.sqrt(sum(squared_norms(tensors).tolist()))
        #: The sum of the step sizes since the last residual, and the longest force of the run.
        self._stepped = 0.0
        self._longest_force = 0.0
        #: The agents verify when the residual is at most this, and not before that step.
        self._threshold = 0.3 * replica.tol
        self._earliest_step = 0

    def record_step(self, step_size: float, force_norm: float) -> None:
        self._stepped += step_size
        self._longest_force = max(self._longest_force, force_norm)

    def residual(self, disagreement: float) -> float:
        """Return the relative force that the latest moves imply, or `disagreement` if larger."""
        if not self._replica.tol:
            return math.inf
        before, self._last_sample = self._last_sample, sample(self._tensors, self._places)
        mean_squares = np.square(self._last_sample - before).mean(axis=1)
        distance = math.sqrt(mean_squares @ [tensor.numel() for tensor in self._tensors])
        stepped, self._stepped = self._stepped, 0.0
        force = ratio(distance, stepped * self._longest_force) if stepped else math.inf
        return max(disagreement, force)

    def verify(self, largest_residual: float, step: int) -> bool:
        """Say whether the mean model is optimal. If so, every agent now holds it."""
        tol = self._replica.tol
        if not (tol and largest_residual <= self._threshold and step >= self._earliest_step):
            return False
        problem = self._terms.problem()
        # Without a closure, only the length of the first point is needed.
        origin = Origin(np.array([self._first_norm]), slope=self._longest_force)
        verifier = Verifier(problem, self._replica.network, origin, tol)
        verdict = verifier.verify_mean(problem.parameters.read())
        if verdict.error <= tol:
            problem.parameters.write(verdict.x)
            return True
        self._threshold = 0.5 * largest_residual
        self._earliest_step = step + 2 + step // 16
        return False
