"""The base of the methods that advance by exchanges with neighbours."""

import math

import numpy as np

from fedcons.errors import DivergedError
from fedcons.network.late import LateSum
from fedcons.network.purposes import Purpose
from fedcons.optim.exact.extrapolation import Extrapolation, MoveMetric
from fedcons.optim.exact.iteration import Iteration
from fedcons.optim.exact.relaxation import Relaxation
from fedcons.optim.exact.status import Received, Status, StatusRelay
from fedcons.optim.exact.stopping import CheckSchedule, Request
from fedcons.optim.numerics.verdict import Verdict

#: An iterate past either of these has diverged: it is about to overflow.
_LARGEST_FLOAT32_VALUE = 1e37
_LARGEST_SQUARED_LENGTH = 1e200


class NeighbourIteration(Iteration):
    """An iteration in which each agent has an iterate of its own, and talks to its neighbours.

    A method supplies `step`, which calls `gradient` and `exchange` or `mix`. This class does the
    rest: it tells all agents how the run is going, verifies the model, and stops them together.
    """

    #: Whether a `tol` that the user gives is held against the paper's residual.
    stops_as_published = False
    #: Whether the agents seek one model. If not, each has variables of its own.
    shares_model = True
    #: Whether it calls `extrapolate`, after which the mean is far better than the residual says.
    extrapolates = False

    def reset(self) -> None:
        self.relay = self.register_state("flood", StatusRelay())
        self.checks = self.register_state("checks", self._new_check_schedule())
        self._over_relaxation = self.register_state("relaxation", Relaxation())
        self.extrapolation = self.register_state("mixing", Extrapolation())
        #: The sums that travel beside the exchanges.
        self.late_sums: dict[Purpose, LateSum] = {Purpose.STEP: self.extrapolation.products}
        #: This agent's objective, where it last took a gradient.
        self.own_objective = math.nan
        #: The status of all agents, if this step's exchange completed it.
        self.status: Status | None = None

    def advance(self) -> None:
        """Take the method's step, and then act on the agents' status if that has arrived."""
        before = self.x
        self.status = None
        self.step()
        if self._is_overflowing():
            self.x = before
            self.relay.failed_agent = self.network.rank
        self.progress.steps += 1
        if self.status is not None:
            self._act_on(self.status)

    def step(self) -> None:
        """Replace the iterate and the method's state by their next values."""
        raise NotImplementedError

    # For a method's step

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return the checked gradient of f_i, or zero if this agent has called `finish`."""
        if self.request == Request.IDLE:
            return np.zeros_like(x)
        value, gradient = self.problem.evaluate(x)
        if self.origin.slope is None:
            self.origin.slope = float(np.linalg.norm(gradient))
        return self.checked_gradient(x, value, gradient)

    def checked_gradient(self, x: np.ndarray, value: float, gradient: np.ndarray) -> np.ndarray:
        """Note an evaluation at x for the next exchange to report, and return its gradient.

        If it is not finite, zero is returned, so that this agent can step on until all have heard.
        """
        if not math.isfinite(value + gradient @ gradient):
            self.relay.failed_agent = self.network.rank
            return np.zeros_like(x)
        self.own_objective = value + self.problem.penalty.value(x)
        return gradient

    def exchange(
        self, values: np.ndarray, *extras: np.ndarray, residual: float | None = None
    ) -> Received:
        """Swap values, and any extras, with every neighbour. Each late sum moves on by a hop.

        How far `values` move and differ is the residual. A method may add a `residual` of its own.
        """
        hop_ends = [late.hop(self.network, purpose) for purpose, late in self.late_sums.items()]
        received, self.status = self.relay.exchange(
            self.network,
            values,
            extras,
            objective=self.own_objective,
            request=self.request,
            residual=residual,
            as_published=not self.verifies,
        )
        for end_hop in hop_ends:
            end_hop()
        return received

    def mix(self, values: np.ndarray) -> np.ndarray:
        """Return Σ w_ij values_j with Metropolis weights, this agent included."""
        return values + self.network.weights @ self.exchange(values).differences

    def extrapolate(self, metric: MoveMetric, *state: np.ndarray) -> list[np.ndarray]:
        """Return the same state, or now and then the one that its latest moves are heading for."""
        return list(self.extrapolation.advance(self.network, np.array(state), metric).copy())

    def extrapolate_with_iterate(self, metric: MoveMetric, *rest: np.ndarray) -> list[np.ndarray]:
        """Extrapolate the iterate, which stays in its set, and return the rest of the state."""
        x, *extrapolated = self.extrapolate(metric, self.x, *rest)
        if not np.array_equal(x, self.x):
            self.x = self.problem.penalty.nearest_feasible(x)
        return extrapolated

    def over_relaxation(self) -> float:
        """Return the factor by which to lengthen this step."""
        relaxation = self._over_relaxation
        before = relaxation.latest
        relaxation.update(self.steps, self.progress.residual, self.network.graph.diameter)
        if relaxation.latest != before:
            self.extrapolation.restart()
        return relaxation.latest

    # Stopping

    def verify(self) -> Verdict:
        """Test how near the agents are to the optimum. All call it together."""
        return self.verifier.verify_mean(self.x)

    @property
    def verifies(self) -> bool:
        return not (self.stops_as_published and self.tol_is_given)

    @property
    def disagreement(self) -> float:
        return self.relay.disagreement if math.isfinite(self.relay.disagreement) else 0.0

    def _new_check_schedule(self) -> CheckSchedule:
        threshold = (3 if self.extrapolates else 0.3) * self.tol
        first_check = self.steps + max(128, 32 * self.network.graph.tree_hops)
        return CheckSchedule(threshold, scheduled=first_check)

    def _is_overflowing(self) -> bool:
        is_narrow = not self.problem.parameters.are_float64
        if is_narrow and np.abs(self.x).max() > _LARGEST_FLOAT32_VALUE:
            return True
        return not self.x @ self.x < _LARGEST_SQUARED_LENGTH  # which a NaN fails too

    def _act_on(self, status: Status) -> None:
        """Show the status that all agents now share, and fail, stop or verify as it calls for."""
        progress = self.progress
        progress.residual = status.residual
        progress.disagreement = status.disagreement
        progress.objective = self.relay.total
        if self.shares_model:
            progress.objective /= self.network.size
        self.agreed_request = status.request
        if status.failed_agent is not None:
            raise DivergedError(
                f"agent {status.failed_agent} has a loss, a gradient or an iterate that is not "
                f"finite, by step {self.steps}"
            )
        wants_checks = self.tol != 0 and self.agreed_request != Request.IDLE
        if not self.verifies and status.residual < self.tol:
            (mean,) = self.network.mean(Purpose.MODEL, self.x)
            self.accept(Verdict(mean, status.residual, progress.objective))
        elif wants_checks and self.checks.is_due(self.steps, status.residual):
            self._check(status.residual)

    def _check(self, residual: float) -> None:
        """Verify the model, and either accept it or plan the next check."""
        verdict = self.verify()
        if not self.verifies:  # the check is only there to notice a stall
            verdict.error = residual
        if self.verifies and verdict.error <= self.tol:
            self.accept(verdict)
        elif self.problem.closure is None:  # mini-batch noise is no stall
            self.checks.postpone(self.steps, residual)
        else:
            eps = self.problem.parameters.eps
            self.checks.record_failure(self.steps, residual, verdict, self.tol, eps)

    # Changes from outside

    def drop_caches(self) -> None:
        self.relay.withdraw_requests()  # an earlier run's wish to stop is spent

    def note_outside_change(self) -> None:
        if self.progress.converged:
            self.checks = self.register_state("checks", self._new_check_schedule())
        self.extrapolation.set_model(self.x)
        super().note_outside_change()
