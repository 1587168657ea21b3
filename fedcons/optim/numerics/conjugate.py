"""Preconditioned conjugate gradients, stepped by the caller."""

from collections.abc import Callable

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]


class ConjugateGradients:
    """Solves H·step = `target`. `inverse` stands in for H⁻¹."""

    def __init__(self, product: Operator, inverse: Operator, target: np.ndarray) -> None:
        self._product, self._inverse, self.remainder = product, inverse, target
        self._direction, self.step, self.steps = inverse(target), np.zeros_like(target), 0
        #: The remainder's squared length in `inverse`, at the start and now.
        self.first = self.left = float(target @ self._direction)
        #: step·H·step.
        self.energy = 0.0

    def advance(self) -> bool:
        """False if H is flat or concave along the next direction."""
        product, self.steps = self._product(self._direction), self.steps + 1
        if not (bend := float(self._direction @ product)) > 0:
            return False
        length, before = self.left / bend, self.left
        self.step = self.step + length * self._direction
        self.energy += length * before
        self.remainder = self.remainder - length * product
        smoothed = self._inverse(self.remainder)
        self.left = abs(float(self.remainder @ smoothed))
        self._direction = smoothed + self.left / before * self._direction
        return True
