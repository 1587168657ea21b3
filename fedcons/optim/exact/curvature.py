"""Curvature that the agents share, refreshed while it still changes."""

from dataclasses import dataclass, field

import numpy as np

from fedcons.network.exchange import Network
from fedcons.network.late import LateSum
from fedcons.network.packing.triangles import symmetric, triangle
from fedcons.network.purposes import Purpose
from fedcons.optim.exact.stopping import NEVER
from fedcons.optim.numerics.metric import diagonal_of, plus_diagonal
from fedcons.optim.numerics.problem import Problem
from fedcons.optim.numerics.verdict import Origin

#: M has settled when no entry of its diagonal moves by more than this share.
_SETTLED = 0.05


def next_refresh(step: int) -> int:
    """Return the step that follows this one in the series 0, 2, 3, 4, 6, 9, 13, ..."""
    return max(2, int(1.5 * step))


@dataclass
class Curvature:
    """This agent's Hessian H and the mean M of all agents', from which methods make their metrics.

    Both include the decay, and both are diagonals for a wide model. They change together, at the
    same step on every agent. The fields are part of the saved state.
    """

    #: H.
    local: np.ndarray | None = None
    #: M, made definite.
    pooled: np.ndarray | None = None
    #: The step of the next refresh.
    due: int = 0
    #: The sum for the next M while it is on its way, and the H that went into it.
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
        """Begin or end a refresh if it is time to, and say whether H and M are new.

        Call it at every step. If `late`, each sum but the first travels beside the exchanges, and
        the iteration must have `coming` among its `late_sums`.
        """
        total = self.coming.take(network)
        if total is None and self.coming.values is None and step >= self.due:
            total = self._send(problem.curvature(x), network, late)
        if total is None or self.sent is None:
            return False

        local = self.sent
        self.sent = None
        mean = symmetric(total / network.size, local)
        if step == 0 and local.ndim == 2:
            origin.curvature = mean
        pooled = problem.definite_curvature(mean)
        if step > 4 and self._has_settled_at(pooled):
            self.due = 3 * step
            return False
        self.due = NEVER if problem.quadratic else next_refresh(max(self.due, step - 2))
        self.local = plus_diagonal(local, problem.decay)
        self.pooled = pooled
        return True

    def _send(self, local: np.ndarray, network: Network, late: bool) -> np.ndarray | None:
        """Begin the sum of the agents' Hessians, and return it if it is complete already."""
        if not np.isfinite(local).all():  # the gradient will report it
            local[:] = 0
        self.sent = local
        if late and self.pooled is not None:
            self.coming.launch(triangle(local))
            return self.coming.take(network)
        (total,) = network.sum(Purpose.DERIVATIVES, triangle(local))
        return total

    def _has_settled_at(self, pooled: np.ndarray) -> bool:
        if self.pooled is None:
            return False
        changes = np.log(diagonal_of(pooled) / diagonal_of(self.pooled))
        return bool(np.abs(changes).max() < _SETTLED)
