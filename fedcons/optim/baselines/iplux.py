"""IPLUX, a baseline for coupled equalities and inequalities."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fedcons.network.purposes import Purpose
from fedcons.optim.baselines.coupled import CoupledBaseline, CoupledBaselineIteration
from fedcons.optim.exact.coupled import relative_move
from fedcons.optim.numerics.descent import Descent, Point


class _Variables(NamedTuple):
    """IPLUX's variables, each with a value for every constraint. Only inequalities use t, q, s."""

    #: Σ w_ij u_j.
    mixed_u: np.ndarray
    z: np.ndarray
    t: np.ndarray
    q: np.ndarray
    s: np.ndarray


@dataclass
class _State:
    """IPLUX's state, which the first step fills. The fields are part of the saved state."""

    #: The `_Variables`, as the rows of one array.
    rows: np.ndarray | None = None
    #: The paper's α.
    firmness: float = 0.0


class _IPLUXIteration(CoupledBaselineIteration):
    """The iteration that `IPLUX` states."""

    def reset(self) -> None:
        super().reset()
        self.state = self.register_state("iplux", _State())

    def step(self) -> None:
        state = self.state
        mixed_u, z, t, q, s = self._set_up() if state.rows is None else _Variables(*state.rows)
        x, alpha, gamma = self.x, state.firmness, self.gamma()
        is_equality = np.arange(len(z)) < self.dual.equalities

        v = mixed_u - gamma * z
        self.x = self._minimise_model(
            prices=np.where(is_equality, v, q + s), penalties=np.where(is_equality, gamma, 0)
        )
        shares = self.constraints_at(self.x).shares
        t = (alpha * t - v + q + s) / (gamma + alpha)
        s = shares - t
        q = np.maximum(-s, q + s)
        u = v + gamma * np.where(is_equality, shares, t)
        differences = self.exchange(u, residual=relative_move(x, self.x)).differences
        mixing_move = self.network.weights @ differences / 2
        z = z - mixing_move / gamma
        state.rows = np.array(_Variables(u + mixing_move, z, t, q, s))

        self.dual.y = self.project_multipliers(u)
        self.progress.step_size = float(gamma.max())
        self.adapt_gamma(shares)

    def _set_up(self) -> _Variables:
        """Move the iterate into its set, estimate α there, and return the first variables."""
        self.x = self.problem.penalty.prox(self.x, 0.0)
        shares = self.set_up_constraints(self.x)
        (curvature,) = self.network.max(Purpose.STEP, self.problem.largest_curvature(self.x))
        alpha = curvature + self.dual.steepness[self.dual.equalities :].sum()
        self.state.firmness = 1.0 if alpha == 0 else alpha
        zeros = np.zeros(len(shares))
        return _Variables(mixed_u=zeros, z=zeros, t=zeros, q=np.maximum(-shares, 0), s=shares)

    def _minimise_model(self, prices: np.ndarray, penalties: np.ndarray) -> np.ndarray:
        """Minimise ∇f(x_k)·x + prices·G(x) + ½ penalties·G(x)² + (α/2)|x − x_k|² from x_k."""
        x_k, alpha = self.x, self.state.firmness
        gradient = self.gradient(x_k)

        def model(x: np.ndarray) -> Point:
            constraints = self.constraints_at(x)
            shares = constraints.shares
            move = x - x_k
            surcharges = penalties * shares
            value = (gradient + alpha / 2 * move) @ move + (prices + surcharges / 2) @ shares
            slope = gradient + alpha * move + constraints.gradient(prices + surcharges)
            return Point(x, value, slope)

        descent = Descent(model, self.problem.penalty, self.problem.parameters.eps)
        return descent.quasi_newton(x_k, self.dual.memory, self.accuracy).x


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
