"""Tracking-ADMM, the baseline for coupled problems."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import torch
from torch.optim.optimizer import ParamsT

from fedcons.optim import arguments
from fedcons.optim.base import Options
from fedcons.optim.coupling import Coupling, Share
from fedcons.optim.neighbourly import NeighbourOptimizer
from fedcons.optim.optimality import Verdict


@dataclass
class _State:
    tracker: np.ndarray | None = None  # d, this agent's estimate of the mean violation
    shares: np.ndarray | None = None  # G at the last step


class TrackingADMM(NeighbourOptimizer):
    """Minimise Σ f_i(x_i) subject to affine Σ G_i(x_i) = 0 (Falsone and co-authors)::

        δ = Σ w_ij d_j;  ℓ = Σ w_ij y_j
        x ← argmin f(x) + ℓ·G(x) + (γ/2)|G(x) − G_prev + δ|²
        d ← δ + G(x) − G_prev;  y ← ℓ + γd

    Its weights must be positive semidefinite, so they are (I + W)/2. The penalty γ is chosen as
    DPMM's is, unless `gamma` gives it. `equality` and the options are as for DPMM.
    """

    _shared = False

    def __init__(
        self,
        params: ParamsT,
        *,
        equality: Share,
        gamma: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        self._equality = equality
        self._gamma = None if gamma is None else arguments.number("gamma", gamma, positive=True)
        super().__init__(params, **options)

    @property
    def multipliers(self) -> torch.Tensor:
        """y of the Lagrangian f + y·G. Empty until the first step."""
        y = self._coupling.state.y
        return torch.tensor([] if y is None else y, dtype=self._parameters.dtype)

    def _settings(self) -> dict[str, Any]:
        return {"gamma": self._gamma}

    def _reset(self) -> None:
        super()._reset()
        self._state, self._coupling = _State(), Coupling(self._equality, None)

    def _records(self) -> dict[str, Any]:
        return {**super()._records(), "tracking": self._state, "coupling": self._coupling.state}

    def _step(self) -> None:
        self._need_closure("TrackingADMM")
        s, coupling, dual, x = self._state, self._coupling, self._coupling.state, self._x
        if s.tracker is None or s.shares is None:
            x = self._problem.penalty.prox(x, 0.0)
            s.tracker = s.shares = coupling.start(self._problem, self._network, x)
        assert dual.y is not None and dual.gamma is not None
        gamma = dual.gamma if self._gamma is None else np.full_like(dual.y, self._gamma)
        weights = self._network.weights / 2

        differences, trackers = self._exchange(dual.y, s.tracker)
        delta = s.tracker + weights @ (trackers - s.tracker)
        u = dual.y + weights @ differences + gamma * (delta - s.shares)
        found, shares = coupling.minimise(
            self._problem, x, u, gamma, x, None, lambda start: 0.01 * start
        )
        self._screen(found.x, found.value + shares.sum(), found.gradient)
        shares = np.nan_to_num(shares, posinf=0, neginf=0)
        s.tracker, s.shares, dual.y = delta + shares - s.shares, shares, u + gamma * shares

        self._x, self._progress.step_size = found.x, float(gamma.max())
        if self._gamma is None:
            coupling.tune(self._network, self.steps, dual.y, shares)

    def _verify(self) -> Verdict:
        return self._coupling.verify(self._problem, self._network, self._x, self._tol)
