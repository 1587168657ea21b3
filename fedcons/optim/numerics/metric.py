"""Positive definite metrics, and the proximal step in each."""

from functools import cached_property

import numpy as np
from scipy import linalg

from fedcons.optim.numerics.penalty import Penalty

#: Eigenvalues of a unit-diagonal matrix below this share of the largest are rounding noise.
_NULL = 2e-14


class Diagonal:
    """A metric with one weight for all coordinates, or one for each."""

    def __init__(self, matrix: np.ndarray | float) -> None:
        self.matrix = matrix

    def times(self, v: np.ndarray) -> np.ndarray:
        return self.matrix * v

    def solve(self, v: np.ndarray) -> np.ndarray:
        return v / self.matrix

    def restricted_to(self, free: np.ndarray) -> "Diagonal":
        return Diagonal(np.broadcast_to(self.matrix, free.shape)[free])

    def prox_step(
        self, x: np.ndarray, g: np.ndarray, penalty: Penalty, r: float = 1.0
    ) -> np.ndarray:
        """argmin over z of g·z + (r/2)|z − x|² + penalty(z), in this metric."""
        length = 1 / (r * self.matrix)
        return penalty.prox(x - length * g, length)


class Dense:
    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        self._reduced: tuple[bytes, Dense] | None = None

    @cached_property
    def _factor(self) -> np.ndarray:
        matrix, jitter = self.matrix, 0.0
        while jitter < 10:
            shifted = plus_diagonal(matrix, jitter * matrix.diagonal()) if jitter else matrix
            factor, failed = linalg.lapack.dpotrf(shifted, lower=True)
            if not failed:
                return factor
            jitter = max(1e-14, 100 * jitter)
        return np.full_like(self.matrix, np.nan)  # which the caller reports as divergence

    def times(self, v: np.ndarray) -> np.ndarray:
        return v @ self.matrix

    def solve(self, v: np.ndarray) -> np.ndarray:
        return linalg.lapack.dpotrs(self._factor, v, lower=True)[0]

    def prox_step(
        self, x: np.ndarray, g: np.ndarray, penalty: Penalty, r: float = 1.0
    ) -> np.ndarray:
        """argmin over z of g·z + (r/2)|z − x|² + penalty(z), in this metric.

        With a penalty this is a small QP. Projected Newton steps from x solve it exactly, in one
        step once the zeros and the active bounds have settled.
        """
        if not penalty.active:
            return x - self.solve(g) / r
        z, solved_on = np.clip(x, penalty.low, penalty.high), None
        for _ in range(100 + len(x)):
            slope = penalty.shortest_subgradient(z, g + r * self.times(z - x))
            low, high = penalty.face(z, slope)
            free = low < high
            if not free.any() or (solved_on is not None and not (free & ~solved_on).any()):
                break
            while True:
                direction = self._solve_on(free, -slope / r)
                blocked = ((z <= low) & (direction < 0)) | ((z >= high) & (direction > 0))
                if not blocked.any():
                    break
                free &= ~blocked
            if not slope @ direction < 0:
                break
            room = np.where(direction > 0, high - z, low - z)[free] / direction[free]
            first_wall = room[room > 0].min(initial=np.inf) * (1 + 1e-12)
            length = 1.0
            while True:
                trial = np.clip(z + length * direction, low, high)
                move = trial - z
                if length <= first_wall or slope @ move + r / 2 * (self.times(move) @ move) < 0:
                    break
                length = max(length / 2, first_wall)
            z, solved_on = trial, free if first_wall > 1 else None
        return z

    def restricted_to(self, free: np.ndarray) -> "Dense":
        """The metric of some of the coordinates."""
        if self._reduced is None or self._reduced[0] != free.tobytes():
            self._reduced = free.tobytes(), Dense(self.matrix[np.ix_(free, free)])
        return self._reduced[1]

    def _solve_on(self, free: np.ndarray, v: np.ndarray) -> np.ndarray:
        solution = np.zeros_like(v)
        if free.any():
            solution[free] = self.restricted_to(free).solve(v[free])
        return solution


Metric = Diagonal | Dense


def metric_of(matrix: np.ndarray | float) -> Metric:
    return Dense(np.asarray(matrix)) if np.ndim(matrix) == 2 else Diagonal(matrix)


def plus_diagonal(matrix: np.ndarray, diagonal: np.ndarray | float) -> np.ndarray:
    return matrix + (np.eye(len(matrix)) * diagonal if matrix.ndim == 2 else diagonal)


def make_definite(matrix: np.ndarray, penalty: Penalty) -> tuple[np.ndarray, np.ndarray | None]:
    """A curvature with its flat directions made firm, and those directions as columns.

    Collinear columns leave directions where rounding would send the iterates wandering. They get
    an ordinary curvature, or a slight one when a penalty needs to move along them. The returned
    columns are scaled so that |columnsᵀ g| is the H-norm of the step that the largest curvature
    hidden by rounding would call for.
    """
    diagonal = matrix if matrix.ndim == 1 else matrix.diagonal()
    largest = diagonal.max()
    scales = np.where(diagonal > 1e-100 * abs(largest), diagonal, largest if largest > 0 else 1.0)
    if matrix.ndim == 1:
        return scales, None
    scales = np.sqrt(scales)
    scaled = matrix / np.outer(scales, scales)
    factor, failed = linalg.lapack.dpotrf(scaled, lower=True)
    if not np.isfinite(scaled).all() or (not failed and factor.diagonal().min() > 1e-5):
        return matrix, None
    values, vectors = linalg.eigh(scaled, check_finite=False)
    floor = _NULL * max(values[-1], 1.0)
    weak = values < floor
    lift = np.maximum(np.abs(values[weak]), 1e-6 if penalty.active else 1.0) - values[weak]
    raised = vectors[:, weak] * scales[:, None] * np.sqrt(lift)
    return matrix + raised @ raised.T, vectors[:, weak] / scales[:, None] / np.sqrt(floor)
