"""The methods to compare against. Without `lr`, each takes the step that its theory allows.

L is the largest curvature at any agent. All take the options of docs/python.md, but for `project`.
"""

from dataclasses import dataclass

import numpy as np
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from fedcons.optim import arguments
from fedcons.optim.base import Optimizer, Options
from fedcons.optim.exact.gradient import GradientIteration
from fedcons.optim.exact.iteration import Iteration, Setup


class _Baseline(Optimizer):
    # Mixing at a constant step would leave the model outside a set that only one agent knows.
    exact = takes_private_sets = False
    step_argument = "lr"


class _DGD(GradientIteration):
    def step(self) -> None:
        self.safe_step = 1 - self.network.graph.spectrum[1] / 2
        lr, gradient = self.lr(), self.gradient(self.x)
        self.x = self.descend(self.mix(self.x), gradient, lr)


class DGD(_Baseline):
    """Decentralised gradient descent: x ← P(Σ w_ij x_j − lr g(x)). It settles near the optimum.

    It is stable below (1 + λmin(W))/L, and takes half of that.
    """

    label = "dgd"

    def _make_iteration(self, setup: Setup) -> Iteration:
        return _DGD(setup)


@dataclass(eq=False)
class _MUSIC(GradientIteration):
    local_steps: int = 1

    def step(self) -> None:
        lr = self.lr()
        v = self.descend(self.x, self.gradient(self.x), lr)
        self.x = v if (self.steps + 1) % self.local_steps else self.mix(v)


class ATC(_Baseline):
    """Adapt, then combine: x ← Σ w_ij P(x_j − lr g_j). It settles near the optimum. lr is 1/L."""

    label = "atc"

    def _make_iteration(self, setup: Setup) -> Iteration:
        return _MUSIC(setup, local_steps=1)


class MUSIC(_Baseline):
    """ATC that combines only after every `local_steps` steps. lr is 1/L."""

    label = "music"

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

    def _make_iteration(self, setup: Setup) -> Iteration:
        return _MUSIC(setup, self._local_steps)

    def _shared_settings(self) -> dict[str, object]:
        return {"local_steps": self._local_steps}


class _FedAvg(_MUSIC):
    def mix(self, values: np.ndarray) -> np.ndarray:
        riders = self.own_objective, self.request
        mean, self.report = self.relay.average(self.network, values, *riders)
        return mean


class FedAvg(MUSIC):
    """`local_steps` gradient steps, then the mean of all models by a tree sum. lr is 1/L."""

    label = "fedavg"

    def _make_iteration(self, setup: Setup) -> Iteration:
        return _FedAvg(setup, self._local_steps)


@dataclass
class _Tracker:
    offset: np.ndarray  # the tracked mean gradient less this agent's own


class _GradientTracking(GradientIteration):
    safe_step = 0.5

    def reset(self) -> None:
        super().reset()
        self._tracker = self.register_state("tracker", _Tracker(np.zeros_like(self.x)))

    def step(self) -> None:
        lr, weights = self.lr(), self.network.weights
        y = self.gradient(self.x) + self._tracker.offset
        v = self.descend(self.x, y, lr)
        differences, theirs = self.exchange(v, y)
        self.x = v + weights @ differences
        self._tracker.offset = self._tracker.offset + weights @ (theirs - y)


class GradientTracking(_Baseline):
    """Descent along a running estimate y of the mean gradient. It is exact, and sends x and y::

        y = Σ w_ij y_j + g − g_prev
        x ← Σ w_ij P(x_j − lr y_j)

    This is the adapt-then-combine form, which stays stable at lr = 1/(2L).
    """

    label = "gradient_tracking"
    exact = True

    def _make_iteration(self, setup: Setup) -> Iteration:
        return _GradientTracking(setup)
