"""The part of an agent's objective that has a prox and no gradient: L1, bounds, a private set."""

from collections.abc import Callable

import numpy as np

Projection = Callable[[np.ndarray], np.ndarray]
_DYKSTRA_ROUNDS = 1000


class Penalty:
    def __init__(
        self, l1: np.ndarray, low: np.ndarray, high: np.ndarray, project: Projection | None = None
    ) -> None:
        self.l1, self.low, self.high, self.project = l1, low, high, project
        self.separable = bool(l1.any() or np.isfinite(low).any() or np.isfinite(high).any())
        self.active = self.separable or project is not None
        #: The latest prox's result, and the subgradient of the penalty there that it implies.
        self.witness: tuple[np.ndarray, np.ndarray] | None = None

    def value(self, x: np.ndarray) -> float:
        return float(self.l1 @ np.abs(x)) if self.separable else 0.0

    def change(self, x: np.ndarray, z: np.ndarray) -> float:
        """value(z) − value(x), without cancellation."""
        return float(self.l1 @ (np.abs(z) - np.abs(x))) if self.separable else 0.0

    def separable_prox(self, v: np.ndarray, step: np.ndarray | float) -> np.ndarray:
        """The prox of L1 and the bounds alone."""
        if not self.separable:
            return v
        threshold = step * self.l1
        return np.clip(v - np.clip(v, -threshold, threshold), self.low, self.high)

    def prox(self, v: np.ndarray, step: np.ndarray | float) -> np.ndarray:
        if not self.active:
            return v
        if self.project is None:
            z = self.separable_prox(v, step)
        elif not self.separable:
            z = self.project(v)
        else:
            # Dykstra's alternation gives the prox of a sum from the two proxes.
            normal = np.zeros_like(v)
            for _ in range(_DYKSTRA_ROUNDS):
                z = self.separable_prox(v - normal, step)
                inside = self.project(z + normal)
                normal += z - inside
                if np.abs(z - inside).max() <= 1e-14 * np.abs(v).max():
                    break
            z = inside
        self.witness = z, (v - z) / step
        return z

    def nearest_feasible(self, v: np.ndarray) -> np.ndarray:
        """The nearest point at which the penalty is finite."""
        witness = self.witness
        v, self.witness = self.prox(v, 0.0), witness
        return v

    def shortest_subgradient(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The shortest vector in gradient + ∂penalty(x), which is zero only at a minimum."""
        if not self.separable:
            return gradient
        right = np.where(x >= self.high, np.inf, gradient + np.where(x < 0, -self.l1, self.l1))
        left = np.where(x <= self.low, -np.inf, gradient + np.where(x > 0, self.l1, -self.l1))
        return np.minimum(right, 0) + np.maximum(left, 0)

    def face(self, x: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The box, downhill from x, in which the penalty is linear. It is flat where x is held."""
        side = np.where(x != 0, np.sign(x), -np.sign(slope))
        kinked = self.l1 > 0
        low = np.where(kinked & (side >= 0), np.maximum(self.low, 0), self.low)
        high = np.where(kinked & (side <= 0), np.minimum(self.high, 0), self.high)
        held = (slope == 0) & ((x <= low) | (x >= high))
        return np.where(held, x, low), np.where(held, x, high)
