"""WAGM on mini-batches."""

import numpy as np

from fedcons.optim.loop.gradients import Forces, Gradients
from fedcons.optim.loop.methods.base import LoopMethod


class LoopWAGM(LoopMethod):
    """Agents only average their models, so skewed shards keep pulling them apart::

        in step k, the local optimizer steps along g, at lr / k^decay
        at an exchange:  x takes the mix x̄

    It has no multipliers.
    """

    has_multipliers = False

    def forces(self, gradients: Gradients) -> Forces:
        return gradients.less_multipliers()  # which stay 0

    def multiplier_steps(self, rate: float | np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        return np.zeros_like(stiffness)

    def lr_factor(self, step: int) -> float:
        return float(1 / step**self._settings.decay)
