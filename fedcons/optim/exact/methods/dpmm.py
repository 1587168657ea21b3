"""The decentralised proximal method of multipliers, as under "DPMM" in docs/methods.md."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fedcons.optim.exact.coupled import CoupledIteration, relative_move
from fedcons.optim.exact.neighbour import NeighbourIteration
from fedcons.optim.exact.proximal import ProximalIteration

#: ε_k from the step k ≥ 1 and the warm start's own distance from 0 to the subdifferential.
SCHEDULES: dict[str, Callable[[int, float], float]] = {
    "proportional": lambda k, first_distance: 0.01 * first_distance,
    "inverse_square": lambda k, first_distance: 1 / k**2,
    "geometric": lambda k, first_distance: 0.9**k,
}
#: γβ λmax(L) must stay below 1, and is this unless the user gives β.
_SHARE_OF_LIMIT = 0.99
#: A hinge's iterates still wander when its gap has closed, so it is checked after so many steps.
_HINGE_CHECK_PERIOD = 32


@dataclass
class _State:
    """The state of both forms, which the first step fills. The fields are in the saved state."""

    #: λ.
    lam: np.ndarray | None = None
    y: np.ndarray | None = None
    #: x_k, with constraints. The parameters hold x̂, which is always in the set.
    centre: np.ndarray | None = None


@dataclass(eq=False)
class _DPMMIteration(NeighbourIteration):
    """What the two forms below have in common. The user's `lr` is γ."""

    beta: float | None
    epsilon: str | float

    def reset(self) -> None:
        super().reset()
        self.state = self.register_state("dpmm", _State())

    def accuracy(self, first_distance: float) -> float:
        """Return ε_k."""
        if isinstance(self.epsilon, str):
            return SCHEDULES[self.epsilon](self.steps + 1, first_distance)
        return self.epsilon

    def exchange_for_gamma_delta(
        self, y_hat: np.ndarray, residual: float | None = None
    ) -> np.ndarray:
        """Exchange ŷ, and return γΔ = γβ Σ L_ij ŷ_j, with L = (I − W)/2."""
        gamma = self.lrs[0]
        if self.beta is not None and gamma is not None:
            gamma_beta = gamma * self.beta
        else:
            _, largest_eigenvalue = self.network.graph.spectrum
            gamma_beta = 2 * _SHARE_OF_LIMIT / largest_eigenvalue
        differences = self.exchange(y_hat, residual=residual).differences
        return -gamma_beta / 2 * (self.network.weights @ differences)


@dataclass(eq=False)
class CoupledDPMM(_DPMMIteration, CoupledIteration):
    """The paper's iteration, for agents whose own variables are tied by constraints."""

    alpha: float | None
    theta: float

    def step(self) -> None:
        state, x = self.state, self.x
        lr = self.given_lr()
        if state.lam is None or state.y is None or state.centre is None:
            x = state.centre = self.problem.penalty.prox(x, 0.0)
            state.y = state.lam = np.zeros_like(self.set_up_constraints(x))
        gamma = self.dual.gamma if lr is None else np.full_like(state.y, lr[0])

        u = state.y - gamma * state.lam
        x_hat, shares = self.minimise(x, u, gamma, state.centre, self.alpha)
        y_hat = self.dual.y = self.project_multipliers(u + gamma * shares)
        state.centre = state.centre + self.theta * (x_hat - state.centre)
        gamma_delta = self.exchange_for_gamma_delta(y_hat, residual=relative_move(x, x_hat))
        state.lam = state.lam + gamma_delta / gamma
        state.y = y_hat - gamma_delta

        self.x = x_hat
        self.progress.step_size = float(gamma.max())
        if lr is None:
            self.tune_gamma(shares)


class SharedModelDPMM(_DPMMIteration, ProximalIteration):
    """The same iteration on the dual, where y is the shared model and a matrix K stands for 1/γ."""

    extrapolates = True

    def step(self) -> None:
        state = self.state
        K = self.metric()
        is_accelerated = self.problem.smooth and self.given_lr() is None
        if state.lam is None or state.y is None:
            state.lam = np.zeros_like(self.x)
            state.y = self.x

        u = state.y - K.solve(state.lam)
        y_hat = self.minimise(K, u, self.accuracy)
        gamma_delta = self.exchange_for_gamma_delta(y_hat)
        length = self.over_relaxation() if is_accelerated else 1.0
        state.lam = state.lam + length * K.times(gamma_delta)
        state.y = state.y + length * (y_hat - gamma_delta - state.y)

        def move_metric(move: np.ndarray) -> np.ndarray:
            y, lam = move
            return np.array([K.times(y), K.solve(lam)])

        if is_accelerated:
            state.y, state.lam = self.extrapolate(move_metric, state.y, state.lam)
        if not self.problem.smooth:
            next_check = (self.steps // _HINGE_CHECK_PERIOD + 1) * _HINGE_CHECK_PERIOD
            self.checks.scheduled = min(self.checks.scheduled, next_check)
        self.x = y_hat
        self.progress.step_size = 1 / np.max(K.matrix)
