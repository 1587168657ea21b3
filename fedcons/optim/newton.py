"""Newton's method on tree-summed gradients and Hessians."""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from fedcons.errors import InputError
from fedcons.optim.base import Optimizer, Options
from fedcons.optim.exact.iteration import Iteration, Setup
from fedcons.optim.exact.pooled import PooledIteration
from fedcons.optim.numerics.descent import Point, towards
from fedcons.optim.numerics.metric import Dense
from fedcons.optim.numerics.optimality import norm
from fedcons.optim.numerics.problem import ClosedForm, Problem

MAX_PARAMETERS = 10_000
#: A stiffer envelope of a hinge has too few rows on the margin for Newton's steps to be of use.
_STIFFEST = 60.0


@dataclass
class _State:
    target: np.ndarray | None = None  # where the Newton step from the iterate leads
    error: float = math.inf  # its relative length
    exact: bool = False  # sampled Hessians have let us down
    renew: bool = False  # so has the last Hessian
    # A hinge's envelope, and the steps taken on it.
    duals: np.ndarray | None = None
    stiffness: float = 0.25
    inner: int = 0


class _NewtonIteration(PooledIteration):
    def reset(self) -> None:
        super().reset()
        self.state = self.register_state("newton", _State())
        if self.problem.parameters.size > MAX_PARAMETERS:
            raise InputError(
                f"Newton takes at most {MAX_PARAMETERS:,} parameters, "
                f"not {self.problem.parameters.size:,}; use LBFGS"
            )

    @property
    def surface(self) -> Problem:
        s, form = self.state, self.problem.nonsmooth_form
        return (
            replace(self.problem, closed_form=form.envelope(s.duals, s.stiffness))
            if form
            else self.problem
        )

    def local_curvature(self, x: np.ndarray) -> np.ndarray | None:
        if self.problem.nonsmooth_form:
            return self.surface.curvature(x, dense=True)
        unchanged = self.problem.quadratic or self.state.error < 1e-5
        if self.pooled.curvature.size and unchanged and not self.state.renew:
            return None
        return self.problem.curvature(x, dense=True, exact=self.state.exact)

    def _aim(self, at: Point) -> np.ndarray:
        """Where the Newton step leads. If it is short enough, the run has converged."""
        s, problem = self.state, self.problem
        verdict = self.verifier.by_newton(at, self.pooled.curvature)
        s.target, s.error = verdict.x, verdict.error
        if self.tol and verdict.error <= self.tol:
            if problem.closed_form is None:  # a closure's curvature is not to be taken on trust
                verdict = self.verifier.by_conjugate_gradients(at)
            if verdict.error <= self.tol:
                self.accept(verdict)
        return s.target

    def _step_on_envelope(self, at: Point, form: ClosedForm) -> None:
        """The method of multipliers. Each envelope is minimised, and gives way to a stiffer one."""
        s, problem = self.state, self.problem
        matrix = problem.definite_curvature(self.pooled.curvature)
        target = Dense(matrix).prox_step(at.x, at.gradient, problem.penalty)
        fall = (target - at.x) @ matrix @ (target - at.x) / max(self.progress.objective, 1e-9)
        if trial := self.search(at, towards(at.x, target)):
            self.move_to(trial)
            self.progress.step_size = norm(trial.x - at.x) / norm(target - at.x)
        s.inner += 1
        if trial and fall > 1e-3 * min(s.error, 1) and s.inner < 30:
            return None
        s.duals = form.next_duals(self.x, s.duals, s.stiffness)
        verdict = self.verifier.by_duality_gap(form, self.x, s.duals)
        if self.tol and verdict.error <= self.tol:
            return self.accept(verdict)
        self.patience = 500
        s.error, s.inner, s.stiffness = verdict.error, 0, min(_STIFFEST, 3 * s.stiffness)
        self.move_to(self.evaluate(self.x))
        return self.record(verdict.error, stuck=False)

    def step(self, at: Point) -> None:
        if form := self.problem.nonsmooth_form:
            return self._step_on_envelope(at, form)
        return self._step_smoothly(at)

    def _step_smoothly(self, at: Point) -> None:
        s = self.state
        target, before = self._aim(at) if s.target is None else s.target, s.error
        if self.progress.converged:
            return

        trial = self.search(at, towards(at.x, target))
        if trial is not None:
            self.move_to(trial)
            self._aim(trial)
            self.progress.step_size = norm(trial.x - at.x) / norm(target - at.x)
        if not self.progress.converged:
            slow = trial is None or self.progress.step_size < 0.99 or 0.3 * before < s.error < 0.01
            s.exact |= slow
            s.renew = slow
            self.record(s.error, stuck=trial is None)


class Newton(Optimizer):
    """Damped proximal Newton on the pooled objective. Nothing takes fewer rounds::

        f, g, H = tree sums at x
        z = argmin g·(z − x) + ½|z − x|²_H + penalty(z)
        x ← the first point from z back towards x that lowers the objective enough

    Each trial point costs one tree sum, of about d²/2 values. H comes from `curvature`, or else
    from 2d calls of the closure. A built-in hinge is solved through smooth envelopes, until its
    duality gap closes. It takes the options of docs/python.md, but for `project`.

    Example::

        optimizer = Newton(model.parameters(), weight=len(shard))
        while not optimizer.converged:
            optimizer.step(closure)
    """

    label = "newton"
    takes_private_sets = False

    def __init__(self, params: ParamsT, **options: Unpack[Options]) -> None:
        super().__init__(params, **options)

    def _make_iteration(self, setup: Setup) -> Iteration:
        return _NewtonIteration(setup)
