"""Weighted products XᵀDX of a block of rows, dense or sparse, bordered for the intercept."""

from typing import Any

import numpy as np
from scipy import sparse

#: A NumPy array or a SciPy CSR array.
Matrix = Any


def weighted_gram(rows: Matrix, weights: np.ndarray) -> np.ndarray:
    """[X 1]ᵀ diag(weights) [X 1], for weights that are not negative."""
    if np.count_nonzero(weights) < 0.7 * len(weights):  # hinges weigh few rows
        (kept,) = weights.nonzero()
        rows, weights = rows[kept], weights[kept]
    width = rows.shape[1]
    gram = np.empty((width + 1, width + 1))
    if sparse.issparse(rows):
        gram[:width, :width] = (rows.T @ rows.multiply(weights[:, None]).tocsr()).toarray()
    else:
        scaled = rows * np.sqrt(weights)[:, None]
        gram[:width, :width] = scaled.T @ scaled  # NumPy hands this to syrk
    gram[width, :width] = gram[:width, width] = weights @ rows
    gram[width, width] = weights.sum()
    return gram


def outer_gram(rows: Matrix, factors: np.ndarray) -> np.ndarray:
    """Σ v vᵀ over rows, where v is the Kronecker product of a row's factors and [x 1]."""
    dense = rows.toarray() if sparse.issparse(rows) else rows
    bordered = np.c_[dense, np.ones(len(dense))]
    spread = (factors[:, :, None] * bordered[:, None, :]).reshape(len(dense), -1)
    return spread.T @ spread


def weighted_squares(rows: Matrix, weights: np.ndarray) -> np.ndarray:
    """The diagonal of `weighted_gram` for each column of weights, a row each."""
    return np.c_[weights.T @ (rows * rows), weights.sum(axis=0)]
