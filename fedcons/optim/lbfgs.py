"""L-BFGS on tree-summed gradients."""

from dataclasses import dataclass, field

import numpy as np
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from fedcons.optim import arguments
from fedcons.optim.base import Optimizer, Options
from fedcons.optim.exact.iteration import Iteration, Setup
from fedcons.optim.exact.pooled import PooledIteration
from fedcons.optim.exact.stopping import NEVER
from fedcons.optim.numerics.descent import MAX_TRIALS, Memory, Point, SearchPath
from fedcons.optim.numerics.metric import Metric, diagonal_of, metric_of
from fedcons.optim.numerics.verdict import Verdict, norm, ratio

#: The model is verified after this many steps at the latest, and then at ever longer intervals.
_CHECK_INTERVAL = 64


@dataclass
class _State:
    """The moves that L-BFGS remembers, and its plans. The fields are part of the saved state."""

    #: The relative step length that calls for a verification.
    threshold: float
    memory: Memory
    #: The step at which the curvature is next sent.
    due: int = 0
    #: The step at which to verify, whatever the step length.
    scheduled: int = _CHECK_INTERVAL


@dataclass(eq=False)
class _LBFGSIteration(PooledIteration):
    """L-BFGS steps on the pooled objective, which start from its curvature if that is at hand."""

    history_size: int
    patience = 2000
    #: The pooled curvature as a metric, and the array that it was made from.
    _metric: Metric | None = field(default=None, init=False)
    _metric_source: np.ndarray | None = field(default=None, init=False)
    #: The next step's path, which the last step found in order to measure it.
    _next_path: SearchPath | None = field(default=None, init=False)

    def reset(self) -> None:
        super().reset()
        memory = Memory(capacity=self.history_size)
        fresh = _State(self.tol, memory, scheduled=self.steps + _CHECK_INTERVAL)
        self.state = self.register_state("lbfgs", fresh)
        self.drop_caches()

    def drop_caches(self) -> None:
        self._metric = None
        self._metric_source = None
        self._next_path = None

    def value_and_gradient_to_send(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        problem = self.problem
        value, gradient = problem.evaluate(x)
        if problem.closed_form is not None and problem.blurred:
            since = None if self.pooled.gradient is None else self.x
            gradient += problem.scale * problem.closed_form.gradient_error(x, since)
        return value, gradient

    def curvature_to_send(self, x: np.ndarray) -> np.ndarray | None:
        problem = self.problem
        if not problem.has_curvature or self.steps < self.state.due:
            return None
        self.state.due = NEVER if problem.quadratic else max(4, 3 * self.steps)
        local = problem.curvature(x)
        # Only a closed form's whole Hessian is sent, since its verification needs that anyway.
        return diagonal_of(local) if problem.closed_form is None else local

    def step(self, at: Point) -> None:
        state = self.state
        path = self._path_from(at) if self._next_path is None else self._next_path
        trial = self._search_beyond_rounding(at, path, 1 if self.problem.blurred else MAX_TRIALS)
        if trial is None and self.problem.blurred:
            # The gradient's error may be to blame. Taken again at the iterate, it has none.
            at = self.evaluate(at.x)
            self.move_to(at)
            trial = self._search_beyond_rounding(at, self._path_from(at), MAX_TRIALS)
        stuck = trial is None and not state.memory.moves
        if trial is None:
            state.memory.clear()
            now = at
        else:
            state.memory.remember(at, trial)
            self.move_to(trial)
            now = trial
        self.progress.step_size = norm(now.x - at.x)

        # The next step's relative length stands in for the error, until a verification is due.
        self._next_path = self._path_from(now)
        error = ratio(norm(self._next_path(1.0) - now.x), norm(now.x))
        if self.tol and (stuck or error <= state.threshold or self.steps >= state.scheduled):
            verdict = self._verify(now)
            if verdict.error <= self.tol:
                self.accept(verdict)
                return
            state.threshold = error * min(0.5, self.tol / verdict.error)
            state.scheduled = 2 * self.steps + _CHECK_INTERVAL
            error = verdict.error
        self.record_error(error, stuck)

    def _path_from(self, at: Point) -> SearchPath:
        return self.state.memory.path(at, self.problem.penalty, self._hessian_guess())

    def _search_beyond_rounding(self, at: Point, path: SearchPath, trials: int) -> Point | None:
        """Search, but refuse a step of rounding size. At a kink, those would succeed for ever."""
        trial = self.search(at, path, trials)
        rounding = 100 * self.problem.parameters.eps * np.abs(at.x).max()
        if trial is not None and np.abs(trial.x - at.x).max() <= rounding:
            return None
        return trial

    def _hessian_guess(self) -> Metric | None:
        """Return the latest pooled curvature as a metric, if any has been sent."""
        curvature = self.pooled.curvature
        if not curvature.size:
            return None
        if self._metric_source is not curvature:
            self._metric = metric_of(self.problem.definite_curvature(curvature))
            self._metric_source = curvature
        return self._metric

    def _verify(self, at: Point) -> Verdict:
        """Test the iterate. A quadratic's curvature is known already, and is not sent again."""
        problem, curvature = self.problem, self.pooled.curvature
        if not problem.smooth:
            return self.verifier.verify_mean(at.x)
        if problem.blurred:  # the test needs a gradient without error
            return self.verifier.at_common_point(at.x)
        if problem.closed_form is None or problem.wide:
            guess = self._hessian_guess() if problem.quadratic else None
            preconditioner = None if guess is None else np.asarray(guess.matrix)
            return self.verifier.by_conjugate_gradients(at, preconditioner=preconditioner)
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

    label = "lbfgs"
    _argument_names = ("history_size",)
    takes_private_sets = False

    def __init__(
        self, params: ParamsT, *, history_size: int = 30, **options: Unpack[Options]
    ) -> None:
        self._history_size = arguments.count("history_size", history_size)
        super().__init__(params, **options)

    def _make_iteration(self, setup: Setup) -> Iteration:
        return _LBFGSIteration(setup, self._history_size)

    def _shared_settings(self) -> dict[str, object]:
        return {"history_size": self._history_size}
