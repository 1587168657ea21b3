"""PPCM on mini-batches."""

import numpy as np

from fedcons.optim.loop.gradients import Forces, Gradients
from fedcons.optim.loop.methods.base import LoopMethod


class LoopPPCM(LoopMethod):
    """The multipliers μ learn how an agent's gradient differs from the others', and cancel that::

        the local optimizer steps along g − μ
        at an exchange:  μ ← μ − c r (x − x̄),  and x takes the mix x̄

    c is the rate, and r the stiffness.
    """

    def forces(self, gradients: Gradients) -> Forces:
        return gradients.less_multipliers()

    def multiplier_steps(self, rate: float | np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        return rate * stiffness
