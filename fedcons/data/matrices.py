"""Building and rescaling a site's matrix."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from fedcons.data.table import Matrix

_BLOCK_VALUES = 2**17


def rescale(values: Matrix, centres: np.ndarray, scales: np.ndarray) -> Matrix:
    """(values − centres) / scales: in place, unless sparse rows must be centred."""
    (centred,), rows = centres.nonzero(), values.shape[0]
    if sparse.issparse(values):
        if len(centred):
            bounds = np.arange(rows + 1) * len(centred)
            shift = np.tile(centres[centred], rows), np.tile(centred, rows), bounds
            values = values - sparse.csr_array(shift, values.shape)
        if (scales != 1).any():
            values.data /= scales[values.indices]
    elif len(centred) or (scales != 1).any():
        for _, block in blocks(values):
            block -= centres
            block /= scales
    return values


def dense_from_columns(
    columns: Iterable[tuple[np.ndarray, np.ndarray]], rows: int, width: int
) -> np.ndarray:
    """From each column's places and values.

    Each band of rows is filled by columns and then turned, so memory is touched no sooner than
    the table frees its own.
    """
    matrix, length = np.zeros((rows, width)), max(1024, -(-rows // 16))
    bands = [slice(start, start + length) for start in range(0, rows, length)]
    turned = [matrix[band].reshape(width, -1) for band in bands]
    for places, values in columns:
        for band, view in zip(bands, turned, strict=True):
            view[places[band], np.arange(view.shape[1])] = values[band]
    for band, view in zip(bands, turned, strict=True):
        matrix[band] = view.T.copy()
    return matrix


def select_columns(rows: Matrix, indices: np.ndarray) -> Matrix:
    """Rising columns of sparse rows, at a cost that does not follow the highest index."""
    if indices[-1] - indices[0] == len(indices) - 1:
        places = rows.indices - rows.indices.dtype.type(indices[0])
        kept = (places >= 0) & (places < len(indices))
    else:
        places = np.searchsorted(indices, rows.indices).astype(rows.indices.dtype)
        kept = indices[np.minimum(places, len(indices) - 1)] == rows.indices
    parts = rows.data, places, rows.indptr
    if not kept.all():
        bounds = np.r_[0, np.cumsum(kept)][rows.indptr].astype(rows.indptr.dtype)
        parts = rows.data[kept], places[kept], bounds
    return sparse.csr_array(parts, (rows.shape[0], len(indices)))


def blocks(values: Matrix) -> list[tuple[slice, Matrix]]:
    """Views of a few rows each, so that no temporary is as large as the shard."""
    if sparse.issparse(values):
        return [(slice(None), values)]
    length = max(1, _BLOCK_VALUES // max(1, values.shape[1]))
    cuts = [slice(start, start + length) for start in range(0, len(values), length)]
    return [(rows, values[rows]) for rows in cuts]
