"""The base of the methods that advance by exchanges with neighbours."""

import math

import numpy as np

from fedcons.errors import DivergedError
from fedcons.network.late import LateSum
from fedcons.network.purposes import Purpose
from fedcons.optim.exact.curvature import NEVER
from fedcons.optim.exact.extrapolation import Extrapolation, MoveMetric
from fedcons.optim.exact.iteration import Iteration
from fedcons.optim.exact.relaxation import Relaxation
from fedcons.optim.exact.stopping import CheckSchedule, Report, Request, StatusRelay
from fedcons.optim.numerics.optimality import Verdict


class NeighbourIteration(Iteration):
    """A method supplies `step`, which calls `gradient` and `exchange`. Stopping is done here."""

    #: Whether a `tol` that the user gives is held against the paper's residual.
    stops_as_published = False
    shares_model = True
    #: Whether it calls `extrapolate`, after which the mean is far better than the residual says.
    extrapolates = False

    def step(self) -> None:
        raise NotImplementedError

    def reset(self) -> None:
        self.relay = self.register_state("flood", StatusRelay())
        self.checks = self.register_state("checks", self._fresh_checks())
        self._relaxer, self.own_objective = (
            self.register_state("relaxation", Relaxation()),
            math.nan,
        )
        self.report: Report | None = None
        self.extrapolation = self.register_state("mixing", Extrapolation())
        #: The sums that travel beside the exchanges.
        self.late_sums: dict[Purpose, LateSum] = {Purpose.STEP: self.extrapolation.products}

    def _fresh_checks(self) -> CheckSchedule:
        first = self.steps + max(128, 32 * self.network.graph.tree_hops)
        return CheckSchedule((3 if self.extrapolates else 0.3) * self.tol, scheduled=first)

    def drop_caches(self) -> None:
        self.relay.maxima[3] = Request.CONTINUE  # an earlier run's wish to stop is spent

    def note_outside_change(self) -> None:
        if self.progress.converged:
            self.checks = self.register_state("checks", self._fresh_checks())
        self.extrapolation.set_model(self.x)
        super().note_outside_change()

    @property
    def verifies(self) -> bool:
        return not (self.stops_as_published and self.tol_is_given)

    @property
    def disagreement(self) -> float:
        return self.relay.disagreement if math.isfinite(self.relay.disagreement) else 0.0

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """The gradient of f_i. One that is not finite is reported to all, and replaced by zero."""
        if self.request == Request.IDLE:
            return np.zeros_like(x)
        value, gradient = self.problem.evaluate(x)
        if self.origin.slope is None:
            self.origin.slope = float(np.linalg.norm(gradient))
        return self.checked_gradient(x, value, gradient)

    def checked_gradient(self, x: np.ndarray, value: float, gradient: np.ndarray) -> np.ndarray:
        if not math.isfinite(value + gradient @ gradient):
            self.relay.fault = self.network.rank + 1
            return np.zeros_like(x)
        self.own_objective = value + self.problem.penalty.value(x)
        return gradient

    def exchange(
        self, values: np.ndarray, *extra: np.ndarray, residual: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each neighbour's values less this agent's, and its extras, a row per neighbour."""
        news = self.own_objective, self.request, residual, not self.verifies
        hops = [rider.hop(self.network, why) for why, rider in self.late_sums.items()]
        differences, extras, self.report = self.relay.exchange(self.network, values, extra, *news)
        for end in hops:
            end()
        return differences, extras

    def extrapolate(self, weigh: MoveMetric, *state: np.ndarray) -> list[np.ndarray]:
        """The same state, or now and then where its latest moves are heading."""
        return list(self.extrapolation.advance(self.network, np.array(state), weigh).copy())

    def extrapolate_with_iterate(self, weigh: MoveMetric, *rest: np.ndarray) -> list[np.ndarray]:
        """For a state that begins with the iterate, which stays in its set. Returns the rest."""
        x, *others = self.extrapolate(weigh, self.x, *rest)
        if not np.array_equal(x, self.x):
            self.x = self.problem.penalty.nearest_feasible(x)
        return others

    def mix(self, values: np.ndarray) -> np.ndarray:
        """Σ w_ij values_j with Metropolis weights, this agent included."""
        return values + self.network.weights @ self.exchange(values)[0]

    def over_relaxation(self) -> float:
        known, before = self._relaxer, self._relaxer.latest
        if known.update(self.steps, self.progress.residual, self.network.graph.diameter) != before:
            self.extrapolation.restart()
        return known.latest

    def verify(self) -> Verdict:
        return self.verifier.mean_of(self.x)

    def advance(self) -> None:
        before = self.x
        self.report = None
        self.step()
        overflows = self.problem.parameters.eps > 1e-10 and np.abs(self.x).max() > 1e37
        if overflows or not self.x @ self.x < 1e200:
            self.x, self.relay.fault = before, self.network.rank + 1
        self.progress.steps += 1
        if self.report is not None:
            self._conclude(self.report)

    def _conclude(self, report: Report) -> None:
        progress, step = self.progress, self.steps
        progress.residual, progress.disagreement = report.residual, report.disagreement
        progress.objective = self.relay.total / (self.network.size if self.shares_model else 1)
        self.agreed = Request(int(report.request))
        if report.fault:
            raise DivergedError(
                f"agent {int(report.fault) - 1} has a loss, a gradient or an iterate that is not "
                f"finite, by step {step}"
            )
        if not self.verifies and report.residual < self.tol:
            self.accept(
                Verdict(
                    self.network.mean(Purpose.MODEL, self.x)[0], report.residual, progress.objective
                )
            )
        elif self.tol and self.agreed != Request.IDLE and self.checks.due(step, report.residual):
            self._check(report.residual)

    def _check(self, residual: float) -> None:
        checks, step, tol = self.checks, self.steps, self.tol
        verdict = self.verify()
        if not self.verifies:  # the check is only there to notice a stall
            verdict.error = residual
        elif verdict.error <= tol:
            return self.accept(verdict)
        if self.problem.closure is None:  # mini-batch noise is no stall
            checks.threshold = 0.5 * min(residual, checks.threshold)
            checks.earliest, checks.scheduled = step + 2 + step // 16, NEVER
            return None
        return checks.failed(step, residual, verdict, tol, self.problem.parameters.eps)
