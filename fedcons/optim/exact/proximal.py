"""DPMM's local step for a shared model, argmin f_i(w) + ½|w − u|²_K, and the choice of K."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from fedcons.network.purposes import Purpose
from fedcons.optim.exact.curvature import NEVER, Curvature, next_refresh
from fedcons.optim.exact.neighbour import NeighbourIteration
from fedcons.optim.numerics.descent import Accuracy, Descent, Memory, Point
from fedcons.optim.numerics.metric import Dense, Diagonal, Metric, metric_of, plus_diagonal
from fedcons.optim.numerics.optimality import Verdict

#: The length of the proximal step on a hinge's dual variables.
_STIFFNESS = 100.0


@dataclass
class _State:
    curvature: Curvature = field(default_factory=Curvature)
    #: Without curvature: one number for it, and the point and gradient that it was measured from.
    secant: float = 0.0
    anchor: np.ndarray | None = None
    memory: Memory = field(default_factory=Memory)
    duals: np.ndarray | None = None  # of a hinge's rows


class ProximalIteration(NeighbourIteration):
    needs_closure = True

    def reset(self) -> None:
        super().reset()
        self._local = self.register_state("proximal", _State())
        self.late_sums[Purpose.DERIVATIVES] = self._local.curvature.coming
        self._metric: Metric | None = None
        self._hessian: Metric | None = None

    def drop_caches(self) -> None:
        super().drop_caches()
        self._metric = self._hessian = None

    def verify(self) -> Verdict:
        return self.verifier.mean_of(self.x, self._local.duals)

    def metric(self) -> Metric:
        """K: 1/lr, or else the pooled curvature over √gap."""
        s, known, problem, step = self._local, self._local.curvature, self.problem, self.steps
        if (lr := self.given_lr()) is not None:
            return Diagonal(1 / problem.parameters.spread(np.maximum(lr, 1e-100)))
        if form := problem.nonsmooth_form:
            # As the rows on the margin settle, a sharper smoothing describes them better.
            problem = replace(problem, closed_form=form.sharpened(0.4 * min(max(step, 10), 500)))
        if problem.has_curvature:
            new = known.refresh(problem, self.network, self.x, step, self.origin)
        elif new := step >= known.due:
            self._measure_secant()
        if new:
            s.memory.clear()
            self.extrapolation.restart()
            self._metric = self._hessian = None
        if self._metric is None:
            pooled = s.secant if known.pooled is None else known.pooled
            self._metric = metric_of(pooled / math.sqrt(self.network.graph.gap))
        return self._metric

    def _measure_secant(self) -> None:
        """The curvature along the latest moves, which are where the error lies."""
        s, problem, network, x, step = self._local, self.problem, self.network, self.x, self.steps
        now = np.array([x, problem.evaluate(x)[1]])
        if s.anchor is None:
            s.secant = network.mean(Purpose.STEP, problem.largest_curvature(x))[0] / 4 or 1.0
        else:
            moved, changed = network.sum(Purpose.STEP, ((now - s.anchor) ** 2).sum(axis=1))[0]
            if moved > 0 and changed > 0 and math.isfinite(moved + changed):
                s.secant = float(np.clip(math.sqrt(changed / moved), s.secant / 3, s.secant * 3))
        s.anchor, s.curvature.due = now, next_refresh(step) if step < 500 else NEVER

    def minimise(self, metric: Metric, u: np.ndarray, accuracy: Accuracy) -> np.ndarray:
        """The minimiser, from the iterate.

        A hinge's step is a QP in its rows' dual variables. One proximal step on those is taken
        each time, which leaves a smooth problem in w.
        """
        s, problem, local, x = self._local, self.problem, self._local.curvature.local, self.x
        kinked, penalty = problem.nonsmooth_form, problem.penalty
        smooth = (
            replace(problem, closed_form=kinked.envelope(s.duals, _STIFFNESS))
            if kinked
            else problem
        )
        latest = [math.nan]

        def function(w: np.ndarray) -> Point:
            latest[0], gradient = smooth.evaluate(w)
            pull = metric.times(w - u)
            return Point(w, latest[0] + 0.5 * pull @ (w - u), gradient + pull)

        def hessian(w: np.ndarray) -> Metric:
            matrix = plus_diagonal(smooth.curvature(w, dense=True), problem.decay)
            if isinstance(metric, Dense):
                return Dense(matrix + metric.matrix)
            return Dense(plus_diagonal(matrix, metric.matrix))

        descent = Descent(function, penalty, problem.parameters.eps)
        if isinstance(metric, Dense) or (
            problem.closed_form and not (problem.wide or problem.private)
        ):
            if self._hessian is None and problem.smooth and local is not None:
                self._hessian = Dense(local + metric.matrix)
            inside = np.clip(x, penalty.low, penalty.high)
            found = descent.newton(inside, hessian, self._hessian)
        else:
            scales = None if local is None else Diagonal(local + metric.matrix)
            found = descent.quasi_newton(x, s.memory, accuracy, scales)
        if kinked:
            s.duals = kinked.next_duals(found.x, s.duals, _STIFFNESS)
            self.checked_gradient(found.x, *problem.evaluate(found.x))
        else:
            self.checked_gradient(found.x, latest[0], found.gradient)
        return found.x
