"""Descent along the last two gradients, as under "ExtendMUSIC" in docs/methods.md.

Both forms step along half the sum of the gradients at twice the length, since the penalty too must
count twice.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from fedcons.network.purposes import Purpose
from fedcons.optim.exact.curvature import Curvature
from fedcons.optim.exact.gradient import GradientIteration
from fedcons.optim.numerics.metric import Diagonal, Metric, metric_of


@dataclass
class _State:
    """The state of both forms. The fields are part of the saved state."""

    #: g_prev, the last step's gradient.
    previous: np.ndarray
    #: c, which stays 0 in the published form.
    correction: np.ndarray
    curvature: Curvature = field(default_factory=Curvature)
    #: 3L, where L bounds every agent's curvature relative to the mean.
    stiffness: float = 0.0


@dataclass(eq=False)
class _ExtendMUSICIteration(GradientIteration):
    """What the two forms below have in common."""

    #: E, the steps from one exchange to the next.
    local_steps: int
    safe_step = 1 / 3

    def reset(self) -> None:
        super().reset()
        fresh = _State(previous=np.zeros_like(self.x), correction=np.zeros_like(self.x))
        self.state = self.register_state("extend_music", fresh)

    @property
    def is_time_to_mix(self) -> bool:
        return (self.steps + 1) % self.local_steps == 0


class PublishedExtendMUSIC(_ExtendMUSICIteration):
    """The paper's iteration, which settles near the optimum and not on it."""

    stops_as_published = True

    def step(self) -> None:
        lr = self.lr()
        gradient = self.gradient(self.x)
        v = self.descend(self.x, (gradient + self.state.previous) / 2, 2 * lr)
        self.state.previous = gradient
        self.x = self.mix(v) if self.is_time_to_mix else v


class CorrectedExtendMUSIC(_ExtendMUSICIteration):
    """The default form, which the correction c makes exact."""

    extrapolates = True
    #: 3L·M, which is kept for the sake of its factorisation.
    _metric: Metric | None = None

    def step(self) -> None:
        state = self.state
        metric = self._curvature_metric()  # which takes the place of 1/lr, if there is one
        lr = self.lr() if metric is None else 0.0

        gradient = self.gradient(self.x)
        direction = (gradient + state.previous - state.correction) / 2
        state.previous = gradient
        if metric is None:
            v = self.descend(self.x, direction, 2 * lr)
        else:
            v = metric.prox_step(self.x, direction, self.problem.penalty, r=0.5)
        self.x = v
        if not self.is_time_to_mix:
            return

        self.x = (v + self.mix(v)) / 2
        move = self.x - v
        force = np.where(lr > 0, move / lr, 0) if metric is None else metric.times(move)
        state.correction = state.correction + force / self.local_steps
        if self.given_lr() is None:
            self._extrapolate(Diagonal(1 / lr) if metric is None else metric)

    def loop_multipliers(self) -> np.ndarray:
        return self.state.correction / 2

    def _extrapolate(self, metric: Metric) -> None:
        correction_weight = self.local_steps**2 / self.network.graph.gap

        def move_metric(move: np.ndarray) -> np.ndarray:
            x, correction, previous = move
            # g_prev jumps with the rest, but has no part in a move's length.
            return np.array(
                [metric.times(x), correction_weight * metric.solve(correction), 0 * previous]
            )

        state = self.state
        state.correction, state.previous = self.extrapolate_with_iterate(
            move_metric, state.correction, state.previous
        )

    def _curvature_metric(self) -> Metric | None:
        """Return 3L·M, if the user gave no lr and the curvature is at hand. It may send."""
        state, problem, curvature = self.state, self.problem, self.state.curvature
        if self.given_lr() is not None or not problem.has_curvature:
            return None
        is_new = curvature.refresh(
            problem, self.network, self.x, self.steps, self.origin, late=False
        )
        H, M = curvature.local, curvature.pooled
        if H is not None and M is not None:
            if is_new:
                (L,) = self.network.max(Purpose.STEP, self._largest_relative_curvature(H, M))
                state.stiffness = 3 * max(1, L)
                self.extrapolation.restart()
            if is_new or self._metric is None:
                self._metric = metric_of(state.stiffness * M)
        self.progress.step_size = 1 / state.stiffness
        return self._metric

    def _largest_relative_curvature(self, H: np.ndarray, M: np.ndarray) -> float:
        """Return the largest eigenvalue of M⁻¹H."""
        if M.ndim == 1:
            return self.problem.largest_curvature(self.x, M)
        # The share of its diagonal guards against an M that only rounding keeps definite.
        return linalg.eigvalsh(H, M + 1e-12 * np.diag(M.diagonal()))[-1]
