"""Newton's method on tree-summed gradients and Hessians."""

import math
from dataclasses import dataclass

import numpy as np
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from fedcons.errors import InputError
from fedcons.optim.base import Optimizer, Options
from fedcons.optim.exact.iteration import Iteration, Setup
from fedcons.optim.exact.pooled import PooledIteration
from fedcons.optim.numerics.descent import Point, towards
from fedcons.optim.numerics.metric import Dense
from fedcons.optim.numerics.problem import ClosedForm, Problem
from fedcons.optim.numerics.verdict import norm

MAX_PARAMETERS = 10_000
#: A stiffer envelope of a hinge has too few rows on the margin for Newton's steps to be of use.
_STIFFEST = 60.0
_MAX_STEPS_PER_ENVELOPE = 30
#: A hinge's duality gap may take this many steps to halve.
_HINGE_PATIENCE = 500


@dataclass
class _State:
    """What Newton's method knows at the iterate. The fields are part of the saved state."""

    #: Where the Newton step from the iterate leads.
    target: np.ndarray | None = None
    #: That step's relative length, or a hinge's latest duality gap.
    error: float = math.inf
    #: Whether Hessians must come from all the rows, since a step has been slow with a sample.
    exact: bool = False
    #: Whether the last step was slow, so that its Hessian must not be used again.
    renew: bool = False
    #: For a hinge: the centre and the stiffness of its envelope, and the steps taken on that.
    duals: np.ndarray | None = None
    stiffness: float = 0.25
    inner: int = 0


class _NewtonIteration(PooledIteration):
    """Damped proximal Newton steps on a smooth loss, or on a series of a hinge's envelopes."""

    def reset(self) -> None:
        super().reset()
        self.state = self.register_state("newton", _State())
        if self.problem.parameters.size > MAX_PARAMETERS:
            raise InputError(
                f"Newton takes at most {MAX_PARAMETERS:,} parameters, "
                f"not {self.problem.parameters.size:,}; use LBFGS"
            )

    @property
    def descended_problem(self) -> Problem:
        hinge = self.problem.nonsmooth_form
        if hinge is None:
            return self.problem
        return self.problem.with_loss(hinge.envelope(self.state.duals, self.state.stiffness))

    def curvature_to_send(self, x: np.ndarray) -> np.ndarray | None:
        if not self.problem.smooth:
            return self.descended_problem.curvature(x, dense=True)
        is_unchanged = self.problem.quadratic or self.state.error < 1e-5
        if self.pooled.curvature.size and is_unchanged and not self.state.renew:
            return None
        return self.problem.curvature(x, dense=True, exact=self.state.exact)

    def step(self, at: Point) -> None:
        hinge = self.problem.nonsmooth_form
        if hinge is None:
            self._step_on_smooth_loss(at)
        else:
            self._step_on_envelope(at, hinge)

    def _step_on_smooth_loss(self, at: Point) -> None:
        """Search towards the target, and then find the next, whose distance is the error."""
        state = self.state
        target = self._find_target(at) if state.target is None else state.target
        if self.progress.converged:
            return
        error_before = state.error

        trial = self.search(at, towards(at.x, target))
        if trial is not None:
            self.move_to(trial)
            self._find_target(trial)
            self.progress.step_size = norm(trial.x - at.x) / norm(target - at.x)
        if self.progress.converged:
            return

        # Near the optimum, a good Hessian gives full steps that cut the error sharply.
        was_cut_short = trial is None or self.progress.step_size < 0.99
        state.renew = was_cut_short or 0.3 * error_before < state.error < 0.01
        if state.renew:
            state.exact = True
        self.record_error(state.error, stuck=trial is None)

    def _find_target(self, at: Point) -> np.ndarray:
        """Return where the Newton step leads. If it is short enough, the run has converged."""
        verdict = self.verifier.by_newton(at, self.pooled.curvature)
        self.state.target = verdict.x
        self.state.error = verdict.error
        if self.tol and verdict.error <= self.tol:
            if self.problem.closed_form is None:  # a closure's curvature is not taken on trust
                verdict = self.verifier.by_conjugate_gradients(at)
            if verdict.error <= self.tol:
                self.accept(verdict)
        return self.state.target

    def _step_on_envelope(self, at: Point, hinge: ClosedForm) -> None:
        """Take a step of the method of multipliers, which minimises one envelope after another."""
        state, problem = self.state, self.problem
        hessian = problem.definite_curvature(self.pooled.curvature)
        target = Dense(hessian).prox_step(at.x, at.gradient, problem.penalty)
        step = target - at.x
        relative_decrement = step @ hessian @ step / max(self.progress.objective, 1e-9)

        trial = self.search(at, towards(at.x, target))
        if trial is not None:
            self.move_to(trial)
            self.progress.step_size = norm(trial.x - at.x) / norm(step)
        state.inner += 1
        is_still_falling = trial is not None and relative_decrement > 1e-3 * min(state.error, 1)
        if not is_still_falling or state.inner >= _MAX_STEPS_PER_ENVELOPE:
            self._end_envelope(hinge)

    def _end_envelope(self, hinge: ClosedForm) -> None:
        """Update the dual variables. Unless the gap has closed, go on to a stiffer envelope."""
        state = self.state
        state.duals = hinge.next_duals(self.x, state.duals, state.stiffness)
        verdict = self.verifier.by_duality_gap(hinge, self.x, state.duals)
        if self.tol and verdict.error <= self.tol:
            self.accept(verdict)
            return
        self.patience = _HINGE_PATIENCE
        state.error = verdict.error
        state.inner = 0
        state.stiffness = min(_STIFFEST, 3 * state.stiffness)
        self.move_to(self.evaluate(self.x))
        self.record_error(verdict.error, stuck=False)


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
