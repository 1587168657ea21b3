"""Preconditioned conjugate gradients, stepped by the caller."""

from collections.abc import Callable

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]


class ConjugateGradients:
    """Solves H·solution = target, one step at a time, so that the caller decides when to stop."""

    def __init__(self, product: Operator, precondition: Operator, target: np.ndarray) -> None:
        """`product` multiplies a vector by H, and `precondition` by a stand-in for H⁻¹."""
        self._product = product
        self._precondition = precondition
        self._direction = precondition(target)
        self.steps = 0
        self.solution = np.zeros_like(target)
        #: target − H·solution.
        self.residual = target
        #: The residual's squared length in the preconditioner's norm, now and at the start.
        self.squared_residual = float(target @ self._direction)
        self.first_squared_residual = self.squared_residual
        #: solution·H·solution.
        self.energy = 0.0

    def advance(self) -> bool:
        """Take a step. Return False instead if H is flat or concave along the next direction."""
        product = self._product(self._direction)
        self.steps += 1
        curvature = float(self._direction @ product)
        if not curvature > 0:
            return False
        squared_before = self.squared_residual
        length = squared_before / curvature
        self.solution = self.solution + length * self._direction
        self.energy += length * squared_before
        self.residual = self.residual - length * product
        preconditioned = self._precondition(self.residual)
        self.squared_residual = abs(float(self.residual @ preconditioned))
        self._direction = preconditioned + self.squared_residual / squared_before * self._direction
        return True
