"""Sending half of a symmetric matrix."""

from functools import lru_cache

import numpy as np


@lru_cache(maxsize=4)
def _upper(size: int) -> np.ndarray:
    return ~np.tri(size, k=-1, dtype=bool)


def triangle(matrix: np.ndarray) -> np.ndarray:
    """Return what must be sent of a symmetric matrix. A diagonal is sent whole."""
    return matrix[_upper(len(matrix))] if matrix.ndim == 2 else matrix


def symmetric(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Undo `triangle`, for a matrix of the same shape as `like`."""
    if like.ndim == 1:
        return values
    matrix = np.empty_like(like)
    matrix[_upper(len(like))] = matrix.T[_upper(len(like))] = values
    return matrix
