"""The weighted products XᵀDX from which Hessians are made, for dense or sparse rows.

Each is of [X 1], the rows with a column of ones for the intercept, which callers never store.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

#: A NumPy array or a SciPy CSR array. SciPy ships no types.
Matrix = Any

#: Rows of zero weight are left out if less than this share of the rows has any, as under a hinge.
_FEW_WEIGHTED_ROWS = 0.7
#: BLAS is about this many times quicker for each entry than SciPy's sparse product.
_DENSE_SPEEDUP = 12
#: Sparse rows are made dense only if that takes fewer entries than this.
_MAX_DENSE_ENTRIES = 2**22


def weighted_gram(rows: Matrix, weights: np.ndarray) -> np.ndarray:
    """Return [X 1]ᵀ diag(weights) [X 1], for weights that are not negative."""
    if np.count_nonzero(weights) < _FEW_WEIGHTED_ROWS * len(weights):
        (kept,) = weights.nonzero()
        rows = rows[kept]
        weights = weights[kept]

    width = rows.shape[1]
    gram = np.empty((width + 1, width + 1))
    if sparse.issparse(rows):
        gram[:width, :width] = _sparse_gram(rows, weights)
    else:
        scaled = rows * np.sqrt(weights)[:, None]
        gram[:width, :width] = scaled.T @ scaled  # NumPy hands this to syrk
    gram[width, :width] = gram[:width, width] = weights @ rows
    gram[width, width] = weights.sum()
    return gram


def _sparse_gram(rows: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """Return Xᵀ diag(weights) X as a dense array."""
    scaled_values = rows.data * np.sqrt(weights).repeat(np.diff(rows.indptr))
    scaled = sparse.csr_array((scaled_values, rows.indices, rows.indptr), rows.shape)
    dense_entries = rows.shape[0] * rows.shape[1]
    if dense_entries < min(_DENSE_SPEEDUP * rows.nnz, _MAX_DENSE_ENTRIES):
        dense = scaled.toarray()
        return dense.T @ dense
    return (scaled.T @ scaled).toarray()


def weighted_squares(rows: Matrix, weights: np.ndarray) -> np.ndarray:
    """Return the diagonal of `weighted_gram` for each column of `weights`, a row for each."""
    if sparse.issparse(rows):
        squares = sparse.csr_array((rows.data**2, rows.indices, rows.indptr), rows.shape)
    else:
        squares = rows * rows
    return np.c_[weights.T @ squares, weights.sum(axis=0)]


class SoftmaxBlock(NamedTuple):
    """Some rows, with what the softmax's Hessian needs to know of them."""

    rows: Matrix
    #: Each row's probability of each class.
    probabilities: np.ndarray
    #: A column of the rows' weights, or a 1 × 1 array if all rows weigh the same.
    weights: np.ndarray


def softmax_gram(blocks: Iterable[SoftmaxBlock]) -> np.ndarray:
    """Return Σ weight · (diag(p) − ppᵀ) ⊗ [x 1]ᵀ[x 1] over the rows of one or more blocks.

    Both factors are symmetric, so a quarter of the entries give the rest. They are summed in a
    table with a row for each pair of classes and a column for each pair of columns of [X 1].
    """
    table = np.zeros(())
    for rows, probabilities, weights in blocks:
        # These are the sizes of the entries of diag(p) − ppᵀ. Their signs are put in at the end.
        curvatures, class_pairs = _pair_products(probabilities)
        curvatures[class_pairs.diagonal()] = (probabilities * (1 - probabilities)).T
        classes = len(class_pairs)
        side = rows.shape[1] + 1
        if side < 4 * classes:  # many small products are quicker as one
            dense = rows.toarray() if sparse.issparse(rows) else rows
            products, column_pairs = _pair_products(
                np.c_[dense, np.ones(len(dense))] * np.sqrt(weights)
            )
            table = table + curvatures @ products.T
        else:
            column_pairs = np.arange(side * side).reshape(side, side)
            table = table + [
                weighted_gram(rows, curvature * weights[:, 0]).ravel() for curvature in curvatures
            ]

    # Only the entries between two different classes are negative.
    table *= -1
    table[class_pairs.diagonal()] *= -1
    # Entry (k, i, l, j) is for column i of class k and column j of class l.
    entries = table[class_pairs[:, None, :, None], column_pairs[None, :, None, :]]
    return entries.reshape(classes * side, classes * side)


def _pair_products(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Multiply each pair i ≥ j of a matrix's columns, entry by entry.

    Returns the products, with a row for each pair, and a symmetric array whose entry (i, j) is
    the number of that pair's row.
    """
    length, count = matrix.shape
    columns = np.ascontiguousarray(matrix.T)
    products = np.empty((count * (count + 1) // 2, length))
    row_of_pair = np.empty((count, count), int)
    for i in range(count):
        start = i * (i + 1) // 2
        stop = start + i + 1
        np.multiply(columns[: i + 1], columns[i], out=products[start:stop])
        row_of_pair[i, : i + 1] = row_of_pair[: i + 1, i] = range(start, stop)
    return products, row_of_pair
