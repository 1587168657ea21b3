"""The decentralised proximal method of multipliers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fedcons.optim.exact.coupled import CoupledIteration
from fedcons.optim.exact.neighbour import NeighbourIteration
from fedcons.optim.exact.proximal import ProximalIteration

#: ε_k from the step k ≥ 1 and the warm start's own distance from 0 to the subdifferential.
SCHEDULES: dict[str, Callable[[int, float], float]] = {
    "proportional": lambda k, start: 0.01 * start,
    "inverse_square": lambda k, start: 1 / k**2,
    "geometric": lambda k, start: 0.9**k,
}
#: γβ λmax(L) must stay below 1.
_LIMIT = 0.99


@dataclass
class _State:
    lam: np.ndarray | None = None
    y: np.ndarray | None = None
    centre: np.ndarray | None = None  # x_k. The parameters hold x̂, which is always in the set.


@dataclass(eq=False)
class _DPMMIteration(NeighbourIteration):
    beta: float | None
    epsilon: str | float

    def reset(self) -> None:
        super().reset()
        self.state = self.register_state("dpmm", _State())

    def accuracy(self, start: float) -> float:
        if isinstance(self.epsilon, str):
            return SCHEDULES[self.epsilon](self.steps + 1, start)
        return self.epsilon

    def spread(self, y: np.ndarray, residual: float = 0.0) -> np.ndarray:
        """γΔ = γβ Σ L_ij ŷ_j, with L = (I − W)/2."""
        product = 2 * _LIMIT / self.network.graph.spectrum[1]
        if self.beta is not None and self.lrs[0] is not None:
            product = self.lrs[0] * self.beta
        return -product / 2 * (self.network.weights @ self.exchange(y, residual=residual)[0])


@dataclass(eq=False)
class CoupledDPMM(_DPMMIteration, CoupledIteration):
    alpha: float | None
    theta: float

    def step(self) -> None:
        s, dual, x, lr = self.state, self.dual, self.x, self.given_lr()
        if s.lam is None or s.y is None or s.centre is None:
            s.centre = x = self.problem.penalty.prox(x, 0.0)
            s.y = s.lam = np.zeros_like(self.set_up_constraints(x))
        gamma = dual.gamma if lr is None else np.full_like(s.y, lr[0])

        u = s.y - gamma * s.lam
        found, shares = self.minimise(x, u, gamma, s.centre, self.alpha)
        dual.y = self.project_multipliers(u + gamma * shares)
        spread = self.spread(dual.y, float(np.linalg.norm(found - x) / (np.linalg.norm(x) or 1)))
        s.centre = s.centre + self.theta * (found - s.centre)
        s.lam, s.y = s.lam + spread / gamma, dual.y - spread

        self.x, self.progress.step_size = found, float(gamma.max())
        if lr is None:
            self.tune_gamma(shares)


class SharedModelDPMM(_DPMMIteration, ProximalIteration):
    """The same on the dual, with a matrix K for 1/γ."""

    extrapolates = True

    def step(self) -> None:
        s, metric, smooth = self.state, self.metric(), self.problem.smooth
        if s.lam is None or s.y is None:
            s.lam, s.y = np.zeros_like(self.x), self.x

        found = self.minimise(metric, s.y - metric.solve(s.lam), self.accuracy)
        spread = self.spread(found)
        length = self.over_relaxation() if self.given_lr() is None and smooth else 1.0
        s.lam, s.y = s.lam + length * metric.times(spread), s.y + length * (found - spread - s.y)

        if not smooth:  # a hinge's iterates still wander when its gap has closed
            self.checks.scheduled = min(self.checks.scheduled, (self.steps // 32 + 1) * 32)
        elif self.given_lr() is None:
            s.y, s.lam = self.extrapolate(
                lambda move: np.array([metric.times(move[0]), metric.solve(move[1])]), s.y, s.lam
            )
        self.x, self.progress.step_size = found, 1 / np.max(metric.matrix)
