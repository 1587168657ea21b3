"""The projection-based prediction-correction method."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fedcons.network.purposes import Purpose
from fedcons.optim.exact.curvature import Curvature
from fedcons.optim.exact.neighbour import NeighbourIteration
from fedcons.optim.numerics.metric import Diagonal, Metric, metric_of

ETA, TAU = 0.9, 1.5
_EDGE = ETA**2 * TAU / (1 + TAU) / 2
#: A step that may lengthen for ever can undo the method's convergence.
_SHRINKS = 20


class _Metrics(NamedTuple):
    """R = S + (the share of K that the edges take). The gradient's change must fit in S."""

    shared: Metric  # K
    local: Metric  # R
    slack: Metric  # S
    edge: float


_IDENTITIES = _Metrics(Diagonal(1.0), Diagonal(1.0), Diagonal(1 / (1 + TAU)), _EDGE)


@dataclass
class _State:
    mu: np.ndarray  # the sum of the multipliers on this agent's edges
    r: float = 1.0
    shrinks: int = 0
    curvature: Curvature = field(default_factory=Curvature)
    lam: np.ndarray | None = None  # published: this agent's own multiplier
    residual: float = math.inf  # published: the paper's


@dataclass(eq=False)
class _PPCMIteration(NeighbourIteration):
    """What the three forms below have in common."""

    #: The γ that multiplies the optimal step length, or None for the unit length.
    relaxation: float | None

    def reset(self) -> None:
        super().reset()
        self.state = self.register_state("ppcm", _State(np.zeros_like(self.x)))
        self.degree = max(1, len(self.network.neighbours))

    def predict(
        self, metric: Metric, slack: Metric, gradient: np.ndarray, noise: float, leap: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """x̃, g(x̃) and the ratio t, with r grown by up to 1.5 · `leap` at a time until t ≤ η.

        t is NaN if the squared move is no more than `noise`.
        """
        s, x, problem = self.state, self.x, self.problem
        force = gradient - s.mu
        for _ in range(200):
            predictor = metric.prox_step(x, force, problem.penalty, s.r)
            value, predicted = problem.evaluate(predictor)
            move, change = x - predictor, gradient - predicted
            distance = metric.times(move) @ move
            if not distance > noise or self.relay.fault:
                break
            t = math.sqrt(abs(change @ slack.solve(change)) / distance) / s.r
            if t <= ETA and math.isfinite(value):
                return predictor, self.checked_gradient(predictor, value, predicted), t
            s.r *= 1.5 * max(1, min(t, leap)) if math.isfinite(t + value) else 10
        return predictor, self.checked_gradient(predictor, value, predicted), math.nan

    def optimal_length(
        self, gamma: float, metric: Metric, move: np.ndarray, xi: np.ndarray, dual: float
    ) -> float:
        """γα*, from d = H(u − ũ) − ξ. `dual` is this agent's share of |λ − λ̃|² in H."""
        r = self.state.r
        d = r * metric.times(move) - xi
        above, below = self.network.sum(
            Purpose.STEP, move @ d + dual, d @ metric.solve(d) / r + dual
        )
        return gamma * above / below if 0 < above < math.inf and below > 0 else 1.0


@dataclass(eq=False)
class PublishedPPCM(_PPCMIteration):
    """The paper's iteration, in which each agent has a multiplier λ."""

    first_version: bool
    needs_closure = stops_as_published = True

    def step(self) -> None:
        s, x, network, identity = self.state, self.x, self.network, Diagonal(1.0)
        if s.lam is None:
            s.lam, s.r = np.zeros_like(x), 1.0 if (lr := self.given_lr()) is None else 1 / lr.max()
        degrees = np.maximum(self.degree, network.graph.degrees[network.neighbours])
        a, caution = math.sqrt(TAU / (1 + TAU)) / (2 * degrees), 1 + TAU
        if self.first_version:
            a, caution = np.full_like(a, 1 / (2 * network.size)), 1

        gradient = self.gradient(x)
        predictor, predicted, t = self.predict(
            identity, Diagonal(1 / caution), gradient, 0, math.inf
        )

        dual_step = ETA**2 * s.r
        change = dual_step * (a @ self.exchange(predictor, residual=s.residual)[0])
        lam = s.lam + change
        mu = a @ (lam - network.exchange(lam, what="an exchange of multipliers"))

        length = 1.0
        if self.relaxation:
            xi, dual = gradient - predicted + mu - s.mu, change @ change / dual_step
            length = self.optimal_length(self.relaxation, identity, x - predictor, xi, dual)
        self.x = identity.prox_step(x, predicted - mu, self.problem.penalty, s.r / length)
        s.lam, s.mu = s.lam + length * change, s.mu + length * (mu - s.mu)

        units = (1, 1) if self.first_version else (math.sqrt(s.r), 1 / math.sqrt(dual_step))
        moves = np.abs(self.x - predictor).max(), np.abs(change).max()
        s.residual = max(units[0] * moves[0], units[1] * moves[1], 1e-300)
        self.progress.step_size = length / s.r
        if 0 < t <= 0.5:
            s.r *= t / 0.7


class AdaptivePPCM(_PPCMIteration):
    """Multipliers on the edges, and metrics that follow the curvature."""

    _metrics = _IDENTITIES
    extrapolates = True

    def reset(self) -> None:
        super().reset()
        self.late_sums[Purpose.DERIVATIVES] = self.state.curvature.coming

    def step(self) -> None:
        s, x = self.state, self.x
        (shared, local, slack, edge), r = self._current_metrics(), s.r

        gradient = self.gradient(x)
        noise = (100 * self.problem.parameters.eps) ** 2 * (local.times(x) @ x)
        # A far overshoot says little about the curvature nearby, so it counts for at most 1e3.
        predictor, predicted, t = self.predict(local, slack, gradient, noise, 1e3)

        differences, shares = self.exchange(predictor, np.array([s.r / self.degree]))
        weights = edge * np.minimum(s.r / self.degree, shares[:, 0])
        change = shared.times(weights @ differences)

        length = self.over_relaxation() if self.problem.has_curvature else 1.0
        if self.relaxation:
            xi = gradient - predicted + change
            edges = 0.5 * weights @ (shared.times(differences) * differences).sum(axis=1)
            length = self.optimal_length(self.relaxation, local, x - predictor, xi, edges)
        self.x = local.prox_step(x, predicted - s.mu - change, self.problem.penalty, s.r / length)
        s.mu = s.mu + length * change

        self.progress.step_size = length / s.r
        if t <= 0.5 and s.shrinks < _SHRINKS and not self.problem.has_curvature:
            s.r, s.shrinks = s.r * max(t, 0.05) / 0.7, s.shrinks + 1

        def weigh(move: np.ndarray) -> np.ndarray:
            return np.array([s.r * local.times(move[0]), 3 * shared.solve(move[1]) / s.r])

        if not self.relaxation:
            self.extrapolation.disturbed |= s.r != r
            s.mu = self.extrapolate_with_iterate(weigh, s.mu)[0]

    def _current_metrics(self) -> _Metrics:
        """K = M/√gap, S = 1.5H + 0.15K and R = S + K, or else multiples of the identity."""
        s, known = self.state, self.state.curvature
        at = self.problem, self.network, self.x, self.steps, self.origin
        new = self.problem.has_curvature and known.refresh(*at)
        if new:
            s.r, self._metrics = 1.0, _IDENTITIES
            self.extrapolation.restart()
        if self._metrics is _IDENTITIES and known.pooled is not None and known.local is not None:
            shared = known.pooled / math.sqrt(self.network.graph.gap)
            slack = 1.5 * known.local + 0.15 * shared
            self._metrics = _Metrics(
                metric_of(shared), metric_of(slack + shared), metric_of(slack), 0.49
            )
        return self._metrics


class FixedStepPPCM(_PPCMIteration):
    """r = 1/lr for each group, and no test."""

    def step(self) -> None:
        s, x, penalty = self.state, self.x, self.problem.penalty
        spread, lr = self.problem.parameters.spread, np.asarray(self.given_lr())
        steps = spread(lr)

        predictor = penalty.prox(x - steps * (self.gradient(x) - s.mu), steps)
        predicted = self.gradient(predictor)

        own = np.where(lr > 0, 1 / (lr * self.degree), 0)
        differences, shares = self.exchange(predictor, own)
        s.mu = s.mu + (spread(_EDGE * np.minimum(own, shares)) * differences).sum(axis=0)

        self.x = penalty.prox(x - steps * (predicted - s.mu), steps)
        self.progress.step_size = float(lr.max())

    def pull(self) -> np.ndarray:
        return self.state.mu
