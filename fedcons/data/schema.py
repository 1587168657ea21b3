"""The agreed preparation, and applying it to a site's rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from fedcons.data.cells import LARGEST, read_levels, require_numbers
from fedcons.data.spelling import Matcher, listed, quote
from fedcons.data.table import Arrays, Rows, Table
from fedcons.errors import InputError

MISSING_LEVEL = "(missing)"
#: With more levels than this in all, the prepared rows are sparse.
_DENSE_LEVELS = 256
_BLOCK_VALUES = 2**17


@dataclass
class Column:
    name: str
    #: None for a numeric column. A last level of None is the missing value.
    levels: list[str | None] | None = None

    @property
    def terms(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}={MISSING_LEVEL if v is None else v}" for v in self.levels]


@dataclass
class Schema:
    """A term is a numeric column or one level. It is prepared as (value − centre) / scale."""

    columns: list[Column]
    #: For each term. A missing number takes the mean.
    means: np.ndarray = field(default_factory=lambda: np.zeros(0))
    centres: np.ndarray = field(default_factory=lambda: np.zeros(0))
    scales: np.ndarray = field(default_factory=lambda: np.zeros(0))
    #: For LIBSVM, the index of the first term.
    first_index: int | None = None

    @property
    def terms(self) -> list[str]:
        return [term for column in self.columns for term in column.terms]

    def values(self, rows: Rows, numbers: dict[str, np.ndarray] | None = None) -> Any:
        """The terms in their own units, with NaN for missing numbers. Arrays are not copied.

        `numbers` holds columns that have been parsed already, and is emptied.
        """
        if isinstance(rows, Arrays):
            return self._from_arrays(rows)
        return self._from_table(rows, numbers or {})

    def _from_table(self, table: Table, numbers: dict[str, np.ndarray]) -> Any:
        names, own = list(table.columns), Matcher(list(table.columns))
        found = [own.find(column.name) for column in self.columns]
        if lacking := [c.name for c, at in zip(self.columns, found, strict=True) if at is None]:
            hint = "" if table.has_header else " (it has no header)"
            raise InputError(f"{table.source} lacks the column {listed(lacking)}{hint}; add it")
        sizes = [len(column.terms) for column in self.columns]
        dense = sum(len(column.levels or ()) for column in self.columns) <= _DENSE_LEVELS
        matrix = np.zeros((len(table), sum(sizes) if dense else len(sizes)))
        places = np.zeros(matrix.shape if not dense else 0, dtype=np.int32)
        every, start = np.arange(len(table)), 0
        for index, (column, at) in enumerate(zip(self.columns, found, strict=True)):
            name = names[at or 0]
            if column.levels is not None:
                codes = _codes(table, name, column.levels)
                place, value = start + np.maximum(codes, 0), (codes >= 0).astype(float)
            elif name in numbers:
                place, value = np.full(1, start), numbers.pop(name)
            else:
                place, value = np.full(1, start), require_numbers(table, name, "correct it")
            if dense:
                matrix[every, place] = value
            else:
                places[:, index], matrix[:, index] = place, value
            start += sizes[index]
        if dense:
            return matrix
        starts = np.arange(len(table) + 1) * len(sizes)
        return sparse.csr_array((matrix.ravel(), places.ravel(), starts), (len(table), start))

    def _from_arrays(self, arrays: Arrays) -> Any:
        features, width = arrays.features, len(self.columns)
        if any(column.levels is not None for column in self.columns):
            raise InputError(f"{arrays.source} has no column names, which this model needs")
        if arrays.indexed and self.first_index is not None:
            features = features[:, self.first_index : self.first_index + width]
            features.resize(features.shape[0], width)
        elif arrays.indexed:
            raise InputError(f"{arrays.source} is a LIBSVM file, but the training files were not")
        if features.shape[1] != width:
            raise InputError(f"{arrays.source} has {features.shape[1]} features, not {width}")
        for rows, block in blocks(features):
            values = block.data if sparse.issparse(block) else block
            if not np.abs(values).max(initial=0) <= LARGEST and (np.abs(values) > LARGEST).any():
                row, column = (at[0] for at in (abs(block) > LARGEST).nonzero())
                place = f"{arrays.extras.unit} {arrays.extras.lines[rows][row]}"
                raise InputError(
                    f"{arrays.source}, {place}, column {quote(self.columns[column].name)}: a value "
                    "is infinite or too large; correct it"
                )
        return features

    def fill(self, values: Any) -> Any:
        """Put the means in place of missing values."""
        if sparse.issparse(values):
            if (gaps := np.isnan(values.data)).any():
                values.data[gaps] = self.means[values.indices[gaps]]
            return values
        for _, block in blocks(values):
            if np.isnan(block.sum()):
                np.copyto(block, self.means, where=np.isnan(block))
        return values

    def standardize(self, values: Any) -> Any:
        """In place, but for sparse held-out rows that must be centred, which turn dense."""
        if sparse.issparse(values) and not self.centres.any():
            if (self.scales != 1).any():
                values.data /= self.scales[values.indices]
            return values
        values = values.toarray() if sparse.issparse(values) else values
        if self.centres.any() or (self.scales != 1).any():
            for _, block in blocks(values):
                block -= self.centres
                block /= self.scales
        return values


def _codes(table: Table, name: str, agreed: list[str | None]) -> np.ndarray:
    """Each row's position among the agreed levels, or -1 for a level that is not there."""
    own, matcher = read_levels(table, name), Matcher([v for v in agreed if v is not None], True)
    found = (matcher.find(spelling) for spelling in own.spellings)
    missing = len(agreed) - 1 if agreed[-1] is None else -1
    return own.mapped((-1 if at is None else at for at in found), missing)


def blocks(values: Any) -> list[tuple[slice, Any]]:
    """Views of a few rows each, so that no temporary is as large as the shard."""
    if sparse.issparse(values):
        return [(slice(None), values)]
    length = max(1, _BLOCK_VALUES // max(1, values.shape[1]))
    cuts = [slice(start, start + length) for start in range(0, len(values), length)]
    return [(rows, values[rows]) for rows in cuts]
