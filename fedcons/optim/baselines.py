"""The methods to compare against. Without `lr`, each takes the step that its theory allows.

L is the largest curvature at any agent. All take the options of docs/python.md, but for `project`.
"""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from torch.optim.optimizer import ParamsT

from fedcons.optim import arguments
from fedcons.optim.base import Options
from fedcons.optim.gradient import GradientOptimizer


class _Baseline(GradientOptimizer):
    # Mixing at a constant step would leave the model outside a set that only one agent knows.
    _takes_private_sets = False


class DGD(_Baseline):
    """Decentralised gradient descent: x ← P(Σ w_ij x_j − lr g(x)). It settles near the optimum.

    It is stable below (1 + λmin(W))/L, and takes half of that.
    """

    def _step(self) -> None:
        self._safe_step = 1 - self._network.graph.spectrum[1] / 2
        lr, gradient = self._lr(), self._gradient(self._x)
        self._x = self._descend(self._mix(self._x), gradient, lr)


class ATC(_Baseline):
    """Adapt, then combine: x ← Σ w_ij P(x_j − lr g_j). It settles near the optimum. lr is 1/L."""

    def _step(self) -> None:
        lr = self._lr()
        self._x = self._mix(self._descend(self._x, self._gradient(self._x), lr))


class MUSIC(_Baseline):
    """ATC that combines only after every `local_steps` steps. lr is 1/L."""

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        *,
        local_steps: int = 3,
        **options: Unpack[Options],
    ) -> None:
        self._local_steps = arguments.count("local_steps", local_steps)
        super().__init__(params, lr, **options)

    def _settings(self) -> dict[str, Any]:
        return {"local_steps": self._local_steps}

    def _step(self) -> None:
        lr = self._lr()
        v = self._descend(self._x, self._gradient(self._x), lr)
        self._x = v if (self.steps + 1) % self._local_steps else self._mix(v)


class FedAvg(MUSIC):
    """`local_steps` gradient steps, then the mean of all models by a tree sum. lr is 1/L."""

    def _mix(self, values: np.ndarray) -> np.ndarray:
        mean, self._report = self._flood.average(
            self._network, values, self._own_objective, self._request
        )
        return mean


@dataclass
class _Tracker:
    offset: np.ndarray  # the tracked mean gradient less this agent's own


class GradientTracking(_Baseline):
    """Descent along a running estimate y of the mean gradient. It is exact, and sends x and y::

        y = Σ w_ij y_j + g − g_prev
        x ← Σ w_ij P(x_j − lr y_j)

    This is the adapt-then-combine form, which stays stable at lr = 1/(2L).
    """

    _safe_step = 0.5

    def _reset(self) -> None:
        super()._reset()
        self._tracker = _Tracker(np.zeros_like(self._x))

    def _records(self) -> dict[str, Any]:
        return {**super()._records(), "tracker": self._tracker}

    def _step(self) -> None:
        lr, weights = self._lr(), self._network.weights
        y = self._gradient(self._x) + self._tracker.offset
        v = self._descend(self._x, y, lr)
        differences, theirs = self._exchange(v, y)
        self._x = v + weights @ differences
        self._tracker.offset = self._tracker.offset + weights @ (theirs - y)
