"""Over-relaxation, which lengthens every step alike and needs no message of its own."""

import math
from dataclasses import dataclass

#: Before this step, the steps are long enough already.
_FIRST_STEP = 6


@dataclass
class Relaxation:
    """Says by how much to lengthen the steps, from the residual that all agents know.

    It ends for good once the residual leaps or stops falling, on every agent at the same step. The
    fields are part of the saved state.
    """

    #: The factor for as long as it helps.
    factor: float = 1.5
    #: The lowest residual so far, and its step.
    best: float = math.inf
    best_at: int = 0
    ended: bool = False
    #: The factor that is in use.
    latest: float = 1.0

    def update(self, step: int, residual: float, diameter: int) -> None:
        """Set `latest`. `residual` is the latest that all agents know, or NaN."""
        if step < _FIRST_STEP or self.ended or not math.isfinite(residual):
            return
        if residual < self.best:
            self.best = residual
            self.best_at = step
        has_leapt = residual > 30 * self.best
        has_stopped_falling = step - self.best_at > 20 * (diameter + 1)
        self.ended = has_leapt or has_stopped_falling
        self.latest = 1.0 if self.ended else self.factor
