"""The projection-based prediction-correction method, as under "PPCM" in docs/methods.md.

`AdaptivePPCM` is the default. `FixedStepPPCM` runs when there is an lr, and `PublishedPPCM` is the
paper's own.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fedcons.network.purposes import Purpose
from fedcons.optim.exact.curvature import Curvature
from fedcons.optim.exact.neighbour import NeighbourIteration
from fedcons.optim.numerics.metric import Diagonal, Metric, metric_of

ETA = 0.9
TAU = 1.5
#: An edge's weight w_ij is this times min(r_i/d_i, r_j/d_j), without curvature and with it.
_EDGE_FACTOR = ETA**2 * TAU / (1 + TAU) / 2
_EDGE_FACTOR_WITH_CURVATURE = 0.49
#: How often r may grow within one prediction.
_MAX_GROWTHS = 200
#: How often r may shrink in a run. A step that lengthens for ever can undo convergence.
_MAX_SHRINKS = 20
#: A far overshoot says little about the curvature nearby, so its t counts for at most this.
_LARGEST_TRUSTED_T = 1e3
#: The published form never reports or saves a residual below this.
_SMALLEST_RESIDUAL = 1e-300


class _Metrics(NamedTuple):
    """The metrics of a step, with R = S + (the share of K that the edges take)."""

    #: The metric of the multipliers' step, which all agents share.
    K: Metric
    #: The metric of this agent's own steps.
    R: Metric
    #: The part of R in which the gradient's change must fit.
    S: Metric
    edge_factor: float


_IDENTITY = Diagonal(1.0)
_WITHOUT_CURVATURE = _Metrics(_IDENTITY, _IDENTITY, Diagonal(1 / (1 + TAU)), _EDGE_FACTOR)


class _Prediction(NamedTuple):
    """The predictor x̃, and what was learnt there."""

    x: np.ndarray
    gradient: np.ndarray
    #: |g(x) − g(x̃)| over r |x − x̃|, which is at most η. It is NaN if it could not be measured.
    t: float


@dataclass
class _State:
    """The state of all three forms. The fields are part of the saved state."""

    #: μ, the sum of the multipliers on this agent's edges.
    mu: np.ndarray
    r: float = 1.0
    #: How often r has shrunk.
    shrinks: int = 0
    curvature: Curvature = field(default_factory=Curvature)
    #: Only in the published form: this agent's own multiplier λ, and the paper's residual.
    lam: np.ndarray | None = None
    residual: float = math.inf


@dataclass(eq=False)
class _PPCMIteration(NeighbourIteration):
    """What the three forms below have in common."""

    #: The γ that multiplies the optimal step length, or None for the unit length.
    relaxation: float | None

    def reset(self) -> None:
        super().reset()
        self.state = self.register_state("ppcm", _State(mu=np.zeros_like(self.x)))
        self.degree = max(1, len(self.network.neighbours))

    def predict(
        self,
        gradient: np.ndarray,
        R: Metric,
        S: Metric,
        noise: float = 0.0,
        largest_trusted_t: float = math.inf,
    ) -> _Prediction:
        """Find x̃ = P(x − R⁻¹(g(x) − μ)/r), and let r grow until t ≤ η.

        A move whose square is no more than `noise` is too short to measure t by.
        """
        state, x, problem = self.state, self.x, self.problem
        force = gradient - state.mu
        accepted_t = math.nan
        for _ in range(_MAX_GROWTHS):
            x_tilde = R.prox_step(x, force, problem.penalty, state.r)
            value, gradient_tilde = problem.evaluate(x_tilde)
            move = x - x_tilde
            squared_move = R.times(move) @ move
            if not squared_move > noise or self.relay.failed_agent is not None:
                break
            change = gradient - gradient_tilde
            t = math.sqrt(abs(change @ S.solve(change)) / squared_move) / state.r
            if t <= ETA and math.isfinite(value):
                accepted_t = t
                break
            if math.isfinite(t + value):
                state.r *= 1.5 * max(1, min(t, largest_trusted_t))
            else:
                state.r *= 10
        gradient_tilde = self.checked_gradient(x_tilde, value, gradient_tilde)
        return _Prediction(x_tilde, gradient_tilde, accepted_t)

    def optimal_length(
        self, gamma: float, R: Metric, move: np.ndarray, xi: np.ndarray, squared_dual_move: float
    ) -> float:
        """Return the paper's γα*, from its d = H(u − ũ) − ξ. It takes a tree sum.

        `move` is x − x̃, and `squared_dual_move` is this agent's share of |λ − λ̃|² in H.
        """
        r = self.state.r
        d = r * R.times(move) - xi
        numerator, denominator = self.network.sum(
            Purpose.STEP, move @ d + squared_dual_move, d @ R.solve(d) / r + squared_dual_move
        )
        if 0 < numerator < math.inf and denominator > 0:
            return gamma * numerator / denominator
        return 1.0


class AdaptivePPCM(_PPCMIteration):
    """The default form, with multipliers on the edges and metrics that follow the curvature."""

    extrapolates = True
    #: The metrics of the present curvature, which are kept for the sake of their factorisations.
    _curvature_metrics: _Metrics | None = None

    def reset(self) -> None:
        super().reset()
        self.late_sums[Purpose.DERIVATIVES] = self.state.curvature.coming

    def step(self) -> None:
        state, problem, x = self.state, self.problem, self.x
        K, R, S, edge_factor = self._metrics()
        first_r = state.r

        # x̃ = P(x − R⁻¹(g(x) − μ)/r)
        gradient = self.gradient(x)
        noise = (100 * problem.parameters.eps) ** 2 * (R.times(x) @ x)
        x_tilde, gradient_tilde, t = self.predict(gradient, R, S, noise, _LARGEST_TRUSTED_T)

        # μ's change is −K Σ w_ij (x̃_i − x̃_j)
        r_per_edge = state.r / self.degree
        differences, their_r_per_edge = self.exchange(x_tilde, np.array([r_per_edge]))
        w = edge_factor * np.minimum(r_per_edge, their_r_per_edge.ravel())
        mu_change = K.times(w @ differences)

        # x ← P(x − R⁻¹(g(x̃) − μ)/r). Both corrections are multiplied by `length`.
        length = self.over_relaxation() if problem.has_curvature else 1.0
        if self.relaxation is not None:
            xi = gradient - gradient_tilde + mu_change
            squared_dual_move = 0.5 * w @ (K.times(differences) * differences).sum(axis=1)
            length = self.optimal_length(self.relaxation, R, x - x_tilde, xi, squared_dual_move)
        force = gradient_tilde - state.mu - mu_change
        self.x = R.prox_step(x, force, problem.penalty, state.r / length)
        state.mu = state.mu + length * mu_change

        self.progress.step_size = length / state.r
        if t <= 0.5 and state.shrinks < _MAX_SHRINKS and not problem.has_curvature:
            state.r = state.r * max(t, 0.05) / 0.7
            state.shrinks += 1
        if self.relaxation is None:
            if state.r != first_r:
                self.extrapolation.disturbed = True
            self._extrapolate(K, R)

    def _extrapolate(self, K: Metric, R: Metric) -> None:
        r = self.state.r

        def move_metric(move: np.ndarray) -> np.ndarray:
            x, mu = move
            return np.array([r * R.times(x), 3 * K.solve(mu) / r])

        (self.state.mu,) = self.extrapolate_with_iterate(move_metric, self.state.mu)

    def _metrics(self) -> _Metrics:
        """Return K = M/√gap, S = 1.5H + 0.15K and R = S + K, or else multiples of the identity."""
        problem, curvature = self.problem, self.state.curvature
        is_new = problem.has_curvature and curvature.refresh(
            problem, self.network, self.x, self.steps, self.origin
        )
        if is_new:
            self.state.r = 1.0
            self.extrapolation.restart()
        H, M = curvature.local, curvature.pooled
        if (is_new or self._curvature_metrics is None) and H is not None and M is not None:
            K = M / math.sqrt(self.network.graph.gap)
            S = 1.5 * H + 0.15 * K
            self._curvature_metrics = _Metrics(
                metric_of(K), metric_of(S + K), metric_of(S), _EDGE_FACTOR_WITH_CURVATURE
            )
        return _WITHOUT_CURVATURE if self._curvature_metrics is None else self._curvature_metrics


class FixedStepPPCM(_PPCMIteration):
    """The form for a given lr, in which r = 1/lr for each group and there is no test."""

    def step(self) -> None:
        state, x = self.state, self.x
        penalty, parameters = self.problem.penalty, self.problem.parameters
        group_lrs = np.asarray(self.given_lr())
        lr = parameters.per_coordinate(group_lrs)

        x_tilde = penalty.prox(x - lr * (self.gradient(x) - state.mu), lr)
        gradient_tilde = self.gradient(x_tilde)

        r_per_edge = np.where(group_lrs > 0, 1 / (group_lrs * self.degree), 0)
        differences, their_r_per_edge = self.exchange(x_tilde, r_per_edge)
        w = parameters.per_coordinate(_EDGE_FACTOR * np.minimum(r_per_edge, their_r_per_edge))
        state.mu = state.mu + (w * differences).sum(axis=0)

        self.x = penalty.prox(x - lr * (gradient_tilde - state.mu), lr)
        self.progress.step_size = float(group_lrs.max())

    def loop_multipliers(self) -> np.ndarray:
        return self.state.mu


@dataclass(eq=False)
class PublishedPPCM(_PPCMIteration):
    """The paper's iteration, in which each agent has a multiplier λ. It takes two exchanges."""

    #: Whether to follow the paper's first version, which has other weights and another residual.
    first_version: bool
    needs_closure = True
    stops_as_published = True

    def step(self) -> None:
        state, x = self.state, self.x
        if state.lam is None:
            lr = self.given_lr()
            state.lam = np.zeros_like(x)
            state.r = 1.0 if lr is None else 1 / lr.max()
        a = self._edge_weights()
        S = _IDENTITY if self.first_version else _WITHOUT_CURVATURE.S

        # x̃ = P(x − (g(x) − μ)/r)
        gradient = self.gradient(x)
        x_tilde, gradient_tilde, t = self.predict(gradient, _IDENTITY, S)

        # λ̃ = λ − η² r Σ a_ij (x̃_i − x̃_j);  μ̃ = Σ a_ij (λ̃_i − λ̃_j)
        dual_step = ETA**2 * state.r
        lam_change = dual_step * (a @ self.exchange(x_tilde, residual=state.residual).differences)
        lam_tilde = state.lam + lam_change
        their_lam_tilde = self.network.exchange(lam_tilde, what="an exchange of multipliers")
        mu_tilde = a @ (lam_tilde - their_lam_tilde)

        # x ← P(x − (g(x̃) − μ̃)/r). All the corrections are multiplied by `length`.
        length = 1.0
        if self.relaxation is not None:
            xi = gradient - gradient_tilde + mu_tilde - state.mu
            squared_dual_move = lam_change @ lam_change / dual_step
            length = self.optimal_length(
                self.relaxation, _IDENTITY, x - x_tilde, xi, squared_dual_move
            )
        force = gradient_tilde - mu_tilde
        self.x = _IDENTITY.prox_step(x, force, self.problem.penalty, state.r / length)
        state.lam = state.lam + length * lam_change
        state.mu = state.mu + length * (mu_tilde - state.mu)

        state.residual = self._residual(self.x - x_tilde, lam_change, dual_step)
        self.progress.step_size = length / state.r
        if 0 < t <= 0.5:
            state.r *= t / 0.7

    def _edge_weights(self) -> np.ndarray:
        """Return a_ij for each neighbour."""
        network = self.network
        if self.first_version:
            return np.full(len(network.neighbours), 1 / (2 * network.size))
        larger_degrees = np.maximum(self.degree, network.graph.degrees[network.neighbours])
        return math.sqrt(TAU / (1 + TAU)) / (2 * larger_degrees)

    def _residual(self, x_move: np.ndarray, lam_move: np.ndarray, dual_step: float) -> float:
        """Return the residual by which the paper stops."""
        primal = np.abs(x_move).max()
        dual = np.abs(lam_move).max()
        if not self.first_version:
            primal *= math.sqrt(self.state.r)
            dual *= 1 / math.sqrt(dual_step)
        return max(primal, dual, _SMALLEST_RESIDUAL)
