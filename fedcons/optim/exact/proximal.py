"""DPMM's local step for a shared model, argmin f_i(w) + ½|w − u|²_K, and the choice of K."""

import math
from dataclasses import dataclass, field

import numpy as np

from fedcons.network.purposes import Purpose
from fedcons.optim.exact.curvature import Curvature, next_refresh
from fedcons.optim.exact.neighbour import NeighbourIteration
from fedcons.optim.exact.stopping import NEVER
from fedcons.optim.numerics.descent import Accuracy, Descent, Memory, Point
from fedcons.optim.numerics.metric import Dense, Diagonal, Metric, metric_of, plus_diagonal
from fedcons.optim.numerics.problem import Problem
from fedcons.optim.numerics.verdict import Verdict

#: The length of the proximal step on a hinge's dual variables.
_DUAL_STEP = 100.0
#: From this step on, K no longer adapts to the secant or to a sharper hinge.
_LAST_ADAPTATION = 500


@dataclass
class _State:
    """What K and the local solver rest on. The fields are part of the saved state."""

    curvature: Curvature = field(default_factory=Curvature)
    #: Without curvature, one number stands for it. `curvature.due` says when that is measured.
    secant: float = 0.0
    #: The iterate and the gradient at the last such measurement, as two rows.
    anchor: np.ndarray | None = None
    memory: Memory = field(default_factory=Memory)
    #: The dual variables of a hinge's rows.
    duals: np.ndarray | None = None


@dataclass
class _LocalProblem:
    """The smooth part of one local step's objective: that of `problem`, plus ½|w − u|²_K."""

    problem: Problem
    K: Metric
    u: np.ndarray
    #: The value of `problem` alone, at the point that was evaluated last.
    last_value: float = math.nan

    def evaluate(self, w: np.ndarray) -> Point:
        self.last_value, gradient = self.problem.evaluate(w)
        move = w - self.u
        force = self.K.times(move)
        return Point(w, self.last_value + 0.5 * force @ move, gradient + force)

    def hessian(self, w: np.ndarray) -> Metric:
        matrix = plus_diagonal(self.problem.curvature(w, dense=True), self.problem.decay)
        if isinstance(self.K, Dense):
            return Dense(matrix + self.K.matrix)
        return Dense(plus_diagonal(matrix, self.K.matrix))


class ProximalIteration(NeighbourIteration):
    """An iteration whose step minimises f_i near a point, in a metric K that all agents share."""

    needs_closure = True

    def reset(self) -> None:
        super().reset()
        self._proximal = self.register_state("proximal", _State())
        self.late_sums[Purpose.DERIVATIVES] = self._proximal.curvature.coming
        #: K and H + K, which are kept for the sake of their factorisations.
        self._metric: Metric | None = None
        self._hessian_guess: Metric | None = None

    def drop_caches(self) -> None:
        super().drop_caches()
        self._drop_metrics()

    def _drop_metrics(self) -> None:
        self._metric = None
        self._hessian_guess = None

    def verify(self) -> Verdict:
        return self.verifier.verify_mean(self.x, self._proximal.duals)

    def metric(self) -> Metric:
        """Return K, which is 1/lr, or else the pooled curvature over √gap. It may send."""
        state = self._proximal
        lr = self.given_lr()
        if lr is not None:
            return Diagonal(1 / self.problem.parameters.per_coordinate(np.maximum(lr, 1e-100)))
        if self._refresh_curvature():
            state.memory.clear()
            self.extrapolation.restart()
            self._drop_metrics()
        if self._metric is None:
            pooled = state.secant if state.curvature.pooled is None else state.curvature.pooled
            self._metric = metric_of(pooled / math.sqrt(self.network.graph.gap))
        return self._metric

    def _refresh_curvature(self) -> bool:
        """Refresh the pooled curvature, or else the secant, if due. Say whether it is new."""
        problem, curvature = self.problem, self._proximal.curvature
        if not problem.has_curvature:
            is_due = self.steps >= curvature.due
            if is_due:
                self._measure_secant()
            return is_due
        if problem.nonsmooth_form is not None:
            # As the rows on the margin settle, a sharper smoothing describes them better.
            sharpness = 0.4 * min(max(self.steps, 10), _LAST_ADAPTATION)
            problem = problem.with_loss(problem.nonsmooth_form.sharpened(sharpness))
        return curvature.refresh(problem, self.network, self.x, self.steps, self.origin)

    def _measure_secant(self) -> None:
        """Measure the curvature along the latest moves, which are where the error lies."""
        state, problem, network = self._proximal, self.problem, self.network
        _, gradient = problem.evaluate(self.x)
        anchor = np.array([self.x, gradient])
        if state.anchor is None:
            (largest,) = network.mean(Purpose.STEP, problem.largest_curvature(self.x))
            state.secant = largest / 4 or 1.0
        else:
            (squares,) = network.sum(Purpose.STEP, ((anchor - state.anchor) ** 2).sum(axis=1))
            of_x, of_gradient = squares
            if of_x > 0 and of_gradient > 0 and math.isfinite(of_x + of_gradient):
                measured = math.sqrt(of_gradient / of_x)
                state.secant = float(np.clip(measured, state.secant / 3, state.secant * 3))
        state.anchor = anchor
        state.curvature.due = next_refresh(self.steps) if self.steps < _LAST_ADAPTATION else NEVER

    def minimise(self, K: Metric, u: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """Return the w that minimises f_i(w) + ½|w − u|²_K, searching from the iterate.

        A hinge's step is a QP in its rows' dual variables. One proximal step on those is taken
        each time, which leaves a smooth problem in w.
        """
        state, problem = self._proximal, self.problem
        hinge = problem.nonsmooth_form
        if hinge is None:
            local = _LocalProblem(problem, K, u)
            found = self._solve(local, accuracy)
            value, gradient = local.last_value, found.gradient
        else:
            envelope = problem.with_loss(hinge.envelope(state.duals, _DUAL_STEP))
            found = self._solve(_LocalProblem(envelope, K, u), accuracy)
            state.duals = hinge.next_duals(found.x, state.duals, _DUAL_STEP)
            value, gradient = problem.evaluate(found.x)
        self.checked_gradient(found.x, value, gradient)
        return found.x

    def _solve(self, local: _LocalProblem, accuracy: Accuracy) -> Point:
        """Solve by Newton's method where dense Hessians are at hand, and otherwise by L-BFGS."""
        problem, penalty = self.problem, self.problem.penalty
        H, K = self._proximal.curvature.local, local.K
        descent = Descent(local.evaluate, penalty, problem.parameters.eps)
        has_hessians = problem.closed_form is not None and not (problem.wide or problem.private)
        if isinstance(K, Dense) or has_hessians:
            if self._hessian_guess is None and problem.smooth and H is not None:
                self._hessian_guess = Dense(H + K.matrix)
            start = np.clip(self.x, penalty.low, penalty.high)
            return descent.newton(start, local.hessian, self._hessian_guess)
        guess = None if H is None else Diagonal(H + K.matrix)
        return descent.quasi_newton(self.x, self._proximal.memory, accuracy, guess)
