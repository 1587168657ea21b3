"""Over-relaxation, which lengthens every step alike and needs no message of its own."""

import math
from dataclasses import dataclass

#: The first steps are long enough already.
_START = 6


@dataclass
class Relaxation:
    """It ends for good once the residual leaps or stops falling, on every agent at one step."""

    factor: float = 1.5
    best: float = math.inf
    best_at: int = 0
    ended: bool = False
    latest: float = 1.0

    def update(self, step: int, residual: float, diameter: int) -> float:
        """`residual` is the latest that all agents know, or NaN."""
        if step < _START or self.ended or not math.isfinite(residual):
            return self.latest
        if residual < self.best:
            self.best, self.best_at = residual, step
        self.ended = residual > 30 * self.best or step - self.best_at > 20 * (diameter + 1)
        self.latest = 1.0 if self.ended else self.factor
        return self.latest
