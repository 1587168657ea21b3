"""Shifting and scaling, for the solvers alone, columns that are far from zero, huge or tiny.

Rounding would hide a direction of such a problem from the solvers and from their checks. Unlike
standardizing, balancing does not change the model, since penalties stay on the prepared columns.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fedcons.data.agreement.moments import pooled_deviations
from fedcons.data.matrices import blocks, rescale
from fedcons.data.schema import Schema
from fedcons.data.table import Matrix
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

#: Solvers cope with a mean of this many standard deviations,
_MAX_MEAN_IN_DEVIATIONS = 4
#: and with sizes of 2 to plus or minus this power.
_MAX_EXPONENT = 10
#: No unit is smaller or larger than 2 to these powers.
_LOWEST_UNIT_EXPONENT = -300
_HIGHEST_UNIT_EXPONENT = 400


@dataclass
class Balance:
    """The change that `find_balance` chose. The solvers see (prepared value − shift) / unit.

    Each array has an entry for every term, and is the same at every site.
    """

    shifts: np.ndarray
    #: Powers of two, so that bounds stay exact.
    units: np.ndarray
    #: Whether the column is one that the intercept stands in for. The solvers see it as zeros.
    constant: np.ndarray

    def apply(self, schema: Schema, values: Matrix) -> Matrix:
        """Return the prepared values balanced, and make the schema do the same to new rows."""
        schema.centres = schema.centres + self.shifts * schema.scales
        schema.scales = schema.scales * self.units
        return rescale(values, self.shifts, np.where(self.constant, np.inf, self.units))


def find_balance(
    network: Network, schema: Schema, values: Matrix, intercept: bool, l2: float
) -> Balance | None:
    """Choose a balance for the prepared values, or return None if no column needs one.

    A column can be shifted only if there is an intercept to make up for it. One that is far from
    zero has few zeros, so sparse rows stay sparse.
    """
    rows, width = values.shape
    numeric = schema.numeric
    squares, entries = _sum_squares_and_count_entries(values)
    total_rows, total_squares, total_entries = network.sum(
        Purpose.MOMENTS, rows, squares[numeric], entries[numeric]
    )
    squares[numeric] = total_squares
    # A column's size is the root mean square of its entries, and a level's is 1.
    sizes = np.ones(width)
    sizes[numeric] = np.sqrt(total_squares / np.maximum(total_entries, 1))
    means = (schema.means - schema.centres) / schema.scales

    shifted = np.zeros(width, dtype=bool)
    if intercept:
        # The mean square is mean² + deviation², so this compares the mean with the deviation.
        is_far_from_zero = means**2 * (1 + _MAX_MEAN_IN_DEVIATIONS**-2) > squares / total_rows
        # A constant that was centred is left with its mean's rounding error.
        is_rounding_error = (sizes > 0) & (sizes < 1e-10 * np.abs(schema.centres / schema.scales))
        shifted = numeric & (is_far_from_zero | is_rounding_error)
    if shifted.any():
        sizes[shifted] = pooled_deviations(network, values, shifted, means)

    units = _units_for(sizes, l2)
    if not shifted.any() and (units == 1).all():
        return None
    return Balance(shifts=np.where(shifted, means, 0), units=units, constant=shifted & (sizes == 0))


def _sum_squares_and_count_entries(values: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's sum of squares, and its number of entries. Sparse zeros are none."""
    rows, width = values.shape
    squares = np.zeros(width)
    if sparse.issparse(values):
        squares += np.bincount(values.indices, values.data**2, minlength=width)
        return squares, np.bincount(values.indices, minlength=width)
    for _, block in blocks(values):
        squares += np.einsum("ij,ij->j", block, block)
    return squares, np.full(width, rows)


def _units_for(sizes: np.ndarray, l2: float) -> np.ndarray:
    """Return the power of two nearest to each size, or 1 for a size that the solvers cope with."""
    # The penalty adds to a column's curvature, so a column that it dwarfs needs no scaling up.
    with_penalty = np.where(sizes == 0, 1, np.hypot(sizes, np.sqrt(l2)))
    exponents = np.round(np.log2(with_penalty))
    # Nor is a small column ever scaled down because the penalty is large.
    exponents = np.where(sizes < 1, np.minimum(exponents, 0), exponents)
    is_extreme = np.abs(exponents) > _MAX_EXPONENT
    exponents = np.clip(exponents, _LOWEST_UNIT_EXPONENT, _HIGHEST_UNIT_EXPONENT)
    return 2.0 ** np.where(is_extreme, exponents, 0)
