"""The projection-based prediction-correction method."""

import math
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np
from torch.optim.optimizer import ParamsT

from fedcons.errors import InputError
from fedcons.optim import arguments
from fedcons.optim.base import Options
from fedcons.optim.curvature import Curvature
from fedcons.optim.metric import Dense, Diagonal, Metric, metric_of
from fedcons.optim.neighbourly import NeighbourOptimizer

ETA, TAU = 0.9, 1.5
_EDGE = ETA**2 * TAU / (1 + TAU) / 2
#: A step that may lengthen for ever can undo the method's convergence.
_SHRINKS = 20


@dataclass
class _State:
    mu: np.ndarray  # the sum of the multipliers on this agent's edges
    r: float = 1.0
    shrinks: int = 0
    curvature: Curvature = field(default_factory=Curvature)
    lag: np.ndarray | None = None  # without a closure: x − x̃, since the parameters hold x̃
    lam: np.ndarray | None = None  # published: this agent's own multiplier
    residual: float = math.inf  # published: the paper's


class PPCM(NeighbourOptimizer):
    """Projection-based prediction-correction (Han Long), with one exchange a step.

    With a metric K that all agents share, a local metric R, and the prox P::

        x̃ = P(x − R⁻¹(g(x) − μ)/r)        r grows until the step is safe
        μ ← μ − K Σ w_ij (x̃_i − x̃_j)
        x ← P(x − R⁻¹(g(x̃) − μ)/r)

    K and R come from the curvature when it is offered, and are the identity otherwise. With
    curvature, both corrections are also over-relaxed for as long as that helps.

    Args:
        params: Parameters or parameter groups.
        lr: Fixes r at 1/lr, which also lets `step()` do without a closure.
        published: Run the paper's iteration, which takes two exchanges and may diverge.
        first_version: With `published`, run the paper's first version, which has other weights
            and another residual.
        step_length: "unit", or "optimal" for the paper's α*, at the cost of a tree sum a step.
        relaxation: The γ in (0, 2) that multiplies α*.
        **options: `topology`, `weight`, `weight_decay`, `l1`, `bounds`, `project`, `curvature`,
            `tol` and `timeout`, as in docs/python.md.

    Example::

        optimizer = PPCM(model.parameters(), topology="ring", weight=len(shard))
        while not optimizer.converged:
            optimizer.step(closure)
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        *,
        published: bool = False,
        first_version: bool = False,
        step_length: str = "unit",
        relaxation: float = 1.5,
        **options: Unpack[Options],
    ) -> None:
        self._published = arguments.flag("published", published)
        self._first_version = arguments.flag("first_version", first_version)
        if first_version and not published:
            raise InputError("first_version is a version of the paper, so it needs published=True")
        self._step_length = arguments.choice("step_length", step_length, ("unit", "optimal"))
        self._relaxation = arguments.number("relaxation", relaxation, positive=True, below=2)
        super().__init__(params, lr, **options)

    def _settings(self) -> dict[str, Any]:
        return {
            "published": self._published,
            "first_version": self._first_version,
            "step_length": self._step_length,
            "relaxation": self._relaxation,
        }

    def _reset(self) -> None:
        super()._reset()
        self._state = _State(np.zeros_like(self._x))
        self._metrics: tuple[Metric, Metric] | None = None
        degrees = self._network.graph.degrees
        self._degree = max(1, int(degrees[self._network.rank]))
        self._their_degrees = degrees[self._network.neighbours]

    def _records(self) -> dict[str, Any]:
        return {**super()._records(), "ppcm": self._state}

    def _restored(self) -> None:
        super()._restored()
        self._metrics = None

    def _step(self) -> None:
        lr = self._given_lr()
        if self._published:
            self._need_closure("PPCM(published=True)")
            return self._published_step(lr)
        if lr is not None:
            return self._fixed_step(lr)
        s, x = self._state, self._x
        shared, local = self._current_metrics()

        gradient = self._gradient(x)
        predictor, predicted, t = self._predict(local, gradient)

        differences, shares = self._exchange(predictor, np.array([s.r / self._degree]))
        weights = _EDGE * np.minimum(s.r / self._degree, shares[:, 0])
        change = shared.times(weights @ differences)

        length = self._over_relaxation() if self._problem.has_curvature else 1.0
        if self._step_length == "optimal":
            edges = 0.5 * weights @ (shared.times(differences) * differences).sum(axis=1)
            length = self._optimal_length(
                local, x - predictor, gradient - predicted + change, edges
            )
        self._x = local.step(x, predicted - s.mu - change, self._problem.penalty, s.r / length)
        s.mu = s.mu + length * change

        self._progress.step_size = length / s.r
        if t <= 0.5 and s.shrinks < _SHRINKS and not isinstance(local, Dense):
            s.r, s.shrinks = s.r * max(t, 0.05) / 0.7, s.shrinks + 1
        return None

    def _current_metrics(self) -> tuple[Metric, Metric]:
        """K = 2M/√gap and R = 2H + K, or both the identity."""
        s, known = self._state, self._state.curvature
        if self._problem.has_curvature and self.steps >= known.due:
            known.refresh(self._problem, self._network, self._x, self.steps, self._origin)
            self._metrics = None
            if known.pooled is not None and known.pooled.ndim == 2:
                s.r = 1.0
        if self._metrics is None:
            self._metrics = Diagonal(1.0), Diagonal(1.0)
            if known.pooled is not None and known.local is not None:
                shared = 2 * known.pooled / math.sqrt(self._network.graph.gap)
                self._metrics = metric_of(shared), metric_of(2 * known.local + shared)
        return self._metrics

    def _predict(
        self, metric: Metric, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """x̃, g(x̃) and the ratio t, with r grown until t ≤ η. t is NaN if it is only noise."""
        s, x, problem = self._state, self._x, self._problem
        force = gradient - s.mu
        noise = (
            0.0 if self._published else (100 * self._parameters.eps) ** 2 * (metric.times(x) @ x)
        )
        for _ in range(200):
            predictor = metric.step(x, force, problem.penalty, s.r)
            value, predicted = problem.evaluate(predictor)
            move, change = x - predictor, gradient - predicted
            distance = metric.times(move) @ move
            if not distance > noise or self._flood.fault:
                break
            caution = 1 if self._first_version else 1 + TAU
            t = math.sqrt(caution * abs(change @ metric.solve(change)) / distance) / s.r
            if t <= ETA and math.isfinite(value):
                return predictor, self._screen(predictor, value, predicted), t
            # A far overshoot says little about the curvature nearby, so it counts for less.
            s.r *= (
                1.5 * max(1, t if self._published else min(t, 1e3))
                if math.isfinite(t + value)
                else 10
            )
        return predictor, self._screen(predictor, value, predicted), math.nan

    def _optimal_length(
        self, metric: Metric, move: np.ndarray, xi: np.ndarray, dual: float
    ) -> float:
        """γα*, from d = H(u − ũ) − ξ. `dual` is this agent's share of |λ − λ̃|² in H."""
        r = self._state.r
        d = r * metric.times(move) - xi
        above, below = self._network.sum(move @ d + dual, d @ metric.solve(d) / r + dual)
        return self._relaxation * above / below if 0 < above < math.inf and below > 0 else 1.0

    def _fixed_step(self, lr: np.ndarray) -> None:
        """r = 1/lr for each group, and no test. Without a closure the parameters hold x̃."""
        s, penalty = self._state, self._problem.penalty
        steps = self._parameters.spread(lr)
        if self._problem.closure is None:
            predictor, x = self._x, self._x if s.lag is None else self._x + s.lag
        else:
            x = self._x
            predictor = penalty.prox(x - steps * (self._gradient(x) - s.mu), steps)
        predicted = self._gradient(predictor)

        own = np.where(lr > 0, 1 / (lr * self._degree), 0)
        differences, shares = self._exchange(predictor, own)
        weights = self._parameters.spread(_EDGE * np.minimum(own, shares))
        s.mu = s.mu + (weights * differences).sum(axis=0)

        self._x = x = penalty.prox(x - steps * (predicted - s.mu), steps)
        if self._problem.closure is None:
            self._x = penalty.prox(x - steps * (predicted - s.mu), steps)
            s.lag = x - self._x
        self._progress.step_size = float(lr.max())

    def _published_step(self, lr: np.ndarray | None) -> None:
        s, x, identity = self._state, self._x, Diagonal(1.0)
        if s.lam is None:
            s.lam, s.r = np.zeros_like(x), 1.0 if lr is None else 1 / lr.max()
        a = math.sqrt(TAU / (1 + TAU)) / (2 * np.maximum(self._degree, self._their_degrees))
        if self._first_version:
            a = np.full_like(a, 1 / (2 * self._network.size))

        gradient = self._gradient(x)
        predictor, predicted, t = self._predict(identity, gradient)

        dual_step = ETA**2 * s.r
        change = dual_step * (a @ self._exchange(predictor, residual=s.residual)[0])
        lam = s.lam + change
        mu = a @ (lam - self._network.exchange(lam, what="an exchange of multipliers"))

        length = 1.0
        if self._step_length == "optimal":
            xi = gradient - predicted + mu - s.mu
            length = self._optimal_length(identity, x - predictor, xi, change @ change / dual_step)
        self._x = identity.step(x, predicted - mu, self._problem.penalty, s.r / length)
        s.lam, s.mu = s.lam + length * change, s.mu + length * (mu - s.mu)

        units = (1, 1) if self._first_version else (math.sqrt(s.r), 1 / math.sqrt(dual_step))
        moves = np.abs(self._x - predictor).max(), np.abs(change).max()
        s.residual = max(units[0] * moves[0], units[1] * moves[1], 1e-300)
        self._progress.step_size = length / s.r
        if 0 < t <= 0.5:
            s.r *= t / 0.7
