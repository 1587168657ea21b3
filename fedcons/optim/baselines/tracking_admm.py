"""Tracking-ADMM, a baseline for coupled problems."""

from dataclasses import dataclass

import numpy as np

from fedcons.optim.baselines.coupled import CoupledBaseline, CoupledBaselineIteration


@dataclass
class _State:
    """Tracking-ADMM's state, which the first step fills. The fields are part of the saved state."""

    #: d, this agent's estimate of the mean violation.
    tracker: np.ndarray | None = None
    #: G_prev, its share of the constraints at the last step.
    shares: np.ndarray | None = None


class _TrackingADMMIteration(CoupledBaselineIteration):
    """The iteration that `TrackingADMM` states."""

    def reset(self) -> None:
        super().reset()
        self.state = self.register_state("tracking", _State())

    def step(self) -> None:
        state, dual, x = self.state, self.dual, self.x
        if state.tracker is None or state.shares is None:
            x = self.problem.penalty.prox(x, 0.0)
            state.tracker = state.shares = self.set_up_constraints(x)
        d = state.tracker
        w = self.network.weights / 2
        gamma = self.gamma()

        y_differences, their_d = self.exchange(dual.y, d)
        delta = d + w @ (their_d - d)
        ell = dual.y + w @ y_differences
        u = ell + gamma * (delta - state.shares)
        x, shares = self.minimise(x, u, gamma, centre=x)
        state.tracker = delta + shares - state.shares
        state.shares = shares
        dual.y = u + gamma * shares  # which is ℓ + γd

        self.x = x
        self.progress.step_size = float(gamma.max())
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
