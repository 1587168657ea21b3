"""The decentralised proximal method of multipliers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from typing_extensions import Unpack

from fedcons.errors import InputError
from fedcons.optim import arguments
from fedcons.optim.exact.coupled import CoupledIteration, Share
from fedcons.optim.exact.neighbour import NeighbourIteration
from fedcons.optim.exact.proximal import ProximalIteration
from fedcons.optim.loop.engine import Form
from fedcons.optim.numerics.parameters import Parameters
from fedcons.optim.wrapper import Trained, Wrapper, WrapperOptions

#: ε_k from the step k ≥ 1 and the warm start's own distance from 0 to the subdifferential.
SCHEDULES: dict[str, Callable[[int, float], float]] = {
    "proportional": lambda k, start: 0.01 * start,
    "inverse_square": lambda k, start: 1 / k**2,
    "geometric": lambda k, start: 0.9**k,
}
#: γβ λmax(L) must stay below 1.
_LIMIT = 0.99
#: On mini-batches, the share of a drift from the latest mix that the local steps undo.
_PROXIMAL = 0.1


@dataclass
class _State:
    lam: np.ndarray | None = None
    y: np.ndarray | None = None
    centre: np.ndarray | None = None  # x_k. The parameters hold x̂, which is always in the set.


@dataclass(eq=False)
class _Either(NeighbourIteration):
    beta: float | None
    epsilon: str | float

    def reset(self) -> None:
        super().reset()
        self.state = self.keep("dpmm", _State())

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
class _Coupled(_Either, CoupledIteration):
    alpha: float | None
    theta: float

    def step(self) -> None:
        s, dual, x, lr = self.state, self.dual, self.x, self.given_lr()
        if s.lam is None or s.y is None or s.centre is None:
            s.centre = x = self.problem.penalty.prox(x, 0.0)
            s.y = s.lam = np.zeros_like(self.start(x))
        gamma = dual.gamma if lr is None else np.full_like(s.y, lr[0])

        u = s.y - gamma * s.lam
        found, shares = self.minimise(x, u, gamma, s.centre, self.alpha)
        dual.y = self.clip(u + gamma * shares)
        spread = self.spread(dual.y, float(np.linalg.norm(found - x) / (np.linalg.norm(x) or 1)))
        s.centre = s.centre + self.theta * (found - s.centre)
        s.lam, s.y = s.lam + spread / gamma, dual.y - spread

        self.x, self.progress.step_size = found, float(gamma.max())
        if lr is None:
            self.tune(shares)


class _Shared(_Either, ProximalIteration):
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


class DPMM(Wrapper):
    """The decentralised proximal method of multipliers (Gong and Zhang).

    With `equality` or `inequality` it minimises Σ f_i(x_i), each agent over its own parameters,
    subject to Σ G_i(x_i) = 0 or ≤ 0::

        u = y − γλ
        x̂ ≈ argmin f(x) + |Π(u + γG(x))|²/(2γ) + |x − x_k|²/(2α),  to within ε_k
        ŷ = Π(u + γG(x̂))
        x ← (1 − θ)x + θx̂;  Δ = β Σ L_ij ŷ_j;  λ ← λ + Δ;  y ← ŷ − γΔ

    With neither it runs on the dual, where y is one model that all agents share.

    Args:
        params: A torch optimizer to take the local steps, or parameters or their groups.
        lr: Another name for `gamma`, which LR schedulers can reach.
        equality: Returns this agent's share of the constraints that must sum to 0.
        inequality: Returns its share of the convex constraints that must sum to at most 0.
        gamma, alpha, beta: γ, α and β, chosen from the problem unless given.
        relaxation: θ, in (0, 2).
        epsilon: "proportional" (to the last move), "inverse_square" (1/k²), "geometric" (0.9ᵏ),
            or a constant.
        **options: As in docs/python.md. With constraints, `l1` and `bounds` are each agent's own.

    Example::

        optimizer = DPMM([power], equality=lambda: power.sum() - demand, bounds=(0, capacity))
        while not optimizer.converged:
            optimizer.step(closure)
        price = -optimizer.multipliers
    """

    label = "dpmm"

    def __init__(
        self,
        params: Trained,
        lr: float | None = None,
        *,
        equality: Share | None = None,
        inequality: Share | None = None,
        gamma: float | None = None,
        alpha: float | None = None,
        beta: float | None = None,
        relaxation: float = 1.0,
        epsilon: str | float = "proportional",
        **options: Unpack[WrapperOptions],
    ) -> None:
        if lr is not None and gamma is not None:
            raise InputError("lr is another name for gamma; give only one")
        given = {"gamma": lr if gamma is None else gamma, "alpha": alpha, "beta": beta}
        gamma, alpha, beta = (
            None if value is None else arguments.number(name, value, positive=True)
            for name, value in given.items()
        )
        theta = arguments.number("relaxation", relaxation, positive=True, below=2)
        if isinstance(epsilon, str):
            arguments.choice("epsilon", epsilon, SCHEDULES)
        else:
            epsilon = arguments.number("epsilon", epsilon, positive=True)
        self.shares_model = shared = equality is None and inequality is None
        if shared and (alpha is not None or theta != 1):
            raise InputError("alpha and relaxation apply only with equality or inequality")
        self._settings = {"whether there are constraints": not shared, "gamma": gamma, "beta": beta}
        coupled = partial(
            _Coupled, equality=equality, inequality=inequality, alpha=alpha, theta=theta
        )
        self._start = partial(_Shared if shared else coupled, beta=beta, epsilon=epsilon)
        self._form = Form(proximal=_PROXIMAL) if shared else None
        super().__init__(params, gamma, **options)
        limit = 2 / self._member.network.graph.spectrum[1]
        if beta is not None and (gamma is None or gamma * beta >= limit):
            raise InputError(
                f"beta needs gamma too, with gamma · beta below {limit:.4g} on this graph"
            )

    @property
    def multipliers(self) -> torch.Tensor:
        """y of the Lagrangian f + y·G: equalities first. Empty until the first step."""
        found = np.zeros(0) if self.shares_model else self.iteration.multipliers
        return torch.tensor(found, dtype=Parameters(self.param_groups).dtype)
