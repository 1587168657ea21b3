"""Dual consensus ADMM, a baseline for coupled problems."""

from dataclasses import dataclass

import numpy as np

from fedcons.optim.baselines.coupled import CoupledBaseline, CoupledBaselineIteration


@dataclass
class _State:
    """PDC-ADMM's state, which the first step fills. The fields are part of the saved state."""

    #: The sum of the multipliers on this agent's edges.
    p: np.ndarray | None = None
    #: Σ (y_i + y_j)/(2 d_i), the mean of its edges' midpoints.
    middle: np.ndarray | None = None


class _PDCADMMIteration(CoupledBaselineIteration):
    """The iteration that `PDCADMM` states."""

    def reset(self) -> None:
        super().reset()
        self.state = self.register_state("pdc", _State())

    def step(self) -> None:
        state, x = self.state, self.x
        if state.p is None or state.middle is None:
            x = self.problem.penalty.prox(x, 0.0)
            state.p = state.middle = np.zeros_like(self.set_up_constraints(x))
        degree = max(1, len(self.network.neighbours))
        gamma = self.gamma()
        gamma_i = 2 * gamma / degree

        u = state.middle - gamma_i * state.p
        x, shares = self.minimise(x, u, gamma_i, centre=x)
        y = self.dual.y = u + gamma_i * shares
        total_difference = self.exchange(y).differences.sum(axis=0)
        state.p = state.p - total_difference / (4 * gamma)
        state.middle = y + total_difference / (2 * degree)

        self.x = x
        self.progress.step_size = float(gamma.max())
        self.adapt_gamma(shares)


class PDCADMM(CoupledBaseline):
    """Minimise Σ f_i(x_i) subject to affine Σ G_i(x_i) = 0 (Chang). With γ_i = 2γ/d_i::

        u = Σ (y_i + y_j)/(2 d_i) − γ_i p
        x ← argmin f(x) + |u + γ_i G(x)|²/(2γ_i)
        y ← u + γ_i G(x);  p ← p + Σ (y_i − y_j)/(4γ)

    The paper's c is 1/(4γ). It gives an agent's own polyhedron a multiplier too, which bounds and
    `project` make needless here. γ is chosen as DPMM's is, unless `gamma` gives it.
    """

    label = "pdc_admm"
    _iteration = _PDCADMMIteration
