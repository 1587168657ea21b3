"""L-BFGS on tree-summed gradients."""

from dataclasses import dataclass, field

import numpy as np
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from fedcons.optim import arguments
from fedcons.optim.base import Optimizer, Options
from fedcons.optim.exact.curvature import NEVER
from fedcons.optim.exact.iteration import Iteration, Setup
from fedcons.optim.exact.pooled import PooledIteration
from fedcons.optim.numerics.descent import Memory, Point, SearchPath
from fedcons.optim.numerics.metric import Metric, metric_of
from fedcons.optim.numerics.optimality import Verdict, norm, ratio


@dataclass
class _State:
    threshold: float  # the relative step length that calls for a verification
    memory: Memory
    due: int = 0  # when the curvature is next sent
    scheduled: int = 64  # and when to verify whatever the step length


@dataclass(eq=False)
class _LBFGSIteration(PooledIteration):
    history_size: int
    patience = 2000
    _known: tuple[np.ndarray, Metric] | None = field(default=None, init=False)
    _ahead: SearchPath | None = field(default=None, init=False)

    def reset(self) -> None:
        super().reset()
        fresh = _State(self.tol, Memory(self.history_size), scheduled=self.steps + 64)
        self.state = self.register_state("lbfgs", fresh)
        self.drop_caches()

    def drop_caches(self) -> None:
        self._known = self._ahead = None

    def local_curvature(self, x: np.ndarray) -> np.ndarray | None:
        problem = self.problem
        if not problem.has_curvature or self.steps < self.state.due:
            return None
        self.state.due = NEVER if problem.quadratic else max(4, 3 * self.steps)
        local = problem.curvature(x)
        # Only a closed form's whole Hessian is sent, since its verification needs that anyway.
        return local if problem.closed_form or local.ndim == 1 else local.diagonal()

    def _guess(self) -> Metric | None:
        curvature = self.pooled.curvature
        if curvature.size and (self._known is None or self._known[0] is not curvature):
            self._known = curvature, metric_of(self.problem.definite_curvature(curvature))
        return self._known[1] if curvature.size and self._known else None

    def step(self, at: Point) -> None:
        s, penalty, eps = self.state, self.problem.penalty, self.problem.parameters.eps

        trial = self.search(at, self._ahead or s.memory.path(at, penalty, self._guess()))
        if trial and np.abs(trial.x - at.x).max() <= 100 * eps * np.abs(at.x).max():
            trial = None  # at a kink, steps of rounding size would succeed for ever
        stuck = trial is None and not s.memory.moves
        if trial is None:
            s.memory.clear()
        else:
            s.memory.remember(at, trial)
            self.move_to(trial)

        now = trial or at
        self._ahead = s.memory.path(now, penalty, self._guess())
        error = ratio(norm(self._ahead(1.0) - now.x), norm(now.x))
        self.progress.step_size = norm(now.x - at.x)
        if self.tol and (stuck or error <= s.threshold or self.steps >= s.scheduled):
            verdict = self.verify(now)
            if verdict.error <= self.tol:
                return self.accept(verdict)
            s.threshold = error * min(0.5, self.tol / verdict.error)
            s.scheduled, error = 2 * self.steps + 64, verdict.error
        return self.record(error, stuck)

    def verify(self, at: Point) -> Verdict:
        problem, curvature = self.problem, self.pooled.curvature
        if not problem.smooth:
            return self.verifier.mean_of(at.x)
        if problem.closed_form is None or problem.wide:
            scales = np.asarray(g.matrix) if problem.quadratic and (g := self._guess()) else None
            return self.verifier.by_conjugate_gradients(at, preconditioner=scales)
        if problem.quadratic and curvature.ndim == 2:
            return self.verifier.by_newton(at, curvature)
        return self.verifier.at_common_point(at.x)


class LBFGS(Optimizer):
    """Limited-memory BFGS on the pooled objective, for models whose Hessians are dear::

        f, g = tree sums at x
        p = −(the inverse Hessian that the latest moves imply) g, on the coordinates that are free
        x ← the first point along p, kept in x's orthant and bounds, that lowers f enough

    Each trial point costs one tree sum of 2d values. A built-in loss adds its Hessian at steps
    0, 4, 12, 36, ..., or the diagonal for a wide model, and the moves correct that.

    Args:
        params: Parameters or parameter groups.
        history_size: The number of moves remembered.
        **options: As in docs/python.md, but for `project`.

    Example::

        optimizer = LBFGS(model.parameters(), weight=len(shard))
        while not optimizer.converged:
            optimizer.step(closure)
    """

    label, takes_private_sets = "lbfgs", False

    def __init__(
        self, params: ParamsT, *, history_size: int = 30, **options: Unpack[Options]
    ) -> None:
        self._history_size = arguments.count("history_size", history_size)
        super().__init__(params, **options)

    def _make_iteration(self, setup: Setup) -> Iteration:
        return _LBFGSIteration(setup, self._history_size)

    def _shared_settings(self) -> dict[str, object]:
        return {"history_size": self._history_size}
