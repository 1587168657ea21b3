"""Tracking-ADMM, a baseline for coupled problems."""

from dataclasses import dataclass

import numpy as np

from fedcons.optim.baselines.coupled import CoupledBaseline, CoupledBaselineIteration


@dataclass
class _State:
    tracker: np.ndarray | None = None  # d, this agent's estimate of the mean violation
    shares: np.ndarray | None = None  # G at the last step


class _TrackingADMMIteration(CoupledBaselineIteration):
    def reset(self) -> None:
        super().reset()
        self.state = self.register_state("tracking", _State())

    def step(self) -> None:
        s, dual, x, weights = self.state, self.dual, self.x, self.network.weights / 2
        if s.tracker is None or s.shares is None:
            x = self.problem.penalty.prox(x, 0.0)
            s.tracker = s.shares = self.set_up_constraints(x)
        gamma = self.gamma()

        differences, trackers = self.exchange(dual.y, s.tracker)
        delta = s.tracker + weights @ (trackers - s.tracker)
        u = dual.y + weights @ differences + gamma * (delta - s.shares)
        found, shares = self.minimise(x, u, gamma, x, None)
        s.tracker, s.shares, dual.y = delta + shares - s.shares, shares, u + gamma * shares

        self.x, self.progress.step_size = found, float(gamma.max())
        self.adapt_gamma(shares)


class TrackingADMM(CoupledBaseline):
    """Minimise Σ f_i(x_i) subject to affine Σ G_i(x_i) = 0 (Falsone and co-authors)::

        δ = Σ w_ij d_j;  ℓ = Σ w_ij y_j
        x ← argmin f(x) + ℓ·G(x) + (γ/2)|G(x) − G_prev + δ|²
        d ← δ + G(x) − G_prev;  y ← ℓ + γd

    Its weights must be positive semidefinite, so they are (I + W)/2. The penalty γ is chosen as
    DPMM's is, unless `gamma` gives it. `equality` and the options are as for DPMM.
    """

    label = "tracking_admm"
    _iteration = _TrackingADMMIteration
