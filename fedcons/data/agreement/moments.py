"""Agreeing on each column's mean and scale, from sums."""

import numpy as np
from scipy import sparse

from fedcons.data.matrices import blocks
from fedcons.data.schema import Schema
from fedcons.data.table import Matrix
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose


def agree_on_moments(
    network: Network, schema: Schema, values: Matrix, scale: bool, centre: bool
) -> np.ndarray:
    """Set the schema's means, centres and scales, and fill in the missing `values`.

    The means are pooled first, and then the deviations from them, which keeps the digits that one
    pass would lose. Levels are neither centred nor scaled. Returns the number of values that were
    missing at all sites, for each term.
    """
    rows, width = values.shape
    numeric = schema.numeric
    own_sums, missing = _sum_and_count_missing(values)
    total_rows, sums, total_missing, sparse_sites = network.sum(
        Purpose.MOMENTS, rows, own_sums[numeric], missing[numeric], sparse.issparse(values)
    )
    missing[numeric] = total_missing
    means = sums / np.maximum(total_rows - total_missing, 1)

    schema.means = np.zeros(width)
    schema.centres = np.zeros(width)
    schema.scales = np.ones(width)
    schema.means[numeric] = means
    if missing.any():
        schema.fill(values)

    # Centring only moves the intercept, so sparse rows can do without.
    centre = centre and not sparse_sites
    if centre:
        schema.centres[numeric] = means
    if scale:
        deviations = pooled_deviations(network, values, numeric, schema.means)
        is_constant = deviations == 0
        # A constant is divided by its size, so that what rounding leaves of it is negligible.
        schema.scales[numeric] = np.where(is_constant, np.maximum(np.abs(means), 1), deviations)
        if centre and is_constant.any():
            constants = np.flatnonzero(numeric)[is_constant]
            values[:, constants] = schema.means[constants]  # so that centring leaves exactly 0
    return missing


def _sum_and_count_missing(values: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's sum of the values that it has, and its number of missing ones."""
    width = values.shape[1]
    sums = np.zeros(width)
    missing = np.zeros(width)
    if sparse.issparse(values):
        is_missing = np.isnan(values.data)
        sums += np.bincount(values.indices, np.where(is_missing, 0, values.data), minlength=width)
        missing += np.bincount(values.indices[is_missing], minlength=width)
        return sums, missing
    for _, block in blocks(values):
        block_sums = block.sum(axis=0)
        if np.isnan(block_sums).any():
            block_sums = np.nansum(block, axis=0)
            missing += np.isnan(block).sum(axis=0)
        sums += block_sums
    return sums, missing


def pooled_means(network: Network, values: Matrix) -> np.ndarray:
    """Return the means over all sites of columns that have no gaps."""
    rows, sums = network.sum(Purpose.MOMENTS, values.shape[0], values.sum(axis=0))
    return np.asarray(sums / rows)


def pooled_deviations(
    network: Network, values: Matrix, chosen: np.ndarray, means: np.ndarray
) -> np.ndarray:
    """Return the standard deviations over all sites of the columns that the mask `chosen` selects.

    A constant gets exactly 0, even if its mean was rounded.
    """
    rows, width = values.shape
    sums = np.zeros(width)
    squares = np.zeros(width)
    if sparse.issparse(values):
        zeros = rows - np.bincount(values.indices, minlength=width)
        residuals = values.data - means[values.indices]
        sums += np.bincount(values.indices, residuals, minlength=width) - zeros * means
        squares += np.bincount(values.indices, residuals**2, minlength=width) + zeros * means**2
    else:
        for _, block in blocks(values):
            residuals = block - means
            sums += residuals.sum(axis=0)
            squares += (residuals**2).sum(axis=0)
    total_rows, sums, squares = network.sum(Purpose.MOMENTS, rows, sums[chosen], squares[chosen])
    deviations = np.sqrt(squares / total_rows)
    # A constant's residuals all equal its mean's rounding error, and so does their deviation.
    rounding = np.maximum(1.001 * np.abs(sums / total_rows), 1e-15 * np.abs(means[chosen]))
    return np.where(deviations > rounding, deviations, 0)
