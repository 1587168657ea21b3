"""Building, cutting and rescaling a site's matrix, dense or CSR, with little memory to spare."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fedcons.data.table import Matrix

#: The number of values in one of `blocks`.
_BLOCK_VALUES = 2**17
#: A dense matrix is built in at most so many bands of rows, each but the last at least so long.
_MAX_BANDS = 16
_MIN_BAND_ROWS = 1024


class Entries(NamedTuple):
    """What one column of a table puts in the matrix: one entry in every row."""

    #: The matrix column of each row's entry. It varies only for a text column, by the row's level.
    terms: np.ndarray
    values: np.ndarray


def dense_from_columns(columns: Iterable[Entries], rows: int, width: int) -> np.ndarray:
    """Build a dense matrix in row order, from columns that come one at a time.

    Writing one column of such a matrix would touch all of its memory at once. So each band of
    rows is first filled as its own transpose, in which a column's values lie together, and then
    turned. Memory is thus touched no sooner than the table frees its own.
    """
    matrix = np.zeros((rows, width))
    if not width:
        return matrix
    band_rows = max(_MIN_BAND_ROWS, math.ceil(rows / _MAX_BANDS))
    bands = [slice(start, start + band_rows) for start in range(0, rows, band_rows)]
    transposes = [matrix[band].reshape(width, -1) for band in bands]  # views of the same memory
    for column in columns:
        for band, transpose in zip(bands, transposes, strict=True):
            transpose[column.terms[band], np.arange(transpose.shape[1])] = column.values[band]
    for band, transpose in zip(bands, transposes, strict=True):
        matrix[band] = transpose.T.copy()
    return matrix


def sparse_from_columns(columns: Iterable[Entries], count: int, rows: int, width: int) -> Matrix:
    """Build a CSR matrix from `count` columns that come one at a time."""
    values = np.zeros((rows, count))
    terms = np.zeros((rows, count), dtype=np.int32)
    for position, column in enumerate(columns):
        terms[:, position] = column.terms
        values[:, position] = column.values
    row_starts = np.arange(rows + 1) * count
    return sparse.csr_array((values.ravel(), terms.ravel(), row_starts), (rows, width))


def select_columns(matrix: Matrix, wanted: np.ndarray) -> Matrix:
    """Return the wanted columns of a CSR matrix, whose indices must rise.

    The cost does not grow with the highest index.
    """
    index_type = matrix.indices.dtype
    are_consecutive = wanted[-1] - wanted[0] == len(wanted) - 1
    if are_consecutive:
        new_indices = matrix.indices - index_type.type(wanted[0])
        kept = (new_indices >= 0) & (new_indices < len(wanted))
    else:
        new_indices = np.searchsorted(wanted, matrix.indices).astype(index_type)
        kept = wanted[np.minimum(new_indices, len(wanted) - 1)] == matrix.indices

    shape = (matrix.shape[0], len(wanted))
    if kept.all():
        return sparse.csr_array((matrix.data, new_indices, matrix.indptr), shape)
    row_starts = _count_before(kept)[matrix.indptr].astype(matrix.indptr.dtype)
    return sparse.csr_array((matrix.data[kept], new_indices[kept], row_starts), shape)


def _count_before(flags: np.ndarray) -> np.ndarray:
    """Count the flags that are set before each position, and before the end."""
    return np.concatenate([[0], np.cumsum(flags)])


def rescale(values: Matrix, centres: np.ndarray, scales: np.ndarray) -> Matrix:
    """Return (values − centres) / scales. It works in place, unless sparse rows must be centred."""
    needs_centring = centres.any()
    needs_scaling = (scales != 1).any()
    if sparse.issparse(values):
        if needs_centring:
            values = values - _in_every_row(centres, values.shape[0])
        if needs_scaling:
            values.data /= scales[values.indices]
    elif needs_centring or needs_scaling:
        for _, block in blocks(values):
            block -= centres
            block /= scales
    return values


def _in_every_row(row: np.ndarray, rows: int) -> Matrix:
    """Return a CSR matrix that repeats one row."""
    filled = np.flatnonzero(row)
    values = np.tile(row[filled], rows)
    indices = np.tile(filled, rows)
    row_starts = np.arange(rows + 1) * len(filled)
    return sparse.csr_array((values, indices, row_starts), (rows, len(row)))


def as_dense(values: Matrix) -> np.ndarray:
    return np.asarray(values.toarray() if sparse.issparse(values) else values, dtype=float)


def with_columns(values: Matrix, columns: np.ndarray) -> Matrix:
    """Return a copy of a matrix, with more columns on its right."""
    if sparse.issparse(values):
        return sparse.csr_array(sparse.hstack([values, sparse.csr_array(columns)]))
    return np.hstack([values, columns])


def blocks(values: Matrix) -> list[tuple[slice, Matrix]]:
    """Cut a matrix into views of a few rows each, so that no temporary is as large as the whole.

    Each view comes with the slice of its rows. A sparse matrix stays in one piece.
    """
    if sparse.issparse(values):
        return [(slice(None), values)]
    block_rows = max(1, _BLOCK_VALUES // max(1, values.shape[1]))
    slices = [slice(start, start + block_rows) for start in range(0, len(values), block_rows)]
    return [(rows, values[rows]) for rows in slices]
