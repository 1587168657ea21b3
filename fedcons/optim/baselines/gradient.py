"""The baselines for a shared model. Without `lr`, each takes the step that its theory allows.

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
    """The base of the baselines in which all agents train one model by gradient steps."""

    exact = False
    # Mixing at a constant step would leave the model outside a set that only one agent knows.
    takes_private_sets = False
    step_argument = "lr"


class _DGDIteration(GradientIteration):
    """The iteration that `DGD` states."""

    def reset(self) -> None:
        super().reset()
        _, largest_eigenvalue = self.network.graph.spectrum  # of I − W
        self.safe_step = 1 - largest_eigenvalue / 2

    def step(self) -> None:
        lr = self.lr()
        gradient = self.gradient(self.x)
        self.x = self.descend(self.mix(self.x), gradient, lr)


class DGD(_Baseline):
    """Decentralised gradient descent: x ← P(Σ w_ij x_j − lr g(x)). It settles near the optimum.

    It is stable below (1 + λmin(W))/L, and takes half of that.
    """

    label = "dgd"

    def _make_iteration(self, setup: Setup) -> Iteration:
        return _DGDIteration(setup)


@dataclass(eq=False)
class _MUSICIteration(GradientIteration):
    """Gradient steps, with a mix after every `local_steps` of them. With 1, that is ATC."""

    local_steps: int = 1

    def step(self) -> None:
        lr = self.lr()
        v = self.descend(self.x, self.gradient(self.x), lr)
        is_time_to_mix = (self.steps + 1) % self.local_steps == 0
        self.x = self.mix(v) if is_time_to_mix else v


class ATC(_Baseline):
    """Adapt, then combine: x ← Σ w_ij P(x_j − lr g_j). It settles near the optimum. lr is 1/L."""

    label = "atc"

    def _make_iteration(self, setup: Setup) -> Iteration:
        return _MUSICIteration(setup, local_steps=1)


class MUSIC(_Baseline):
    """ATC that combines only after every `local_steps` steps. lr is 1/L."""

    label = "music"
    _argument_names = ("local_steps",)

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
        return _MUSICIteration(setup, self._local_steps)

    def _shared_settings(self) -> dict[str, object]:
        return {"local_steps": self._local_steps}


class _FedAvgIteration(_MUSICIteration):
    """MUSIC's iteration, in which a mix is the mean over all agents."""

    def mix(self, values: np.ndarray) -> np.ndarray:
        mean, self.status = self.relay.average(
            self.network, values, objective=self.own_objective, request=self.request
        )
        return mean


class FedAvg(MUSIC):
    """`local_steps` gradient steps, then the mean of all models by a tree sum. lr is 1/L."""

    label = "fedavg"

    def _make_iteration(self, setup: Setup) -> Iteration:
        return _FedAvgIteration(setup, self._local_steps)


@dataclass
class _Tracker:
    """Gradient tracking's state. Its field is part of the saved state."""

    #: Σ w_ij y_j − g_prev, which turns this agent's next gradient into its next y.
    offset: np.ndarray


class _GradientTrackingIteration(GradientIteration):
    """The iteration that `GradientTracking` states."""

    safe_step = 0.5

    def reset(self) -> None:
        super().reset()
        self._tracker = self.register_state("tracker", _Tracker(np.zeros_like(self.x)))

    def step(self) -> None:
        tracker, w = self._tracker, self.network.weights
        lr = self.lr()
        y = self.gradient(self.x) + tracker.offset
        v = self.descend(self.x, y, lr)
        differences, their_y = self.exchange(v, y)
        self.x = v + w @ differences
        tracker.offset = tracker.offset + w @ (their_y - y)


class GradientTracking(_Baseline):
    """Descent along a running estimate y of the mean gradient. It is exact, and sends x and y::

        y = Σ w_ij y_j + g − g_prev
        x ← Σ w_ij P(x_j − lr y_j)

    This is the adapt-then-combine form, which stays stable at lr = 1/(2L).
    """

    label = "gradient_tracking"
    exact = True

    def _make_iteration(self, setup: Setup) -> Iteration:
        return _GradientTrackingIteration(setup)
