"""Telling terms that are collinear from terms that are only badly conditioned.

The information matrix holds squares, so it cannot see what a term adds below its eighth digit. The
cube of a calendar year adds little more than that to the year and its square. So each doubtful term
is replaced by its *residual*, which is what the other terms leave of it, and the sites work out
that column's information from their rows. A term is collinear only if that is rounding error.

Terms are numbered as the schema has them, and the intercept comes last.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from fedcons.data.schema import Schema
from fedcons.data.table import Matrix

#: Below this share of a term's sum of squares, the matrix is not trusted with the term's residual.
_DOUBTFUL_SHARE = 1e-7
#: A residual is rounding error if it is below this part of the values that cancel in it, as the
#: files have them,
_ROUNDING_OF_VALUES = 1e-14
#: or below this part of its own term.
_ROUNDING_OF_TERM = 1e-10
#: Residuals are worked out about this many values at a time.
_BLOCK_VALUES = 2**20
NEARLY_COLLINEAR_ADVICE = "drop one, use their difference, or centre a column before taking powers"

#: Takes combinations of the terms, a column for each. Returns, over all sites, their products with
#: every term, and with each other.
Products = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass
class Basis:
    """The columns in which inference is done: each term, or its residual if it is doubtful."""

    #: Column j has the weight of each term in the column that stands for term j.
    vectors: np.ndarray
    #: The information matrix of those columns. It is out of date for a collinear term's.
    information: np.ndarray
    #: The terms that can be estimated, and those of them that residuals stand for.
    estimated: list[int] = field(default_factory=list)
    refined: list[int] = field(default_factory=list)

    def restate(self, weights: np.ndarray) -> np.ndarray:
        """Return weights for the estimated terms' columns alone, which give the same scores.

        A collinear term's residual is zero, so its weight is handed on to the others.
        """
        return np.asarray(np.linalg.solve(self.vectors, weights)[self.estimated])

    def with_residuals(
        self, matrix: np.ndarray, terms: list[int], products: Products
    ) -> np.ndarray:
        """Return a matrix of the terms' products, with some terms replaced by their residuals."""
        if not terms:
            return matrix
        with_terms, with_each_other = products(self.vectors[:, terms])
        matrix = matrix.copy()
        matrix[:, terms] = with_terms
        matrix[terms, :] = with_terms.T
        matrix[np.ix_(terms, terms)] = with_each_other
        return matrix


def find_basis(
    information: np.ndarray,
    order: list[int],
    sizes_in_files: np.ndarray,
    with_residuals: Callable[[Basis, list[int]], np.ndarray],
) -> Basis:
    """Find the terms, taken in `order`, that add something to those before them.

    `sizes_in_files` has the root of each term's information before it was centred.
    `with_residuals` gives the information with some terms replaced by their columns of a basis.
    """
    basis = Basis(np.eye(len(information)), information)
    own_rounding = _ROUNDING_OF_TERM * np.sqrt(information.diagonal().clip(0))
    undecided = order
    residuals: list[int] = []
    # Each pass shrinks a doubtful column over 3,000 times, so there are four at most.
    while undecided:
        basis.information = with_residuals(basis, [*basis.refined, *residuals])
        cancelled = sizes_in_files @ np.abs(basis.vectors)
        rounding = np.maximum(_ROUNDING_OF_VALUES * cancelled, own_rounding)
        kept, doubtful = _sort_out(basis.information, basis.estimated, undecided, rounding**2)
        basis.estimated += kept
        basis.refined += [term for term in kept if term in residuals]
        _take_residuals(basis, [term for term in undecided if term not in kept])
        undecided = residuals = doubtful
    return basis


def _sort_out(
    information: np.ndarray, settled: list[int], undecided: list[int], rounding: np.ndarray
) -> tuple[list[int], list[int]]:
    """Return the undecided terms that add something for certain, and those that are doubtful.

    The rest are collinear. This is a Cholesky factorisation that skips a pivot that is too small.
    """
    factor = np.zeros_like(information)
    size = len(settled)
    if settled:
        lower = linalg.cholesky(information[np.ix_(settled, settled)], lower=True)
        factor[:size] = linalg.solve_triangular(lower, information[settled], lower=True)
    kept, doubtful = [], []
    for term in undecided:
        remainder = information[term] - factor[:size, term] @ factor[:size]
        least_trusted = _DOUBTFUL_SHARE * information[term, term]
        if not max(remainder[term], least_trusted) > rounding[term]:
            continue
        if remainder[term] > least_trusted:
            factor[size] = remainder / np.sqrt(remainder[term])
            size += 1
            kept.append(term)
        else:
            doubtful.append(term)
    return kept, doubtful


def _take_residuals(basis: Basis, terms: list[int]) -> None:
    """Subtract from these terms' columns what the estimated terms explain of them."""
    kept = basis.estimated
    if terms and kept:
        block = basis.information[np.ix_(kept, kept)]
        explained = solve_scaled(block, basis.information[np.ix_(kept, terms)])
        basis.vectors[:, terms] -= basis.vectors[:, kept] @ explained


def solve_scaled(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Solve with a positive definite matrix, after scaling it to a unit diagonal for accuracy."""
    roots = np.sqrt(matrix.diagonal())[:, None]
    factor = linalg.cho_factor(matrix / (roots * roots.T))
    return np.asarray(linalg.cho_solve(factor, columns / roots) / roots)


def sizes_in_files(schema: Schema, information: np.ndarray, total_weight: float) -> np.ndarray:
    """Return what `find_basis` needs of that name. `total_weight` is a constant's information."""
    centres = np.r_[schema.centres / schema.scales, 0]
    return np.asarray(np.sqrt(information.diagonal().clip(0) + total_weight * centres**2))


def combinations_in_blocks(
    features: Matrix, vectors: np.ndarray, in_one_block: bool = False
) -> Iterator[tuple[slice, Matrix, np.ndarray]]:
    """Yield some rows' slice, their features, and their values of each combination of terms."""
    count = features.shape[0]
    block_rows = max(1, count if in_one_block else _BLOCK_VALUES // vectors.shape[1])
    for start in range(0, count, block_rows):
        rows = slice(start, start + block_rows)
        block = features[rows]
        yield rows, block, block @ vectors[:-1] + vectors[-1]
