"""The base of the methods that take gradient steps of a given or an estimated length."""

from dataclasses import dataclass

import numpy as np

from fedcons.network.purposes import Purpose
from fedcons.optim.exact.curvature import NEVER
from fedcons.optim.exact.neighbour import NeighbourIteration


@dataclass
class _Smoothness:
    largest: float = 0.0  # L, the largest curvature that any agent has met
    due: int = 0


class GradientIteration(NeighbourIteration):
    #: The method's step is this over L when the user gives none.
    safe_step = 1.0

    def reset(self) -> None:
        super().reset()
        self._smoothness = self.register_state("smoothness", _Smoothness())

    def lr(self) -> np.ndarray | float:
        """The step size, as one number or one for each coordinate."""
        if (given := self.given_lr()) is not None:
            self.progress.step_size = float(given.max())
            return float(given[0]) if len(given) == 1 else self.problem.parameters.spread(given)
        known = self._smoothness
        if self.steps >= known.due:
            (largest,) = self.network.max(Purpose.STEP, self.problem.largest_curvature(self.x))
            if largest > known.largest:
                self.extrapolation.restart()
            known.largest = max(known.largest, largest) or 1.0
            known.due = NEVER if self.problem.quadratic else max(2, 2 * self.steps)
        self.progress.step_size = self.safe_step / known.largest
        return self.progress.step_size

    def descend(self, x: np.ndarray, direction: np.ndarray, lr: np.ndarray | float) -> np.ndarray:
        return self.problem.penalty.prox(x - lr * direction, lr)
