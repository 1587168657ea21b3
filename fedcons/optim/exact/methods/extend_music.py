"""Multi-update, single-combination descent along the last two gradients."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from fedcons.network.purposes import Purpose
from fedcons.optim.exact.curvature import Curvature
from fedcons.optim.exact.gradient import GradientIteration
from fedcons.optim.numerics.metric import Diagonal, Metric, metric_of


@dataclass
class _State:
    previous: np.ndarray  # the last step's gradient
    correction: np.ndarray
    curvature: Curvature = field(default_factory=Curvature)
    stiffness: float = 0.0  # 3L, where L bounds every agent's curvature relative to the mean


@dataclass(eq=False)
class PublishedExtendMUSIC(GradientIteration):
    local_steps: int
    safe_step, stops_as_published = 1 / 3, True

    def reset(self) -> None:
        super().reset()
        self.state = self.register_state(
            "extend_music", _State(np.zeros_like(self.x), np.zeros_like(self.x))
        )

    def step(self) -> None:
        s, lr, gradient = self.state, self.lr(), self.gradient(self.x)
        # Half the sum at twice the length, since the penalty too must count twice.
        v, s.previous = self.descend(self.x, (gradient + s.previous) / 2, 2 * lr), gradient
        self.x = v if (self.steps + 1) % self.local_steps else self.mix(v)


class CorrectedExtendMUSIC(PublishedExtendMUSIC):
    stops_as_published, extrapolates = False, True
    _metric: Metric | None = None

    def step(self) -> None:
        s, metric, period = self.state, self._curved_metric(), self.local_steps
        lr = 0.0 if metric else self.lr()

        gradient = self.gradient(self.x)
        direction, s.previous = (gradient + s.previous - s.correction) / 2, gradient
        if metric:
            self.x = v = metric.prox_step(self.x, direction, self.problem.penalty, 0.5)
        else:
            self.x = v = self.descend(self.x, direction, 2 * lr)

        if (self.steps + 1) % period == 0:
            self.x = (v + self.mix(v)) / 2
            pull = metric.times(self.x - v) if metric else np.where(lr > 0, (self.x - v) / lr, 0)
            s.correction = s.correction + pull / period
            if self.given_lr() is None:
                self._extrapolate(metric or Diagonal(1 / lr))

    def _extrapolate(self, metric: Metric) -> None:
        def weigh(move: np.ndarray) -> np.ndarray:
            force = self.local_steps**2 / self.network.graph.gap * metric.solve(move[1])
            return np.array([metric.times(move[0]), force, 0 * move[2]])

        s = self.state
        s.correction, s.previous = self.extrapolate_with_iterate(weigh, s.correction, s.previous)

    def pull(self) -> np.ndarray:
        return self.state.correction / 2

    def _curved_metric(self) -> Metric | None:
        """3L·M in place of 1/lr, when the step is ours to choose and the curvature is at hand."""
        s, problem, known = self.state, self.problem, self.state.curvature
        if self.given_lr() is not None or not problem.has_curvature:
            return None
        new = known.refresh(problem, self.network, self.x, self.steps, self.origin, late=False)
        if known.local is not None and known.pooled is not None and (new or self._metric is None):
            if new:
                (largest,) = self.network.max(
                    Purpose.STEP, self._relative(known.local, known.pooled)
                )
                s.stiffness = 3 * max(1, largest)
                self.extrapolation.restart()
            self._metric = metric_of(s.stiffness * known.pooled)
        self.progress.step_size = 1 / s.stiffness
        return self._metric

    def _relative(self, local: np.ndarray, pooled: np.ndarray) -> float:
        if pooled.ndim == 1:
            return self.problem.largest_curvature(self.x, pooled)
        # The mean's share guards against a matrix that only rounding keeps definite.
        return linalg.eigvalsh(local, pooled + 1e-12 * np.diag(pooled.diagonal()))[-1]
