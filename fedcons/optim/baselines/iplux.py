"""IPLUX, a baseline for coupled equalities and inequalities."""

from dataclasses import dataclass

import numpy as np

from fedcons.network.purposes import Purpose
from fedcons.optim.baselines.coupled import CoupledBaseline, CoupledBaselineIteration
from fedcons.optim.numerics.descent import Descent, Point


@dataclass
class _State:
    #: Rows with a value for each constraint: Σ w_ij u_j, z, and for the inequalities t, q and s.
    rows: np.ndarray | None = None
    firmness: float = 0.0  # the paper's α


class _IPLUXIteration(CoupledBaselineIteration):
    def reset(self) -> None:
        super().reset()
        self.state = self.register_state("iplux", _State())

    def _begin(self) -> np.ndarray:
        self.x = self.problem.penalty.prox(self.x, 0.0)
        shares, equalities = self.set_up_constraints(self.x), self.dual.equalities
        (curvature,) = self.network.max(Purpose.STEP, self.problem.largest_curvature(self.x))
        self.state.firmness = curvature + self.dual.steepness[equalities:].sum() or 1.0
        return np.array([*np.zeros((3, len(shares))), np.maximum(-shares, 0), shares])

    def step(self) -> None:
        state, dual, problem = self.state, self.dual, self.problem
        mixed, z, t, q, s = self._begin() if state.rows is None else state.rows
        gamma = self.gamma()
        x, alpha, equal = self.x, state.firmness, np.arange(len(z)) < dual.equalities
        gradient, u = self.gradient(x), mixed - gamma * z

        def model(v: np.ndarray) -> Point:
            problem.parameters.write(v)
            shares, pull_back = self.linearise()
            price, bend = np.where(equal, u, q + s), equal * gamma * shares
            value = (gradient + alpha / 2 * (v - x)) @ (v - x) + (price + bend / 2) @ shares
            return Point(v, value, gradient + alpha * (v - x) + pull_back(price + bend))

        descent = Descent(model, problem.penalty, problem.parameters.eps)
        self.x = descent.quasi_newton(x, dual.memory, self.accuracy).x
        problem.parameters.write(self.x)
        shares = self.linearise()[0]
        t = (alpha * t - u + q + s) / (gamma + alpha)
        s = shares - t
        u = u + gamma * np.where(equal, shares, t)
        moved = float(np.linalg.norm(self.x - x) / (np.linalg.norm(x) or 1))
        pull = self.network.weights @ self.exchange(u, residual=moved)[0] / 2
        state.rows = np.array([u + pull, z - pull / gamma, t, np.maximum(-s, q + s), s])

        dual.y, self.progress.step_size = self.project_multipliers(u), float(gamma.max())
        self.adapt_gamma(shares)


class IPLUX(CoupledBaseline):
    """Minimise Σ f_i(x_i) subject to affine Σ A_i(x_i) = 0 and convex Σ g_i(x_i) ≤ 0.

    It is Wu, Wang and Lu's method. f is linearised, and an inequality becomes g_i ≤ t_i with
    Σ t_i = 0, held by a virtual queue q. With v = Σ w_ij u_j − γz and the weights (I + W)/2::

        x ← argmin ∇f(x_k)·x + v·A(x) + (γ/2)|A(x)|² + (q + s)·g(x) + (α/2)|x − x_k|²
        t ← (αt − v + q + s)/(γ + α);  s = g(x) − t;  q ← max(−s, q + s)
        u ← v + γ (A(x), t);  z ← z + Σ w_ij (u_i − u_j)/γ

    The paper's ρ is 1/γ, which is chosen as DPMM's is unless `gamma` gives it. α is the paper's
    bound, estimated at the start. The result is the last iterate, not the running mean.
    """

    label = "iplux"
    takes_inequality = True
    _iteration = _IPLUXIteration
