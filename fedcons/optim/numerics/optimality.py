"""How far a model is from the pooled optimum, in measures that do not depend on scale.

The tests are those in the table under "Stopping" in docs/methods.md.
"""

import math
from dataclasses import dataclass

import numpy as np

from fedcons.errors import NoOptimumError
from fedcons.network.exchange import Network
from fedcons.network.packing.triangles import symmetric, triangle
from fedcons.network.purposes import Purpose
from fedcons.optim.numerics.descent import Point
from fedcons.optim.numerics.matrix_free import MatrixFreeTest
from fedcons.optim.numerics.metric import Dense, make_definite, plus_diagonal
from fedcons.optim.numerics.problem import ClosedForm, Problem
from fedcons.optim.numerics.verdict import (
    Origin,
    Verdict,
    gradient_scale,
    norm,
    ratio,
    reference_length,
)


@dataclass
class Verifier:
    """Verifies a model against the pooled objective. Only its verdict makes a run converged.

    All agents call each method together, and all get the same verdict. `verify_mean` chooses the
    test. A method that already has a common point and its pooled derivatives calls one itself.
    """

    problem: Problem
    network: Network
    origin: Origin
    tol: float

    def verify_mean(self, x: np.ndarray, duals: np.ndarray | None = None) -> Verdict:
        """Test the mean of the agents' models, by the best test that the problem allows."""
        problem = self.problem
        (mean,) = self.network.mean(Purpose.MODEL, x)
        mean = np.clip(mean, problem.penalty.low, problem.penalty.high)
        if problem.private or problem.closure is None:
            return self._by_stationarity(mean, own_x=x)
        if problem.nonsmooth_form is not None:
            return self.by_duality_gap(problem.nonsmooth_form, mean, duals)
        return self.at_common_point(mean)

    def at_common_point(self, x: np.ndarray) -> Verdict:
        """Test a smooth problem at a point that all agents have."""
        problem, network = self.problem, self.network
        own_value, own_gradient = problem.evaluate(x)
        if problem.closed_form is None or problem.wide:
            value, gradient = network.mean(Purpose.DERIVATIVES, own_value, own_gradient)
            return self.by_conjugate_gradients(Point(x, value, gradient), own_gradient)

        first_hessian = self._pooled_first_hessian()
        if problem.quadratic:
            value, gradient = network.mean(Purpose.DERIVATIVES, own_value, own_gradient)
            return self.by_newton(Point(x, value, gradient), first_hessian)
        own_hessian = problem.curvature(x)
        value, gradient, packed = network.mean(
            Purpose.DERIVATIVES, own_value, own_gradient, triangle(own_hessian)
        )
        return self.by_newton(Point(x, value, gradient), symmetric(packed, own_hessian))

    def _pooled_first_hessian(self) -> np.ndarray:
        """Return the Hessian at the origin, which costs a tree sum unless it is known already."""
        if self.origin.curvature is None:
            own = self.problem.curvature(self.origin.x)
            (packed,) = self.network.mean(Purpose.DERIVATIVES, triangle(own))
            self.origin.curvature = symmetric(packed, own)
        return self.origin.curvature

    def by_newton(self, at: Point, loss_hessian: np.ndarray) -> Verdict:
        """Test a point by its pooled proximal Newton step, which also makes its zeros exact."""
        problem, penalty = self.problem, self.problem.penalty
        if not (at.finite and np.isfinite(loss_hessian).all()):
            return Verdict(at.x, math.inf, math.nan)
        hessian = plus_diagonal(loss_hessian, problem.decay)
        definite = make_definite(hessian, penalty)
        target = Dense(definite.matrix).prox_step(at.x, at.gradient, penalty)
        step = target - at.x

        # The Hessian alone would overlook rows that the model is sure of. The first one does not.
        first_hessian = loss_hessian if self.origin.curvature is None else self.origin.curvature
        length = _length(hessian, step)
        length_in_scores = _length(first_hessian, step)
        reference_in_scores = self._reference_length(first_hessian, at)
        error_in_scores = ratio(length_in_scores, reference_in_scores)
        error = max(ratio(length, self._reference_length(hessian, at)), error_in_scores)

        if definite.flat_directions is not None:
            # The step cannot show a slope along these, so none may be left.
            slope = penalty.shortest_subgradient(target, at.gradient + hessian @ step)
            flat_slope = norm(slope @ definite.flat_directions)
            error = max(error, 0.01 * ratio(flat_slope, reference_in_scores))
        if problem.may_lack_optimum:
            is_long_and_free = length < 1e-4 * length_in_scores and error_in_scores > 1e-5
            if is_long_and_free or self._has_lost_curvature(at.x, hessian, first_hessian):
                raise NoOptimumError
        return Verdict(target, error, at.value + penalty.value(at.x))

    def _reference_length(self, hessian: np.ndarray, at: Point) -> float:
        size = _length(hessian, at.x)
        distance = _length(hessian, at.x - self.origin.x)
        return reference_length(size, distance, at.value)

    def _has_lost_curvature(self, x: np.ndarray, now: np.ndarray, first: np.ndarray) -> bool:
        """Say whether a direction has lost all its curvature, so that tiny steps prove nothing."""
        penalty = self.problem.penalty
        free = np.flatnonzero((penalty.low < x) & (x < penalty.high))
        now = now[np.ix_(free, free)]
        first = first[np.ix_(free, free)]
        scales = np.sqrt(np.where(first.diagonal() > 0, first.diagonal(), 1))
        values, vectors = np.linalg.eigh(first / np.outer(scales, scales))
        was_curved = values > 1e-6
        if not was_curved.any():
            return False
        # In this basis the first Hessian is the identity.
        basis = vectors[:, was_curved] / np.sqrt(values[was_curved]) / scales[:, None]
        least_share_left = np.linalg.eigvalsh(basis.T @ now @ basis)[0]
        return bool(least_share_left < 1e-9)

    def by_conjugate_gradients(
        self,
        at: Point,
        own_gradient: np.ndarray | None = None,
        preconditioner: np.ndarray | None = None,
    ) -> Verdict:
        """Test a point by an estimate of its Newton step, for which no Hessian is formed."""
        test = MatrixFreeTest(self.problem, self.network, self.origin, self.tol)
        return test.run(at, own_gradient, preconditioner)

    def _by_stationarity(self, x: np.ndarray, own_x: np.ndarray) -> Verdict:
        """Test x by the summed gradients and normal-cone terms, and by each agent's distance."""
        problem, penalty = self.problem, self.problem.penalty
        own_value, gradient = problem.evaluate(x)
        feasible, subgradient = own_x, np.zeros_like(x)
        if penalty.last_prox is not None:
            feasible, subgradient = penalty.last_prox
        if problem.closure is None:
            own_scale = self.origin.slope or 0.0
        else:
            own_scale = gradient_scale(problem, x, gradient)
        (farthest,), value, slope, scale = self.network.max_and_mean(
            Purpose.DERIVATIVES, [norm(feasible - x)], own_value, gradient + subgradient, own_scale
        )
        size = max(norm(x), 1e-3 * norm(self.origin.x))
        error = max(ratio(norm(slope), scale), ratio(farthest, size))
        if problem.parameters.are_float64:
            error *= 10  # nothing here knows the condition number, so allow for a large one
        if penalty.l1.any():
            x = np.where((penalty.l1 > 0) & (np.abs(x) <= farthest), 0, x)
        return Verdict(x, error, value + penalty.value(x))

    def by_duality_gap(self, form: ClosedForm, x: np.ndarray, duals: np.ndarray | None) -> Verdict:
        """Test a loss with kinks by how far its objective can still fall, relative to itself.

        The duals give a plane below the loss. That plane plus the penalties, minimised within a
        model's length of x, bounds the optimum from below.
        """
        penalty, decay, scale = self.problem.penalty, self.problem.decay, self.problem.scale
        x = np.where((penalty.l1 > 0) & (np.abs(x) <= 1e-7 * np.abs(x).max()), 0, x)
        x = np.clip(x, penalty.low, penalty.high)
        loss, slope = form.evaluate(x)
        plane = loss  # without duals, the tangent serves
        if duals is not None:
            plane, slope = form.minorant(x, duals)
        loss, plane, slope = self.network.mean(
            Purpose.DERIVATIVES, scale * loss, scale * plane, scale * slope
        )

        radius = 1 + np.abs(x).max()
        positive_decay = np.maximum(decay, 1e-200)
        lowest = penalty.separable_prox(-slope / positive_decay, 1 / positive_decay)
        lowest = np.clip(lowest, x - radius, x + radius)
        fall = -(slope + decay * (x + lowest) / 2) @ (lowest - x) - penalty.change(x, lowest)
        gap = max(loss - plane + fall, 0)
        objective = loss + 0.5 * (decay * x) @ x + penalty.value(x)
        return Verdict(x, ratio(gap, max(objective, 1e-9)), objective)


def _length(matrix: np.ndarray, v: np.ndarray) -> float:
    return math.sqrt(abs(v @ matrix @ v))
