"""L-BFGS on tree-summed gradients."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from torch.optim.optimizer import ParamsT

from fedcons.optim import arguments
from fedcons.optim.base import Options
from fedcons.optim.curvature import NEVER
from fedcons.optim.descent import Memory, Point, search
from fedcons.optim.metric import definite
from fedcons.optim.optimality import Verdict, conjugate_verdict, ratio, verify
from fedcons.optim.pooled import PooledOptimizer


@dataclass
class _State:
    threshold: float  # the relative step length that calls for a verification
    memory: Memory
    due: int = 0  # when the Hessian's diagonal is next sent
    scheduled: int = 64  # and when to verify whatever the step length


class LBFGS(PooledOptimizer):
    """Limited-memory BFGS on the pooled objective, for models too wide for Newton::

        f, g = tree sums at x
        p = −(the inverse Hessian that the latest moves imply) g, on the coordinates that are free
        x ← the first point along p, kept in x's orthant and bounds, that lowers f enough

    Each trial point costs one tree sum of 2d values.

    Args:
        params: Parameters or parameter groups.
        history_size: The number of moves remembered.
        **options: As in docs/python.md, but for `project`.

    Example::

        optimizer = LBFGS(model.parameters(), weight=len(shard))
        while not optimizer.converged:
            optimizer.step(closure)
    """

    _patience = 2000

    def __init__(
        self, params: ParamsT, *, history_size: int = 30, **options: Unpack[Options]
    ) -> None:
        self._history_size = arguments.count("history_size", history_size)
        super().__init__(params, **options)

    def _settings(self) -> dict[str, Any]:
        return {"history_size": self._history_size}

    def _reset(self) -> None:
        super()._reset()
        self._state = _State(self._tol, Memory(self._history_size), scheduled=self.steps + 64)

    def _records(self) -> dict[str, Any]:
        return {**super()._records(), "lbfgs": self._state}

    def _local_curvature(self, x: np.ndarray) -> np.ndarray | None:
        problem = self._problem
        if not problem.has_curvature or self.steps < self._state.due:
            return None
        self._state.due = NEVER if problem.quadratic else max(8, 4 * self.steps)
        local = problem.curvature(x, diagonal=True)
        return local if local.ndim == 1 else local.diagonal()

    def _scales(self) -> np.ndarray | None:
        diagonal, problem = self._pooled.curvature, self._problem
        return None if diagonal is None else definite(diagonal + problem.decay, problem.penalty)[0]

    def _step(self, at: Point) -> None:
        s, penalty, eps = self._state, self._problem.penalty, self._parameters.eps

        trial = search(self._evaluate, penalty, at, s.memory.path(at, penalty, self._scales()), eps)
        if trial and np.abs(trial.x - at.x).max() <= 100 * eps * np.abs(at.x).max():
            trial = None  # at a kink, steps of rounding size would succeed for ever
        stuck = trial is None and not s.memory.moves
        if trial is None:
            s.memory.forget()
        else:
            s.memory.remember(at, trial)
            self._move_to(trial)

        now = trial or at
        ahead = s.memory.path(now, penalty, self._scales())(1.0) - now.x
        error = ratio(float(np.linalg.norm(ahead)), float(np.linalg.norm(now.x)))
        self._progress.step_size = float(np.linalg.norm(now.x - at.x))
        if self._tol and (stuck or error <= s.threshold or self.steps >= s.scheduled):
            verdict = self._verify(now)
            if verdict.error <= self._tol:
                return self._accept(verdict)
            s.threshold, s.scheduled = (
                error * min(0.5, self._tol / verdict.error),
                2 * self.steps + 64,
            )
            error = verdict.error
        return self._record(error, stuck)

    def _verify(self, at: Point) -> Verdict:
        problem = self._problem
        if problem.smooth and (problem.form is None or problem.wide):
            scales = self._scales() if problem.quadratic else None
            return conjugate_verdict(
                problem, self._network, at, self._origin, self._tol, scales=scales
            )
        return verify(problem, self._network, at.x, self._origin, self._tol, None)
