"""The agreed preparation, and applying it to a site's rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from fedcons.data.cells import LARGEST, read_levels, require_numbers
from fedcons.data.matrices import blocks, dense_from_columns, rescale, select_columns
from fedcons.data.spelling import Matcher, listed, number_in, quote
from fedcons.data.table import Arrays, Matrix, Rows, Table
from fedcons.errors import InputError

if TYPE_CHECKING:
    from fedcons.data.formula.design import Design

MISSING_LEVEL = "(missing)"
#: With more levels than this in all, the prepared rows are sparse.
DENSE_LEVELS = 256


@dataclass
class Column:
    name: str
    #: None for a numeric column. A last level of None is the missing value.
    levels: list[str | None] | None = None
    #: What a number's cell may end in.
    unit: str | None = None

    @property
    def terms(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}={MISSING_LEVEL if v is None else v}" for v in self.levels]

    @property
    def is_numbered(self) -> bool:
        return all(v is not None and number_in(v) is not None for v in self.levels or ())


@dataclass
class Schema:
    """A term is a numeric column or one level. It is prepared as (value − centre) / scale."""

    columns: list[Column]
    #: For each term. A missing number takes the mean.
    means: np.ndarray = field(default_factory=lambda: np.zeros(0))
    centres: np.ndarray = field(default_factory=lambda: np.zeros(0))
    scales: np.ndarray = field(default_factory=lambda: np.zeros(0))
    #: For LIBSVM, the lowest index. Each column is named for its own.
    first_index: int | None = None
    #: With a formula, it makes the columns, which are all numeric.
    design: "Design | None" = None

    @property
    def inputs(self) -> "Schema":
        """The columns that a file must have."""
        return self.design.inputs if self.design else self

    @property
    def terms(self) -> list[str]:
        if self.first_index is not None:  # there can be millions, and none has levels
            return [column.name for column in self.columns]
        return [term for column in self.columns for term in column.terms]

    @property
    def numeric(self) -> np.ndarray:
        """For each term, whether it is no level."""
        if self.first_index is not None:
            return np.ones(len(self.columns), dtype=bool)
        sizes = [len(column.levels or "1") for column in self.columns]
        return np.repeat([column.levels is None for column in self.columns], sizes)

    @property
    def positions(self) -> np.ndarray:
        """Of the terms in an array, which has gaps if unused LIBSVM indices were left out."""
        if self.first_index is None:
            return np.arange(len(self.columns))
        return np.array([int(column.name) for column in self.columns]) - self.first_index

    def values(self, rows: Rows, numbers: dict[str, np.ndarray] | None = None) -> Matrix:
        """The terms in their own units, with NaN for missing numbers. Arrays are not copied.

        `numbers` holds columns that have been parsed already. It and the table give them up.
        """
        if isinstance(rows, Arrays):
            return self._from_arrays(rows)
        return self.design.build(rows)[1] if self.design else self._from_table(rows, numbers or {})

    def names_in(self, table: Table) -> list[str]:
        """A table's own name for each column."""
        names, own = list(table.columns), Matcher(list(table.columns))
        found = [own.find(column.name) for column in self.columns]
        if lacking := [c.name for c, at in zip(self.columns, found, strict=True) if at is None]:
            hint = "" if table.has_header else " (it has no header)"
            raise InputError(f"{table.source} lacks the column {listed(lacking)}{hint}; add it")
        return [names[at or 0] for at in found]

    def _from_table(self, table: Table, numbers: dict[str, np.ndarray]) -> Matrix:
        names = self.names_in(table)
        sizes = [len(column.terms) for column in self.columns]
        starts, rows = np.cumsum([0, *sizes]).tolist(), len(table)

        def each_column() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            for column, name, start in zip(self.columns, names, starts, strict=False):
                place = np.broadcast_to(start, rows)
                if column.levels is not None:
                    codes = level_codes(table, name, column.levels)
                    yield place + np.maximum(codes, 0), codes >= 0
                elif name in numbers:
                    table.release(name)
                    yield place, numbers.pop(name)
                else:
                    yield place, require_numbers(table, name, "correct it", unit=column.unit)

        if sum(len(column.levels or ()) for column in self.columns) <= DENSE_LEVELS:
            return dense_from_columns(each_column(), rows, starts[-1])
        values, places = np.zeros((rows, len(sizes))), np.zeros((rows, len(sizes)), dtype=np.int32)
        for index, column in enumerate(each_column()):
            places[:, index], values[:, index] = column
        bounds = np.arange(rows + 1) * len(sizes)
        return sparse.csr_array((values.ravel(), places.ravel(), bounds), (rows, starts[-1]))

    def _from_arrays(self, arrays: Arrays) -> Matrix:
        features, width = arrays.features, len(self.columns)
        if self.design or not self.numeric.all():
            raise InputError(f"{arrays.source} has no column names, which this model needs")
        if arrays.indexed and self.first_index is None:
            raise InputError(f"{arrays.source} is a LIBSVM file, but the training files were not")
        if arrays.indexed:
            features = select_columns(features, self.positions + (self.first_index or 0))
        elif features.shape[1] == self.positions[-1] + 1 != width:
            features = select_columns(sparse.csr_array(features), self.positions)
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

    def fill(self, values: Matrix) -> Matrix:
        """Put the means in place of missing values."""
        if sparse.issparse(values):
            if (gaps := np.isnan(values.data)).any():
                values.data[gaps] = self.means[values.indices[gaps]]
            return values
        for _, block in blocks(values):
            if np.isnan(block.sum()):
                np.copyto(block, self.means, where=np.isnan(block))
        return values

    def standardize(self, values: Matrix) -> Matrix:
        return rescale(values, self.centres, self.scales)


def level_codes(table: Table, name: str, agreed: list[str | None]) -> np.ndarray:
    """Each row's position among the agreed levels, or -1 for a level that is not there."""
    own, matcher = read_levels(table, name), Matcher([v for v in agreed if v is not None], True)
    found = (matcher.find(spelling) for spelling in own.spellings)
    missing = len(agreed) - 1 if agreed[-1] is None else -1
    return own.mapped((-1 if at is None else at for at in found), missing)
