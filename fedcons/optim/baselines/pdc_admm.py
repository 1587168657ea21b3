"""Dual consensus ADMM, a baseline for coupled problems."""

from dataclasses import dataclass

import numpy as np

from fedcons.optim.baselines.coupled import CoupledBaseline, CoupledBaselineIteration


@dataclass
class _State:
    p: np.ndarray | None = None  # the sum of the multipliers on this agent's edges
    middle: np.ndarray | None = None  # the mean over its edges of their ends' y


class _PDCADMMIteration(CoupledBaselineIteration):
    def reset(self) -> None:
        super().reset()
        self.state = self.register_state("pdc", _State())

    def step(self) -> None:
        s, dual, x, degree = self.state, self.dual, self.x, max(1, len(self.network.neighbours))
        if s.p is None or s.middle is None:
            x = self.problem.penalty.prox(x, 0.0)
            s.p = s.middle = np.zeros_like(self.set_up_constraints(x))
        gamma = self.gamma()
        own = 2 * gamma / degree

        u = s.middle - own * s.p
        found, shares = self.minimise(x, u, own, x, None)
        dual.y = u + own * shares
        pull = self.exchange(dual.y)[0].sum(axis=0)
        s.p, s.middle = s.p - pull / (4 * gamma), dual.y + pull / (2 * degree)

        self.x, self.progress.step_size = found, float(gamma.max())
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
