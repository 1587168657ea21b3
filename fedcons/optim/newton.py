"""Newton's method on tree-summed gradients and Hessians."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedcons.errors import InputError
from fedcons.optim.descent import Point, search, towards
from fedcons.optim.optimality import conjugate_verdict, newton_verdict, verify
from fedcons.optim.pooled import PooledOptimizer

MAX_PARAMETERS = 10_000


@dataclass
class _State:
    target: np.ndarray | None = None  # where the Newton step from the iterate leads
    error: float = math.inf  # its relative length
    exact: bool = False  # sampled Hessians have let us down
    renew: bool = False  # so has the last Hessian


class Newton(PooledOptimizer):
    """Damped proximal Newton on the pooled objective. Nothing takes fewer rounds::

        f, g, H = tree sums at x
        z = argmin g·(z − x) + ½|z − x|²_H + penalty(z)
        x ← the first point from z back towards x that lowers the objective enough

    Each trial point costs one tree sum, of about d²/2 values. H comes from `curvature`, or else
    from 2d calls of the closure. It takes the options of docs/python.md, but for `project`.

    Example::

        optimizer = Newton(model.parameters(), weight=len(shard))
        while not optimizer.converged:
            optimizer.step(closure)
    """

    def _reset(self) -> None:
        super()._reset()
        self._state = _State()
        if self._parameters.size > MAX_PARAMETERS:
            raise InputError(
                f"Newton takes at most {MAX_PARAMETERS:,} parameters, "
                f"not {self._parameters.size:,}; use LBFGS"
            )

    def _records(self) -> dict[str, Any]:
        return {**super()._records(), "newton": self._state}

    def _local_curvature(self, x: np.ndarray) -> np.ndarray | None:
        unchanged = self._problem.quadratic or self._state.error < 1e-5
        if self._pooled.curvature is not None and unchanged and not self._state.renew:
            return None
        return self._problem.curvature(x, dense=True, exact=self._state.exact)

    def _judge(self, at: Point) -> None:
        s, hessian, problem = self._state, self._pooled.curvature, self._problem
        assert hessian is not None
        verdict = newton_verdict(problem, at, hessian, self._origin)
        s.target, s.error = verdict.x, verdict.error
        if self._tol and verdict.error <= self._tol:
            if problem.form is None:  # a closure's curvature is not to be taken on trust
                verdict = conjugate_verdict(problem, self._network, at, self._origin, self._tol)
            elif not problem.smooth:
                verdict = verify(problem, self._network, at.x, self._origin, self._tol, None)
            if verdict.error <= self._tol:
                self._accept(verdict)

    def _step(self, at: Point) -> None:
        s, penalty = self._state, self._problem.penalty
        if s.target is None:
            self._judge(at)
            if self.converged:
                return
        assert s.target is not None
        before, target = s.error, s.target

        trial = search(self._evaluate, penalty, at, towards(at.x, target), self._parameters.eps)
        if trial is not None:
            self._move_to(trial)
            self._judge(trial)
            self._progress.step_size = float(
                np.linalg.norm(trial.x - at.x) / np.linalg.norm(target - at.x)
            )
        if not self.converged:
            slow = trial is None or self._progress.step_size < 0.99 or 0.3 * before < s.error < 0.01
            s.exact |= slow
            s.renew = slow
            self._record(s.error, stuck=trial is None)
