"""The decentralised proximal method of multipliers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import torch
from torch.optim.optimizer import ParamsT

from fedcons.errors import InputError
from fedcons.optim import arguments
from fedcons.optim.base import Options
from fedcons.optim.coupling import Coupling, Share
from fedcons.optim.neighbourly import NeighbourOptimizer
from fedcons.optim.optimality import Verdict, verify
from fedcons.optim.proximal import ProximalSolver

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


class DPMM(NeighbourOptimizer):
    """The decentralised proximal method of multipliers (Gong and Zhang).

    With `equality` or `inequality` it minimises Σ f_i(x_i), each agent over its own parameters,
    subject to Σ G_i(x_i) = 0 or ≤ 0::

        u = y − γλ
        x̂ ≈ argmin f(x) + |Π(u + γG(x))|²/(2γ) + |x − x_k|²/(2α),  to within ε_k
        ŷ = Π(u + γG(x̂))
        x ← (1 − θ)x + θx̂;  Δ = β Σ L_ij ŷ_j;  λ ← λ + Δ;  y ← ŷ − γΔ

    With neither it runs on the dual, where y is one model that all agents share.

    Args:
        params: Parameters or parameter groups.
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

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        *,
        equality: Share | None = None,
        inequality: Share | None = None,
        gamma: float | None = None,
        alpha: float | None = None,
        beta: float | None = None,
        relaxation: float = 1.0,
        epsilon: str | float = "proportional",
        **options: Unpack[Options],
    ) -> None:
        if lr is not None and gamma is not None:
            raise InputError("lr is another name for gamma; give only one")
        gamma, self._alpha, self._beta = (
            None if value is None else arguments.number(name, value, positive=True)
            for name, value in (
                ("gamma", lr if gamma is None else gamma),
                ("alpha", alpha),
                ("beta", beta),
            )
        )
        self._relaxation = arguments.number("relaxation", relaxation, positive=True, below=2)
        self._epsilon: str | float = (
            arguments.choice("epsilon", epsilon, SCHEDULES)
            if isinstance(epsilon, str)
            else arguments.number("epsilon", epsilon, positive=True)
        )
        self._shared = equality is None and inequality is None
        if self._shared and (alpha is not None or relaxation != 1):
            raise InputError("alpha and relaxation apply only with equality or inequality")
        self._shares = equality, inequality
        super().__init__(params, gamma, **options)
        if self._beta is not None:
            limit = 2 / self._network.graph.spectrum[1]
            if gamma is None or gamma * self._beta >= limit:
                raise InputError(
                    f"beta needs gamma too, with gamma · beta below {limit:.4g} on this graph"
                )

    @property
    def multipliers(self) -> torch.Tensor:
        """y of the Lagrangian f + y·G: equalities first. Empty until the first step."""
        y = self._coupling.state.y
        return torch.tensor([] if y is None else y, dtype=self._parameters.dtype)

    def _settings(self) -> dict[str, Any]:
        gamma = self.param_groups[0]["lr"]
        return {
            "whether there are constraints": not self._shared,
            "gamma": gamma,
            "beta": self._beta,
        }

    def _reset(self) -> None:
        super()._reset()
        self._state, self._coupling, self._solver = (
            _State(),
            Coupling(*self._shares),
            ProximalSolver(),
        )

    def _records(self) -> dict[str, Any]:
        own = {
            "dpmm": self._state,
            "coupling": self._coupling.state,
            "proximal": self._solver.state,
        }
        return {**super()._records(), **own}

    def _restored(self) -> None:
        super()._restored()
        self._solver.forget_metrics()

    def _accuracy(self, start: float) -> float:
        if isinstance(self._epsilon, str):
            return SCHEDULES[self._epsilon](self.steps + 1, start)
        return self._epsilon

    def _spread(self, y: np.ndarray, residual: float = 0.0) -> np.ndarray:
        """γΔ = γβ Σ L_ij ŷ_j, with L = (I − W)/2."""
        product = 2 * _LIMIT / self._network.graph.spectrum[1]
        if self._beta is not None:
            product = self.param_groups[0]["lr"] * self._beta
        return -product / 2 * (self._network.weights @ self._exchange(y, residual=residual)[0])

    def _step(self) -> None:
        self._need_closure("DPMM")
        lr = self._given_lr()
        if self._shared:
            return self._shared_step(lr)
        s, coupling, dual, x = self._state, self._coupling, self._coupling.state, self._x
        if s.lam is None or s.y is None or s.centre is None:
            x = self._problem.penalty.prox(x, 0.0)
            s.y = s.lam = np.zeros_like(coupling.start(self._problem, self._network, x))
            s.centre = x
        assert dual.gamma is not None
        gamma = dual.gamma if lr is None else np.full_like(s.y, lr[0])

        u = s.y - gamma * s.lam
        found, shares = coupling.minimise(
            self._problem, x, u, gamma, s.centre, self._alpha, self._accuracy
        )
        self._screen(found.x, found.value + shares.sum(), found.gradient)
        shares = np.nan_to_num(shares, posinf=0, neginf=0)
        dual.y = coupling.clip(u + gamma * shares)
        spread = self._spread(dual.y, float(np.linalg.norm(found.x - x) / (np.linalg.norm(x) or 1)))
        s.centre = s.centre + self._relaxation * (found.x - s.centre)
        s.lam, s.y = s.lam + spread / gamma, dual.y - spread

        self._x, self._progress.step_size = found.x, float(gamma.max())
        if lr is None:
            coupling.tune(self._network, self.steps, dual.y, shares)
        return None

    def _shared_step(self, lr: np.ndarray | None) -> None:
        """The same on the dual, with a matrix K for 1/γ."""
        s, solver = self._state, self._solver
        if s.lam is None or s.y is None:
            s.lam, s.y = np.zeros_like(self._x), self._x
        fixed = None if lr is None else 1 / self._parameters.spread(np.maximum(lr, 1e-100))
        metric = solver.metric(
            self._problem, self._network, self._x, self.steps, self._origin, fixed
        )

        u = s.y - metric.solve(s.lam)
        found = solver.minimise(self._problem, self._x, u, self._accuracy)
        self._screen(found.x, found.value, found.gradient)
        spread = self._spread(found.x)
        length = self._over_relaxation() if lr is None and self._problem.smooth else 1.0
        s.lam, s.y = s.lam + length * metric.times(spread), s.y + length * (found.x - spread - s.y)

        if not self._problem.smooth:  # a hinge's iterates still wander when its gap has closed
            self._checks.scheduled = min(self._checks.scheduled, (self.steps // 32 + 1) * 32)
        self._x = found.x
        self._progress.step_size = 1 / np.max(metric.matrix)

    def _verify(self) -> Verdict:
        if self._shared:
            duals = self._solver.state.duals
            return verify(self._problem, self._network, self._x, self._origin, self._tol, duals)
        return self._coupling.verify(self._problem, self._network, self._x, self._tol)
