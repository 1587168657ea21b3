"""The weighted-averaging gradient method."""

from typing import Any, Unpack

import numpy as np
from torch.optim.optimizer import ParamsT

from fedcons.optim import arguments
from fedcons.optim.base import Options
from fedcons.optim.gradient import GradientOptimizer


class WAGM(GradientOptimizer):
    """Average with the neighbours, then take a shrinking gradient step::

        z = Σ w_ij x_j
        x ← P(z − lr/(k + 1)^decay · g(z))

    It accepts subgradients, and is slow by nature.

    Args:
        params: Parameters or parameter groups.
        lr: The first step size. With a closure it defaults to 1/L.
        decay: By default 1 when `published`, else 0.5 with a closure, and 0 without one, where
            the schedule is an LR scheduler's business.
        published: Use the paper's weights, 1/N for each neighbour, in place of Metropolis weights.
        **options: As in docs/python.md.

    Example::

        optimizer = WAGM(model.parameters(), lr=0.1)
        loss.backward()
        optimizer.step()
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        *,
        decay: float | None = None,
        published: bool = False,
        **options: Unpack[Options],
    ) -> None:
        self._published = arguments.flag("published", published)
        self._decay = None if decay is None else arguments.number("decay", decay)
        super().__init__(params, lr, **options)

    def _settings(self) -> dict[str, Any]:
        return {"published": self._published, "decay": self._decay}

    def _average(self, x: np.ndarray) -> np.ndarray:
        if not self._published:
            return self._mix(x)
        return x + self._exchange(x)[0].sum(axis=0) / self._network.size

    def _step(self) -> None:
        closure, decay = self._problem.closure, self._decay
        if decay is None:
            decay = 1.0 if self._published else 0.5 if closure else 0.0
        lr = self._lr() / (self.steps + 1) ** decay
        self._progress.step_size = float(np.max(lr))
        if closure:
            z = self._average(self._x)
            self._x = self._descend(z, self._gradient(z), lr)
        else:  # the gradient was taken at the parameters, so they hold z
            self._x = self._average(self._descend(self._x, self._gradient(self._x), lr))
