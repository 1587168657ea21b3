"""The base of the methods that take gradient steps of a given or an estimated length."""

from dataclasses import dataclass

import numpy as np

from fedcons.network.purposes import Purpose
from fedcons.optim.exact.neighbour import NeighbourIteration
from fedcons.optim.exact.stopping import NEVER


@dataclass
class _Smoothness:
    """The estimate from which the step size is chosen. The fields are part of the saved state."""

    #: L, the largest curvature that any agent has met.
    largest: float = 0.0
    #: The step at which it is next measured.
    due: int = 0


class GradientIteration(NeighbourIteration):
    """An iteration of proximal gradient steps, whose length is the user's or else follows 1/L."""

    #: The method's step is this over L when the user gives none.
    safe_step = 1.0

    def reset(self) -> None:
        super().reset()
        self._smoothness = self.register_state("smoothness", _Smoothness())

    def lr(self) -> np.ndarray | float:
        """Return the step size, as one number or one for each coordinate. It may send."""
        given = self.given_lr()
        if given is not None:
            self.progress.step_size = float(given.max())
            return (
                float(given[0])
                if len(given) == 1
                else self.problem.parameters.per_coordinate(given)
            )
        if self.steps >= self._smoothness.due:
            self._measure_smoothness()
        self.progress.step_size = self.safe_step / self._smoothness.largest
        return self.progress.step_size

    def _measure_smoothness(self) -> None:
        smoothness = self._smoothness
        (largest,) = self.network.max(Purpose.STEP, self.problem.largest_curvature(self.x))
        if largest > smoothness.largest:
            smoothness.largest = largest
            self.extrapolation.restart()
        if smoothness.largest == 0:  # a linear loss gives no scale
            smoothness.largest = 1.0
        smoothness.due = NEVER if self.problem.quadratic else max(2, 2 * self.steps)

    def descend(self, x: np.ndarray, direction: np.ndarray, lr: np.ndarray | float) -> np.ndarray:
        """Return P(x − lr · direction)."""
        return self.problem.penalty.prox(x - lr * direction, lr)
