"""Positive definite metrics, and the proximal step in each.

Wherever a function here takes a matrix, a vector stands for the diagonal matrix of its values.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fedcons.optim.numerics.penalty import Penalty

#: Eigenvalues of a unit-diagonal matrix below this share of the largest are rounding noise.
_NOISE = 2e-14
#: A unit-diagonal matrix is safely definite if its Cholesky factor's diagonal is above this.
_SAFE_PIVOT = 1e-5


class Diagonal:
    """A metric with one weight for all coordinates, or one for each."""

    def __init__(self, matrix: np.ndarray | float) -> None:
        self.matrix = matrix

    def times(self, v: np.ndarray) -> np.ndarray:
        return self.matrix * v

    def solve(self, v: np.ndarray) -> np.ndarray:
        return v / self.matrix

    def restricted_to(self, free: np.ndarray) -> "Diagonal":
        """Return the metric of the coordinates at which `free` is true."""
        return Diagonal(np.broadcast_to(self.matrix, free.shape)[free])

    def prox_step(
        self, x: np.ndarray, g: np.ndarray, penalty: Penalty, r: float = 1.0
    ) -> np.ndarray:
        """Return the z that minimises g·z + (r/2)|z − x|² + penalty(z), in this metric."""
        length = 1 / (r * self.matrix)
        return penalty.prox(x - length * g, length)


class Dense:
    """A metric with a full symmetric matrix. That is factorised once, so it must not change."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        #: The latest restriction, under its mask's bytes. The same one is usually asked for next.
        self._restrictions: dict[bytes, Dense] = {}

    @cached_property
    def _cholesky_factor(self) -> np.ndarray:
        """The factor of the matrix, whose diagonal is raised by as little as makes that work."""
        shifted = self.matrix
        jitter = 0.0
        while jitter < 10:
            if jitter:
                shifted = plus_diagonal(self.matrix, jitter * self.matrix.diagonal())
            factor, failed = linalg.lapack.dpotrf(shifted, lower=True)
            if not failed:
                return factor
            jitter = max(1e-14, 100 * jitter)
        return np.full_like(self.matrix, np.nan)  # which the caller reports as divergence

    def times(self, v: np.ndarray) -> np.ndarray:
        return v @ self.matrix

    def solve(self, v: np.ndarray) -> np.ndarray:
        solution, _ = linalg.lapack.dpotrs(self._cholesky_factor, v, lower=True)
        return solution

    def restricted_to(self, free: np.ndarray) -> "Dense":
        """Return the metric of the coordinates at which `free` is true."""
        key = free.tobytes()
        if key not in self._restrictions:
            self._restrictions = {key: Dense(self.matrix[np.ix_(free, free)])}
        return self._restrictions[key]

    def prox_step(
        self, x: np.ndarray, g: np.ndarray, penalty: Penalty, r: float = 1.0
    ) -> np.ndarray:
        """Return the z that minimises g·z + (r/2)|z − x|² + penalty(z), in this metric.

        With a penalty this is a small QP. Projected Newton steps from x solve it exactly, in one
        step once the zeros and the active bounds have settled.
        """
        if not penalty.active:
            return x - self.solve(g) / r
        z = np.clip(x, penalty.low, penalty.high)
        optimal_on = np.zeros(len(x), dtype=bool)  # the coordinates over which z is the minimum
        for _ in range(100 + len(x)):
            slope = penalty.shortest_subgradient(z, g + r * self.times(z - x))
            low, high = penalty.face(z, slope)
            free = low < high
            if not (free & ~optimal_on).any():
                break
            direction, free = self._feasible_direction(-slope / r, free, z <= low, z >= high)
            if not slope @ direction < 0:
                break

            # Halve the step until it descends, which it must do up to the face's nearest edge.
            room = np.where(direction > 0, high - z, low - z)[free] / direction[free]
            nearest_edge = room[room > 0].min(initial=np.inf) * (1 + 1e-12)
            length = 1.0
            while True:
                trial = np.clip(z + length * direction, low, high)
                move = trial - z
                if length <= nearest_edge or slope @ move + r / 2 * (self.times(move) @ move) < 0:
                    break
                length = max(length / 2, nearest_edge)
            z = trial
            optimal_on = free if nearest_edge > 1 else np.zeros_like(free)
        return z

    def _feasible_direction(
        self, v: np.ndarray, free: np.ndarray, at_low: np.ndarray, at_high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve for v on the free coordinates, fixing each that would cross a bound it lies on.

        Returns the solution, and which coordinates are still free.
        """
        while True:
            direction = np.zeros_like(v)
            if free.any():
                direction[free] = self.restricted_to(free).solve(v[free])
            blocked = (at_low & (direction < 0)) | (at_high & (direction > 0))
            if not blocked.any():
                return direction, free
            free = free & ~blocked


Metric = Diagonal | Dense


def metric_of(matrix: np.ndarray | float) -> Metric:
    return Dense(np.asarray(matrix)) if np.ndim(matrix) == 2 else Diagonal(matrix)


def diagonal_of(matrix: np.ndarray) -> np.ndarray:
    return matrix if matrix.ndim == 1 else matrix.diagonal()


def plus_diagonal(matrix: np.ndarray, diagonal: np.ndarray | float) -> np.ndarray:
    if matrix.ndim == 2:
        return matrix + np.eye(len(matrix)) * diagonal
    return matrix + diagonal


class Definite(NamedTuple):
    """A curvature that `make_definite` has made positive definite."""

    matrix: np.ndarray
    #: The directions that were flat, as columns, if it had to look for them. They are scaled so
    #: that |columnsᵀ g| is the H-norm of the step that the largest curvature hidden by rounding
    #: would call for.
    flat_directions: np.ndarray | None = None


def make_definite(matrix: np.ndarray, penalty: Penalty) -> Definite:
    """Give a curvature's flat directions some curvature.

    Collinear columns leave directions where rounding would send the iterates wandering. They get
    an ordinary curvature, or a slight one when a penalty needs to move along them.
    """
    diagonal = diagonal_of(matrix)
    largest = diagonal.max()
    substitute = largest if largest > 0 else 1.0
    diagonal = np.where(diagonal > 1e-100 * abs(largest), diagonal, substitute)
    if matrix.ndim == 1:
        return Definite(diagonal)

    scales = np.sqrt(diagonal)
    scaled = matrix / np.outer(scales, scales)
    factor, failed = linalg.lapack.dpotrf(scaled, lower=True)
    is_definite = not failed and factor.diagonal().min() > _SAFE_PIVOT
    if is_definite or not np.isfinite(scaled).all():
        return Definite(matrix)

    values, vectors = linalg.eigh(scaled, check_finite=False)
    noise = _NOISE * max(values[-1], 1.0)
    flat = values < noise
    wanted = np.maximum(np.abs(values[flat]), 1e-6 if penalty.active else 1.0)
    added = vectors[:, flat] * scales[:, None] * np.sqrt(wanted - values[flat])
    flat_directions = vectors[:, flat] / scales[:, None] / np.sqrt(noise)
    return Definite(matrix + added @ added.T, flat_directions)
