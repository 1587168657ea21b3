"""Finding rows that subtracting some terms' totals from others' would leave by themselves.

Every gradient holds a total for each term. If some combination of the terms is 0 in all rows but
one, the same combination of those totals is that row's own, at every step. Counts cannot find such
a combination, and the products of the terms, which could, are what must not leave.

So each row gets a random vector that only its site knows, and the sites pool, for each term, the
sum of the rows' vectors times their values. The vectors are a little longer than there are terms,
so some directions are at right angles to all of those sums. A row's *signature* is its vector's
part in these directions. It is 0 just if a combination leaves that row alone, and two rows'
signatures are parallel just if one leaves those two.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from fedcons.data.disclosure.rule import Rule
from fedcons.data.matrices import as_dense
from fedcons.data.spelling import listed
from fedcons.data.table import Matrix
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

#: Neither this search nor the counting of all pairs is made with more terms than this.
MOST_TERMS = 2000
_SIGNATURE_LENGTH = 12
#: Rows count as alone if the others have no more than about this share of a combination's squares.
_NEGLIGIBLE_SHARE = 1e-4
#: A row that is left alone, or with one other, has a leverage near 1 or 1/2 at its site. This
#: allows for an estimate that is too low. At most a few rows for each term can have so much.
_SUSPECT_LEVERAGE = 0.2
_SUSPECTS_PER_TERM = 4
#: An error names a term if its part in the combination is above this share of the largest.
_NOTABLE_SHARE = 0.3
_BLOCK_ROWS = 4096


class _Sketch(NamedTuple):
    """A site's part in the search."""

    #: Its rows' vectors times their values, summed, with a column for each term.
    sums: np.ndarray
    #: The vectors of the rows that could be left alone, in rows.
    suspects: np.ndarray


def require_no_lone_rows(
    rule: Rule,
    values: Matrix,
    extra: np.ndarray,
    names: Sequence[str],
    weights: np.ndarray | None,
    advice: str,
) -> None:
    """Refuse at every site if a combination of columns leaves one or two rows by themselves.

    The columns are those of `values` and then of `extra`, and `names` has those that an error may
    name. Under site.min_count=2, two rows are enough.
    """
    if not rule.applies or values.shape[1] > MOST_TERMS:
        return
    for subset in rule.subsets:
        sizes = (
            np.sqrt(weights) if weights is not None and subset.is_fitted else np.ones(len(extra))
        )
        rows = np.arange(len(extra))[subset.rows]
        matrix = _Matrix(values, extra, sizes)
        suspects = matrix.suspects_among(rows)
        (suspect_count,) = rule.network.sum(Purpose.COUNTS, len(suspects))
        if not suspect_count:
            continue
        parts = _find_combination(rule, matrix.sketch(rows, suspects), int(suspect_count))
        if parts is not None:
            parts = parts[: len(names)]
            notable = np.flatnonzero(parts >= _NOTABLE_SHARE * parts.max()).tolist()
            terms = listed([names[term] for term in notable])
            rule.refuse(f"what subtraction leaves of {terms}", advice, subset)
            return


@dataclass(frozen=True)
class _Matrix:
    """Two matrices side by side, each row times its size. They are too large to be copied."""

    values: Matrix
    extra: np.ndarray
    #: The root of each row's weight.
    sizes: np.ndarray

    @property
    def width(self) -> int:
        return int(self.values.shape[1] + self.extra.shape[1])

    def suspects_among(self, rows: np.ndarray) -> np.ndarray:
        """Return those of the rows that could be left alone, judged by this site's rows only."""
        leverages = self._leverages(self._folded(rows))[rows]
        highest = np.argsort(-leverages)[: _SUSPECTS_PER_TERM * self.width]
        return np.asarray(rows[highest[leverages[highest] > _SUSPECT_LEVERAGE]])

    def sketch(self, rows: np.ndarray, suspects: np.ndarray) -> _Sketch:
        # The other rows need no vectors of their own, and folding them saves most of the work.
        others = self._folded(np.setdiff1d(rows, suspects, assume_unique=True))
        stacked = np.vstack([self._summed(suspects, np.arange(len(suspects)), 1), others])
        shape = len(stacked), self.width + _SIGNATURE_LENGTH
        vectors = np.random.default_rng().standard_normal(shape)
        return _Sketch(vectors.T @ stacked, suspects=vectors[: len(suspects)])

    def _summed(
        self, rows: np.ndarray, places: np.ndarray, factors: np.ndarray | float
    ) -> np.ndarray:
        """Return a dense matrix in which each of these rows, times its factor, is at its place."""
        shape = places.max(initial=-1) + 1, len(self.sizes)
        adding = sparse.csr_array((factors * self.sizes[rows], (places, rows)), shape=shape)
        return np.hstack([as_dense(adding @ self.values), adding @ self.extra])

    def _folded(self, rows: np.ndarray) -> np.ndarray:
        """Add rows up at random into a few for each column, which have about the same products."""
        rng = np.random.default_rng(0)  # unlike the vectors, this need not be secret
        places = rng.permutation(len(rows)) % (200 + 4 * self.width)
        # Unlike signs alone, these factors never make two equal rows cancel.
        factors = rng.choice([-1, 1], len(rows)) * rng.uniform(0.8, 1.2, len(rows))
        return self._summed(rows, places, factors)

    def _leverages(self, folded: np.ndarray) -> np.ndarray:
        """Estimate each row's leverage among the rows that were folded."""
        norms = np.linalg.norm(folded, axis=0)
        norms[norms == 0] = 1
        # The added rows keep collinear terms from dividing by 0, and are far above rounding.
        identity = np.eye(self.width)
        triangle = np.linalg.qr(np.vstack([folded / norms, 1e-12 * identity]), mode="r")
        whitening = linalg.solve_triangular(triangle, identity) / norms[:, None]
        of_values, of_extra = np.split(whitening, [self.values.shape[1]])
        leverages = np.zeros(len(self.sizes))
        for start in range(0, len(leverages), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            whitened = self.values[block] @ of_values + self.extra[block] @ of_extra
            leverages[block] = np.einsum("ij,ij->i", whitened, whitened)
        return leverages * self.sizes**2


def _find_combination(rule: Rule, own: _Sketch, suspect_count: int) -> np.ndarray | None:
    """Return each column's part in a combination that leaves too few rows, if there is one."""
    network = rule.network
    (sums,) = network.sum(Purpose.SKETCH, own.sums)
    norms = np.linalg.norm(sums, axis=0)
    sums /= np.where(norms > 0, norms, 1)

    # One site chooses the directions, since unlike processors may find different ones.
    orthonormal, _ = np.linalg.qr(sums, mode="complete")
    is_first = network.rank == 0
    (directions,) = network.sum(Purpose.SKETCH, is_first * orthonormal[:, -_SIGNATURE_LENGTH:])
    places = min(suspect_count, _SUSPECTS_PER_TERM * len(norms))
    signatures = _gather(network, own.suspects @ directions, places)

    factors = _cancelling_factors(signatures, may_be_two=rule.least > 2)
    # The verdict is pooled too, so that rounding cannot make the sites part.
    (is_found,) = network.any(Purpose.COUNTS, factors.any())
    if not is_found:
        return None
    own_factors = factors.reshape(network.size, -1)[network.rank, : len(own.suspects)]
    # This is what the combination makes of the sums, so solving for it gives each column's part.
    (remainder,) = network.sum(Purpose.SKETCH, own_factors @ own.suspects)
    return np.asarray(np.abs(np.linalg.lstsq(sums, remainder, rcond=1e-13)[0]))


def _gather(network: Network, signatures: np.ndarray, places: int) -> np.ndarray:
    """Return all sites' signatures. Each fills its spare places with random ones, to hide them."""
    own = np.zeros((network.size, places, _SIGNATURE_LENGTH))
    own[network.rank] = np.random.default_rng().standard_normal(own.shape[1:])
    own[network.rank, : len(signatures)] = signatures
    (gathered,) = network.sum(Purpose.SKETCH, own.reshape(-1, _SIGNATURE_LENGTH))
    return np.asarray(gathered)


def _cancelling_factors(signatures: np.ndarray, may_be_two: bool) -> np.ndarray:
    """Return factors for one or two signatures whose sum is then about 0, or all zeros."""
    factors = np.zeros(len(signatures))
    lengths = np.linalg.norm(signatures, axis=1)
    if lengths.min() ** 2 < _NEGLIGIBLE_SHARE * _SIGNATURE_LENGTH:
        factors[lengths.argmin()] = 1
    elif may_be_two:
        # scipy.spatial is slow to load, and only a study needs it.
        from scipy.spatial import KDTree

        units = signatures / lengths[:, None]
        both_ways = KDTree(np.vstack([units, -units]))
        parallel_pairs = both_ways.query_pairs(np.sqrt(_NEGLIGIBLE_SHARE))
        if parallel_pairs:
            one, other = np.mod(min(parallel_pairs), len(units))
            factors[one] = 1 / lengths[one]
            factors[other] = -np.sign(units[one] @ units[other]) / lengths[other]
    return factors
