"""When agents verify their model, and when they give up.

Every decision here rests on values that all agents share, so all take it at the same step.
"""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from fedcons.errors import DivergedError, StalledError
from fedcons.optim.numerics.verdict import Verdict

#: A step that no run reaches, for whatever is no longer due.
NEVER = 2**62


class Request(IntEnum):
    """What an agent wants of the others. The highest wins."""

    #: It has called `finish`, and only exchanges.
    IDLE = 0
    CONTINUE = 1
    CHECKPOINT = 2
    STOP = 3


class _Figures(NamedTuple):
    """The figures by which a run may show that it is still improving."""

    error: float
    residual: float
    objective: float


@dataclass
class CheckSchedule:
    """Says when to pay for a verification, and what a run of failed ones means.

    The residual is cheap, since it travels with the exchanges. Only a check shows the true error.
    The fields are part of the saved state.
    """

    #: A check is due when the residual is at most this, though not before step `earliest`.
    threshold: float
    #: At this step, a check is due whatever the residual.
    scheduled: int
    earliest: int = 0
    #: The steps within which the error must halve. This is what ends a method that only creeps.
    patience: int = 10_000
    #: The best `_Figures` so far, and the step at which one of them last improved.
    best: list[float] = field(default_factory=lambda: [math.inf] * len(_Figures._fields))
    improved_at: int = 0
    #: The error when it last halved, and the step.
    halved: float = math.inf
    halved_at: int = 0

    def is_due(self, step: int, residual: float) -> bool:
        return step >= self.scheduled or (residual <= self.threshold and step >= self.earliest)

    def postpone(self, step: int, residual: float) -> None:
        """Plan the next check after one that failed, where noisy gradients may be the cause."""
        self.threshold = 0.5 * min(residual, self.threshold)
        self.earliest = step + 2 + step // 16
        self.scheduled = NEVER

    def record_failure(
        self, step: int, residual: float, verdict: Verdict, tol: float, eps: float
    ) -> None:
        """Plan the next check after one that failed. `eps` is the parameters' rounding unit.

        Raises:
            DivergedError, StalledError: If there is no hope.
        """
        error, objective = verdict.error, verdict.objective
        if not math.isfinite(objective):
            raise DivergedError(f"the pooled objective is not finite at step {step}")
        # The check has shown how the cheap residual relates to the true error.
        self.threshold = max(residual * min(0.5, 0.7 * tol / error), 4 * eps)
        self.earliest = step + max(2, step // 16)
        if step >= self.scheduled:
            self.scheduled = step + min(step, self.patience // 8)

        self._note_improvement(step, _Figures(error, residual, objective), eps)
        if self._has_stalled(step, residual, eps):
            lowest = _Figures(*self.best).objective
            if objective - lowest > 10 * abs(lowest) + 1e-9:
                raise DivergedError(f"the objective has grown to {objective:.3g} by step {step}")
            raise StalledError(stall_message(step, error, tol))

    def _note_improvement(self, step: int, now: _Figures, eps: float) -> None:
        """Count a figure as improved if it has fallen by more than noise could explain."""
        best = _Figures(*self.best)
        if (
            now.error + 0.01 * now.error < best.error
            or now.residual + (0.01 * now.residual + 4 * eps) < best.residual
            or now.objective + eps**0.6 * abs(now.objective) < best.objective
        ):
            self.improved_at = step
            self.best = list(map(min, now, best))
        if now.error < 0.5 * self.halved:
            self.halved = now.error
            self.halved_at = step

    def _has_stalled(self, step: int, residual: float, eps: float) -> bool:
        fruitless_steps = step - self.improved_at
        is_frozen = residual <= 4 * eps and fruitless_steps >= 20
        is_wandering = fruitless_steps >= max(300, step / 2)
        is_creeping = step - self.halved_at >= self.patience
        return is_frozen or is_wandering or is_creeping


def stall_message(step: int, error: float, tol: float) -> str:
    return f"progress stopped by step {step}, at an error of {error:.1e} where tol is {tol:.0e}"
