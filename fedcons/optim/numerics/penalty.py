"""The part of an agent's objective that has a prox and no gradient: L1, bounds, a private set."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Projection = Callable[[np.ndarray], np.ndarray]
_MAX_DYKSTRA_STEPS = 1000


class ProxResult(NamedTuple):
    """A point that a prox gave, and the subgradient of the penalty there that this implies."""

    point: np.ndarray
    subgradient: np.ndarray


class Penalty:
    """l1·|x|, made infinite outside the bounds and outside the set that `project` maps onto.

    `l1`, `low` and `high` have a value for each coordinate. The methods' P is `prox`.
    """

    def __init__(
        self, l1: np.ndarray, low: np.ndarray, high: np.ndarray, project: Projection | None = None
    ) -> None:
        self.l1 = l1
        self.low = low
        self.high = high
        self.project = project
        #: Whether it has an L1 term or bounds, which act on each coordinate by itself.
        self.separable = bool(l1.any() or np.isfinite(low).any() or np.isfinite(high).any())
        #: Whether there is any penalty at all.
        self.active = self.separable or project is not None
        #: Verification reads this, since nothing else shows a private set's normal cone.
        self.last_prox: ProxResult | None = None

    def value(self, x: np.ndarray) -> float:
        """Return the L1 term, which is all of the penalty at a feasible x."""
        return float(self.l1 @ np.abs(x)) if self.separable else 0.0

    def change(self, x: np.ndarray, z: np.ndarray) -> float:
        """Return value(z) − value(x), without cancellation."""
        return float(self.l1 @ (np.abs(z) - np.abs(x))) if self.separable else 0.0

    def prox(self, v: np.ndarray, step: np.ndarray | float) -> np.ndarray:
        """Return the z that minimises penalty(z) + |z − v|²/(2·step), and note it as the last."""
        if not self.active:
            return v
        z = self._prox(v, step)
        self.last_prox = ProxResult(z, (v - z) / step)
        return z

    def nearest_feasible(self, v: np.ndarray) -> np.ndarray:
        """Return the nearest point at which the penalty is finite. `last_prox` stays as it is."""
        return self._prox(v, 0.0)

    def separable_prox(self, v: np.ndarray, step: np.ndarray | float) -> np.ndarray:
        """Return the prox of L1 and the bounds alone."""
        if not self.separable:
            return v
        threshold = step * self.l1
        return np.clip(v - np.clip(v, -threshold, threshold), self.low, self.high)

    def _prox(self, v: np.ndarray, step: np.ndarray | float) -> np.ndarray:
        if self.project is None:
            return self.separable_prox(v, step)
        if not self.separable:
            return self.project(v)
        # Dykstra's alternation gives the prox of a sum from the two proxes.
        normal = np.zeros_like(v)
        for _ in range(_MAX_DYKSTRA_STEPS):
            z = self.separable_prox(v - normal, step)
            inside = self.project(z + normal)
            normal += z - inside
            if np.abs(z - inside).max() <= 1e-14 * np.abs(v).max():
                break
        return inside

    def shortest_subgradient(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return the shortest vector in gradient + ∂penalty(x), which is zero only at a minimum.

        It leaves out any private set. Its callers call the result the slope.
        """
        if not self.separable:
            return gradient
        right = np.where(x >= self.high, np.inf, gradient + np.where(x < 0, -self.l1, self.l1))
        left = np.where(x <= self.low, -np.inf, gradient + np.where(x > 0, self.l1, -self.l1))
        return np.minimum(right, 0) + np.maximum(left, 0)

    def face(self, x: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (low, high) of the box, downhill from x, in which the penalty is linear.

        The two are equal at each coordinate that a bound or the L1 term holds in place.
        """
        sign = np.where(x != 0, np.sign(x), -np.sign(slope))
        has_l1 = self.l1 > 0
        low = np.where(has_l1 & (sign >= 0), np.maximum(self.low, 0), self.low)
        high = np.where(has_l1 & (sign <= 0), np.minimum(self.high, 0), self.high)
        held = (slope == 0) & ((x <= low) | (x >= high))
        return np.where(held, x, low), np.where(held, x, high)
