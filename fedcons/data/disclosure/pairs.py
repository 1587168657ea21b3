"""Counting the rows behind the product of two terms, or of a term and the target.

A product's total stands on the rows in which neither factor is 0. Subtraction can put any other
value that is known in the place of 0, so each term is looked at from several *origins*: 0, its
mean, which missing cells have, and the usual value on each side of its mean. A term with one of
its origins is a *view*. The two views of a level are the rows that have it and those that do not.

A value is *coarse* if it is an origin that several rows have, or a whole number of one digit. A
total of coarse values tells no more than a count of rows by level does.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fedcons.data.disclosure.rule import Rule, Subset, each_column
from fedcons.data.disclosure.subtraction import MOST_TERMS
from fedcons.data.matrices import as_dense
from fedcons.data.spelling import quote
from fedcons.data.table import Matrix
from fedcons.network.purposes import Purpose

#: Rows are counted about this many stored values at a time, which single precision does exactly.
_BLOCK_VALUES = 2**20
#: A usual value is looked for among about this many of the values on its side of the mean.
_SAMPLE = 200
#: The pairs of this many views are pooled at a time. Counting stops at the first that is rare,
#: since the counts of many rare pairs could be pieced together into rows.
_VIEWS_AT_A_TIME = 16


@dataclass(frozen=True)
class Views:
    """The views of some columns at one site. All sites have the same ones, in the same order."""

    values: Matrix
    #: By column.
    names: Sequence[str]
    #: For each view, its column, and this site's origin. That is NaN if the site has none.
    columns: np.ndarray
    origins: np.ndarray
    #: The origins other than 0 that are coarse, with a row for each kind, and NaN for the rest.
    coarse_origins: np.ndarray

    @classmethod
    def of(cls, rule: Rule, values: Matrix, names: Sequence[str], means: np.ndarray) -> "Views":
        """Agree on the views that any site has. Past `MOST_TERMS`, 0 is the only origin."""
        width = values.shape[1]
        if width > MOST_TERMS:
            return cls._from_zero(values, names)
        origins, holders = np.zeros((3, width)), np.zeros((3, width))
        for column, (own, mean) in enumerate(zip(_nonzero_values(values), means, strict=True)):
            origins[:, column] = mean, _usual(own[own < mean]), _usual(own[own > mean])
            holders[:, column] = [np.count_nonzero(own == value) for value in origins[:, column]]

        (is_anywhere,) = rule.network.any(Purpose.COUNTS, holders)
        columns, kinds = np.nonzero(np.vstack([np.ones(width), is_anywhere]).T)
        with_zero = np.vstack([np.zeros(width), np.where(holders > 0, origins, np.nan)])
        coarse_origins = np.where(holders >= rule.least, origins, np.nan)
        return cls(values, names, columns, with_zero[kinds, columns], coarse_origins)

    @classmethod
    def of_groups(cls, codes: np.ndarray, names: Sequence[str]) -> "Views":
        """Return a view of the rows in each group, given each row's."""
        members = np.ones(len(codes)), (np.arange(len(codes)), codes)
        return cls._from_zero(sparse.csr_array(members, shape=(len(codes), len(names))), names)

    @classmethod
    def _from_zero(cls, values: Matrix, names: Sequence[str]) -> "Views":
        width = len(names)
        return cls(values, names, np.arange(width), np.zeros(width), np.zeros((0, width)))

    def name(self, view: int) -> str:
        return quote(self.names[self.columns[view]])

    @property
    def has_zeros(self) -> np.ndarray:
        """For each view, 1 if the rows that hold 0 are behind it, and otherwise 0."""
        return np.asarray(self.origins != 0, dtype=float)

    def marks(self, rows: np.ndarray, only_coarse: bool) -> Matrix:
        """Return 1 for each row that is behind a view, less `has_zeros`, so that 0 stays 0."""
        block = self.values[rows][:, self.columns]
        values, views = (block.data, block.indices) if sparse.issparse(block) else (block, ...)
        is_behind = values != self.origins[views]
        if only_coarse:
            is_coarse = _is_digit(values)
            for origins in self.coarse_origins[:, self.columns]:
                is_coarse |= values == origins[views]
            is_behind &= is_coarse
        marks = np.subtract(is_behind, self.has_zeros[views], dtype=np.float32)
        if sparse.issparse(block):
            return sparse.csr_array((marks, block.indices, block.indptr), block.shape)
        return marks


def _nonzero_values(values: Matrix) -> Iterator[np.ndarray]:
    return (column[column != 0] for column in each_column(values, most_zeros=0))


def _is_digit(values: np.ndarray) -> np.ndarray:
    return np.asarray((np.abs(values) < 10) & (values == np.round(values)))


def _usual(values: np.ndarray) -> float:
    """Return the value that more than half of these have, or NaN if there is none."""
    sample = np.sort(values[:: 1 + len(values) // _SAMPLE])
    if not len(sample):
        return np.nan
    median = sample[len(sample) // 2]
    return float(median) if 2 * np.count_nonzero(values == median) > len(values) else np.nan


@dataclass(frozen=True)
class Pairs:
    """Each view of `left` times each of `right`, within one subset of a site's rows."""

    left: Views
    right: Views
    subset: Subset
    weights: np.ndarray | None

    def first_rare(self, rule: Rule) -> str | None:
        """Name a pair that stands on too few rows, even once some site has subtracted its own."""
        for start in range(0, len(self._rows), _VIEWS_AT_A_TIME):
            own = np.minimum(self._rows[start : start + _VIEWS_AT_A_TIME], rule.least)
            (pooled,) = rule.network.sum(Purpose.COUNTS, own)
            is_few = rule.are_few(np.stack([pooled, pooled - own], axis=-1))
            (is_rare,) = rule.network.any(Purpose.COUNTS, is_few)
            if is_rare.any():
                one, other = np.argwhere(is_rare)[0]
                return self._name(start + one, other)
        return None

    def first_showing_values(self, rule: Rule) -> str | None:
        """Name a rare pair whose total is more than a count. No other rare pair is counted."""
        is_doubtful = _is_few_in_all(rule, self._rows - self._count(only_coarse=True))
        if not is_doubtful.any():
            return None
        showing = np.argwhere(is_doubtful)[_is_few_in_all(rule, self._rows[is_doubtful])]
        return self._name(*showing[0]) if len(showing) else None

    @cached_property
    def _rows(self) -> np.ndarray:
        return self._count(only_coarse=False)

    def _count(self, only_coarse: bool) -> np.ndarray:
        """Count the rows behind each pair, or those whose two values and weight are coarse."""
        left, right = self.left, self.right
        rows = np.arange(left.values.shape[0])[self.subset.rows]
        if only_coarse and self.weights is not None:
            rows = rows[_is_digit(self.weights[rows])]

        counts = len(rows) * np.outer(left.has_zeros, right.has_zeros)
        block_count = 1 + max(left.values.size, len(rows)) // _BLOCK_VALUES
        for block in np.array_split(rows, block_count):
            ours = left.marks(block, only_coarse)
            theirs = ours if right is left else right.marks(block, only_coarse)
            counts += as_dense(ours.T @ theirs)
            counts += np.outer(ours.sum(axis=0), right.has_zeros)
            counts += np.outer(left.has_zeros, theirs.sum(axis=0))
        return np.asarray(counts)

    def _name(self, one: int, other: int) -> str:
        names = self.left.name(one), self.right.name(other)
        if names[0] == names[1]:
            return f"a rare or missing value of {names[0]}"
        return f"the pair of {names[0]} and {names[1]}"


def _is_few_in_all(rule: Rule, own_counts: np.ndarray) -> np.ndarray:
    """Say which counts break the rule. Each site counts no further than the rule needs."""
    (counts,) = rule.network.sum(Purpose.COUNTS, np.minimum(own_counts, rule.least))
    return rule.are_few(counts[..., None])
