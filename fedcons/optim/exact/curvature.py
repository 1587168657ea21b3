"""Curvature that the agents share, refreshed while it still changes."""

from dataclasses import dataclass, field

import numpy as np

from fedcons.network.exchange import Network
from fedcons.network.late import LateSum
from fedcons.network.purposes import Purpose
from fedcons.network.triangles import symmetric, triangle
from fedcons.optim.numerics.metric import plus_diagonal
from fedcons.optim.numerics.optimality import Origin
from fedcons.optim.numerics.problem import Problem

NEVER = 2**62
#: M has settled when no entry of its diagonal moves by more than this share.
_SETTLED = 0.05


def next_refresh(step: int) -> int:
    """0, 2, 3, 4, 6, 9, 13, ..."""
    return max(2, int(1.5 * step))


@dataclass
class Curvature:
    local: np.ndarray | None = None  # H_i
    pooled: np.ndarray | None = None  # M, the mean of all H_i, made definite
    due: int = 0
    #: The next M on its way, and the H_i that went into it.
    coming: LateSum = field(default_factory=LateSum)
    sent: np.ndarray | None = None

    def refresh(
        self,
        problem: Problem,
        network: Network,
        x: np.ndarray,
        step: int,
        origin: Origin,
        late: bool = True,
    ) -> bool:
        """Whether H_i and M are new. If `late`, all but the first ride on the exchanges."""
        total = self.coming.take(network)
        if total is None and self.coming.values is None and step >= self.due:
            self.sent = local = problem.curvature(x)
            if not np.isfinite(local).all():  # the gradient will report it
                local[:] = 0
            if late and self.pooled is not None:
                self.coming.launch(triangle(local))
                total = self.coming.take(network)
            else:
                (total,) = network.sum(Purpose.DERIVATIVES, triangle(local))
        if total is None or self.sent is None:
            return False
        local, pooled, self.sent = self.sent, symmetric(total / network.size, self.sent), None
        if step == 0 and local.ndim == 2:
            origin.curvature = pooled
        pooled = problem.definite_curvature(pooled)
        self.due = NEVER if problem.quadratic else next_refresh(max(self.due, step - 2))
        if self.pooled is not None and step > 4:
            old, new = (m if m.ndim == 1 else m.diagonal() for m in (self.pooled, pooled))
            if np.abs(np.log(new / old)).max() < _SETTLED:
                self.due = 3 * step
                return False
        self.local, self.pooled = plus_diagonal(local, problem.decay), pooled
        return True
