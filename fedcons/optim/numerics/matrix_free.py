"""The test of optimality for a wide model or a plain closure, whose Hessian is never formed."""

import math
from dataclasses import dataclass

import numpy as np

from fedcons.errors import NoOptimumError
from fedcons.network.exchange import Network
from fedcons.network.packing.triangles import symmetric, triangle
from fedcons.network.purposes import Purpose
from fedcons.optim.numerics.conjugate import ConjugateGradients
from fedcons.optim.numerics.descent import Point
from fedcons.optim.numerics.metric import diagonal_of, metric_of
from fedcons.optim.numerics.problem import Problem
from fedcons.optim.numerics.verdict import (
    Origin,
    Verdict,
    gradient_scale,
    norm,
    ratio,
    reference_length,
)

_MAX_STEPS = 200
#: The least curvature, relative to the diagonal, that a direction is taken to have. With it, a
#: wide model's check sees as far as a narrow one's.
_WEAKEST = 2e-10
#: The looser measures count this much against the tolerance, which is 100 times the promise's.
_LENIENCE = 0.1


@dataclass(frozen=True)
class _Scales:
    """The pooled magnitudes that make the errors relative. The squares are in the Hessian."""

    squared_size: float
    #: From where the run began.
    squared_distance: float
    #: The agents' mean `gradient_scale`, which is measured only for a plain closure.
    gradient: float
    #: A definite stand-in for the pooled Hessian, or for its diagonal, if there is any.
    preconditioner: np.ndarray | None


@dataclass(frozen=True)
class _NewtonSystem:
    """The equations H·step = −slope at a point, on the coordinates that no penalty holds."""

    at: Point
    free: np.ndarray
    scales: _Scales
    #: What the step's H-norm is set against.
    reference: float


@dataclass
class MatrixFreeTest:
    """Estimates the pooled Newton step by conjugate gradients, at a tree sum for each product.

    All agents run it together, and get the same verdict.
    """

    problem: Problem
    network: Network
    origin: Origin
    tol: float

    def run(
        self, at: Point, own_gradient: np.ndarray | None, preconditioner: np.ndarray | None
    ) -> Verdict:
        """Test a point by its pooled value and gradient. The other two are found if not given."""
        problem = self.problem
        if not at.finite:
            return Verdict(at.x, math.inf, math.nan)
        if problem.may_lack_optimum and abs(at.value) < 1e-12:
            raise NoOptimumError
        system = self._newton_system(at, self._pool_scales(at.x, own_gradient, preconditioner))
        at = system.at
        solver = self._solver(system, -problem.penalty.shortest_subgradient(at.x, at.gradient))
        residual_weight = self._residual_weight(system)
        if problem.blurred:  # products would add up to the exact Hessian, so the gradient must do
            error = _unresolved_error(solver, residual_weight)
            return Verdict(at.x, error, at.value + problem.penalty.value(at.x))
        error = self._solve(system, solver, residual_weight)

        if problem.may_lack_optimum:
            in_scores = self._length_in_scores(system, solver.solution, solver.energy, long=1e-5)
            error = max(error, _LENIENCE * in_scores)
            if error <= self.tol:
                self._require_no_runaway(system)
        if error <= self.tol:
            error = max(error, _unresolved_error(solver, residual_weight))
        return Verdict(at.x, error, at.value + problem.penalty.value(at.x))

    def _pool_scales(
        self, x: np.ndarray, own_gradient: np.ndarray | None, preconditioner: np.ndarray | None
    ) -> _Scales:
        """Measure the scales at this agent, and average them all in one tree sum."""
        problem = self.problem
        hessian_times_x = problem.curvature_product(x, x)
        own_scale = 0.0
        if problem.closed_form is None:
            if own_gradient is None:
                _, own_gradient = problem.evaluate(x)
            own_scale = gradient_scale(problem, x, own_gradient)
        curvature = np.zeros(0)
        if preconditioner is None and problem.has_curvature:
            curvature = problem.curvature(x)
        move = x - self.origin.x
        if self.origin.x.any():
            hessian_times_move = problem.curvature_product(x, move)
        else:
            hessian_times_move = hessian_times_x

        squared_size, squared_distance, mean_scale, packed = self.network.mean(
            Purpose.DERIVATIVES,
            x @ hessian_times_x,
            move @ hessian_times_move,
            own_scale,
            triangle(curvature),
        )
        if curvature.size:
            preconditioner = problem.definite_curvature(symmetric(packed, curvature))
        return _Scales(squared_size, squared_distance, mean_scale, preconditioner)

    def _newton_system(self, at: Point, scales: _Scales) -> _NewtonSystem:
        penalty = self.problem.penalty
        free = np.ones(len(at.x), dtype=bool)
        if penalty.separable:
            at = self._snap_to_kinks(at, scales.preconditioner)
            low, high = penalty.face(at.x, penalty.shortest_subgradient(at.x, at.gradient))
            free = low < high
        size = math.sqrt(abs(scales.squared_size))
        distance = math.sqrt(abs(scales.squared_distance))
        return _NewtonSystem(at, free, scales, reference_length(size, distance, at.value))

    def _snap_to_kinks(self, at: Point, preconditioner: np.ndarray | None) -> Point:
        """Put values that rounding left near a bound or an L1 zero on it, by a pooled prox step."""
        problem, penalty = self.problem, self.problem.penalty
        if preconditioner is None:
            (largest,) = self.network.max(Purpose.STEP, problem.largest_curvature(at.x))
            metric = metric_of(largest or 1.0)
        else:
            metric = metric_of(preconditioner)
        stepped = metric.prox_step(at.x, at.gradient, penalty)
        on_bound = (stepped <= penalty.low) | (stepped >= penalty.high)
        on_zero = (stepped == 0) & (penalty.l1 > 0)
        snapped = np.where(on_bound | on_zero, stepped, at.x)
        if snapped.tobytes() == at.x.tobytes():
            return at
        value, gradient = self.network.mean(Purpose.DERIVATIVES, *problem.evaluate(snapped))
        return Point(snapped, value, gradient)

    def _solver(self, system: _NewtonSystem, target: np.ndarray) -> ConjugateGradients:
        preconditioner = system.scales.preconditioner
        metric = metric_of(1.0 if preconditioner is None else preconditioner)
        return ConjugateGradients(
            product=lambda v: self._pooled_product(system.at.x, v) * system.free,
            precondition=lambda v: metric.solve(v) * system.free,
            target=target,
        )

    def _pooled_product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        own = self.problem.curvature_product(x, direction)
        (product,) = self.network.mean(Purpose.DERIVATIVES, own)
        return product

    def _residual_weight(self, system: _NewtonSystem) -> float:
        """Return the error that a unit of the solver's residual may conceal, or 0 if unknown.

        All of the residual could lie in the direction of the least curvature.
        """
        preconditioner = system.scales.preconditioner
        if preconditioner is None or self.problem.closed_form is None:
            return 0.0
        relative_decay = (self.problem.decay / diagonal_of(preconditioner))[system.free]
        least_curvature = _WEAKEST
        if relative_decay.any():
            least_curvature = max(relative_decay[relative_decay > 0].min(), _WEAKEST)
        # The promise is 100 times tol.
        return ratio(0.01, system.reference * math.sqrt(least_curvature))

    def _solve(
        self, system: _NewtonSystem, solver: ConjugateGradients, residual_weight: float
    ) -> float:
        """Step the solver until the outcome is clear, and return the error that it has shown."""
        problem, at = self.problem, system.at
        gradient_error: float = 0
        if problem.closed_form is None:
            # A kink in a closure's loss looks like endless curvature, so its gradient must vanish.
            gradient_error = _LENIENCE * ratio(norm(solver.residual), system.scales.gradient)
        model_has_size = system.scales.squared_size > 1e-12 * abs(at.value)

        def step_length() -> float:
            return ratio(math.sqrt(solver.energy), system.reference)

        error = gradient_error
        while (
            solver.squared_residual > 1e-4 * solver.first_squared_residual
            or _unresolved_error(solver, residual_weight) > self.tol
        ):
            is_hopeless = (step_length() if problem.may_lack_optimum else error) > 1e3 * self.tol
            if is_hopeless or solver.steps >= min(_MAX_STEPS, 2 * len(at.x)):
                break
            if not solver.advance():  # flat or concave: only the gradient can tell
                return error if problem.closed_form is None else max(error, math.inf)
            error = max(gradient_error, step_length())
            if model_has_size:
                error = max(error, _LENIENCE * ratio(norm(solver.solution), norm(at.x)))
        return error

    def _length_in_scores(
        self, system: _NewtonSystem, move: np.ndarray, energy: float, long: float
    ) -> float:
        """Return a move's relative length in the scores, which count even rows that are certain.

        Raises:
            NoOptimumError: If that length is over `long`, and yet the move costs nothing.
                `energy` is its square in the Hessian.
        """
        length = math.sqrt(abs(move @ self._pooled_product(self.origin.x, move)))
        if math.sqrt(abs(energy)) < 1e-3 * length and length > long * system.reference:
            raise NoOptimumError
        return ratio(length, system.reference)

    def _require_no_runaway(self, system: _NewtonSystem) -> None:
        """Raise if a part of x has run so far that neither slope nor curvature is left there.

        Solving H·z = H·x recovers all of x but that part.
        """
        x, free = system.at.x, system.free
        solver = self._solver(system, self._pooled_product(x, x * free) * free)
        while solver.squared_residual > 1e-12 * solver.first_squared_residual:
            if solver.steps >= _MAX_STEPS or not solver.advance():
                break
        unrecovered = x * free - solver.solution
        self._length_in_scores(system, unrecovered, unrecovered @ solver.residual, long=1e-2)


def _unresolved_error(solver: ConjugateGradients, residual_weight: float) -> float:
    """Return the largest error that the solver's residual may still conceal."""
    if solver.squared_residual == 0:  # the weight may be infinite
        return 0.0
    return residual_weight * math.sqrt(solver.squared_residual)
