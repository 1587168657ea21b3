"""The agreed preparation, and applying it to a site's rows.

Pickled models hold a `Schema` and its `Column`s, so these keep their module, names and fields.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy import sparse

from fedcons.data.cells import LARGEST, read_levels, require_numbers
from fedcons.data.matrices import (
    Entries,
    blocks,
    dense_from_columns,
    rescale,
    select_columns,
    sparse_from_columns,
)
from fedcons.data.spelling import Matcher, listed, number_in, quote
from fedcons.data.table import Arrays, Matrix, Rows, Table
from fedcons.errors import InputError

#: What a term's name calls the level that missing cells make.
MISSING_LEVEL = "(missing)"
#: With more levels than this in all, the prepared rows are sparse.
DENSE_LEVELS = 256


@dataclass
class Column:
    """A feature as the sites agreed on it: numbers, or text with a term for each level."""

    name: str
    #: None for a numeric column. A last level of None is the missing value.
    levels: list[str | None] | None = None
    #: What a number's cell may end in.
    unit: str | None = None
    #: The level that each code stands for, if the training files had value labels.
    codes: dict[str, str] | None = None
    #: Whether a file that has value labels holds this column's numbers in those, not in its codes.
    labels_are_numbers: bool = False

    @property
    def level_names(self) -> list[str]:
        """The levels, with a name for the missing value too."""
        return [MISSING_LEVEL if level is None else level for level in self.levels or ()]

    @property
    def terms(self) -> list[str]:
        """The names of its terms, such as "age", or "sex=F" and "sex=M"."""
        if self.levels is None:
            return [self.name]
        return [f"{self.name}={level}" for level in self.level_names]

    @property
    def is_numbered(self) -> bool:
        """Whether every level spells a number."""
        levels = self.levels or ()
        return all(level is not None and number_in(level) is not None for level in levels)

    def read_numbers(self, table: Table, name: str) -> np.ndarray:
        """Return a numeric column's values, with NaN for missing ones. `name` is the table's."""
        if self.labels_are_numbers:
            table = table.with_labels_as_cells(name)
        return require_numbers(table, name, "correct it", unit=self.unit)

    def read_positions(self, table: Table, name: str) -> np.ndarray:
        """Return each row's position among the levels, or -1 for a level that is not there."""
        levels = self.levels or []
        named_levels = [level for level in levels if level is not None]
        missing_position = len(levels) - 1 if levels[-1] is None else -1
        cells = read_levels(table, name, known=named_levels)
        return cells.positions_in(named_levels, missing_position, self.codes)

    def rows_lacking(self, table: Table, name: str) -> np.ndarray:
        """Return, for each row, whether its cell is missing."""
        if self.levels is None:
            return np.isnan(self.read_numbers(table, name))
        return read_levels(table, name, known=filter(None, self.levels)).codes < 0


class FormulaDesign(Protocol):
    """What a schema, and whoever stores it, needs of a formula that makes its terms.

    `formula.design.Design` provides it, and explains the fields. That class is built on a schema
    of its input columns, so this module does not import it.
    """

    formula: str
    inputs: "Schema"
    reduced: bool
    moments: dict[str, list[float]]

    def build(self, table: Table | None = None) -> tuple[list[str], Matrix]:
        """Return the terms' names, and their values in the table's rows."""
        ...


@dataclass
class Schema:
    """How rows become the matrix that a model is fitted to. Every site has the same one.

    `prepare` makes it from what the sites agree on, and a saved model keeps it for new rows. A
    term is a numeric column or one level, and is prepared as (value − centre) / scale.
    """

    columns: list[Column]
    #: These three have an entry for each term, once `agree_on_moments` has filled them in. A
    #: missing number takes the mean.
    means: np.ndarray = field(default_factory=lambda: np.zeros(0))
    centres: np.ndarray = field(default_factory=lambda: np.zeros(0))
    scales: np.ndarray = field(default_factory=lambda: np.zeros(0))
    #: For LIBSVM, the index that the files count from. Each column is named for its own index.
    first_index: int | None = None
    #: A formula, if there is one. It makes the columns, which are then all numeric.
    design: FormulaDesign | None = None

    @property
    def inputs(self) -> "Schema":
        """The schema of the columns that a file must have, which a formula's terms are not."""
        return self.design.inputs if self.design else self

    @property
    def terms(self) -> list[str]:
        """The name of each column of the matrix."""
        if self.first_index is not None:  # there can be millions, and none has levels
            return [column.name for column in self.columns]
        return [term for column in self.columns for term in column.terms]

    @property
    def numeric(self) -> np.ndarray:
        """For each term, whether it is a numeric column and not a level."""
        if self.first_index is not None:
            return np.ones(len(self.columns), dtype=bool)
        is_numeric = [column.levels is None for column in self.columns]
        term_counts = [len(column.levels) if column.levels else 1 for column in self.columns]
        return np.repeat(np.array(is_numeric, dtype=bool), np.array(term_counts, dtype=int))

    @property
    def first_levels(self) -> list[int]:
        """The term of each text column's first level."""
        first_levels = []
        start = 0
        for column in self.columns:
            if column.levels:
                first_levels.append(start)
            start += len(column.terms)
        return first_levels

    @property
    def positions(self) -> np.ndarray:
        """Where each column is in an array. They skip the LIBSVM indices that were left out."""
        if self.first_index is None:
            return np.arange(len(self.columns))
        return np.array([int(column.name) for column in self.columns]) - self.first_index

    def names_in(self, table: Table) -> list[str]:
        """Return a table's own name for each column. A table that lacks one is refused."""
        own_names = list(table.columns)
        matcher = Matcher(own_names)
        found = []
        lacking = []
        for column in self.columns:
            position = matcher.find(column.name)
            if position is None:
                lacking.append(column.name)
            else:
                found.append(own_names[position])
        if lacking:
            hint = "" if table.has_header else " (it has no header)"
            raise InputError(f"{table.source} lacks the column {listed(lacking)}{hint}; add it")
        return found

    def values(
        self,
        rows: Rows,
        numbers: dict[str, np.ndarray] | None = None,
        stand_ins: dict[str, int] | None = None,
    ) -> Matrix:
        """Return the terms in their own units, with NaN for missing numbers.

        Arrays are not copied. `numbers` holds a table's columns that have been parsed already. To
        save memory, each is removed from there and from the table as soon as it is in the matrix.
        `stand_ins` has, for some columns, the position of the level that an unknown one counts as.
        """
        if isinstance(rows, Arrays):
            return self._from_arrays(rows)
        if self.design:
            _, values = self.design.build(rows)
            return values
        return self._from_table(rows, numbers or {}, stand_ins or {})

    def fill(self, values: Matrix) -> Matrix:
        """Put the means in place of missing values, and return the same matrix."""
        if sparse.issparse(values):
            missing = np.isnan(values.data)
            if missing.any():
                values.data[missing] = self.means[values.indices[missing]]
            return values
        for _, block in blocks(values):
            if np.isnan(block.sum()):  # a quick way to pass over a block that has no NaN
                np.copyto(block, self.means, where=np.isnan(block))
        return values

    def standardize(self, values: Matrix) -> Matrix:
        """Centre and scale the terms, in place where that is possible."""
        return rescale(values, self.centres, self.scales)

    def _from_table(
        self, table: Table, numbers: dict[str, np.ndarray], stand_ins: dict[str, int]
    ) -> Matrix:
        entries = self._entries(table, numbers, stand_ins)
        width = sum(len(column.terms) for column in self.columns)
        levels = sum(len(column.levels or ()) for column in self.columns)
        if levels <= DENSE_LEVELS:
            return dense_from_columns(entries, len(table), width)
        return sparse_from_columns(entries, len(self.columns), len(table), width)

    def _entries(
        self, table: Table, numbers: dict[str, np.ndarray], stand_ins: dict[str, int]
    ) -> Iterator[Entries]:
        """Encode the columns one at a time, so that only one is held beside the matrix."""
        start = 0
        for column, name in zip(self.columns, self.names_in(table), strict=True):
            first_term = np.broadcast_to(start, len(table))
            if column.levels is not None:
                # A row gets 1 in its level's term. An unknown level puts 0 in the first term.
                codes = column.read_positions(table, name)
                if column.name in stand_ins:
                    codes = np.where(codes < 0, stand_ins[column.name], codes)
                yield Entries(first_term + np.maximum(codes, 0), codes >= 0)
            elif name in numbers:
                table.release(name)
                yield Entries(first_term, numbers.pop(name))
            else:
                yield Entries(first_term, column.read_numbers(table, name))
            start += len(column.terms)

    def _from_arrays(self, arrays: Arrays) -> Matrix:
        if self.design or not self.numeric.all():
            raise InputError(f"{arrays.source} has no column names, which this model needs")
        features = arrays.features
        width = len(self.columns)
        if arrays.is_libsvm:
            if self.first_index is None:
                raise InputError(
                    f"{arrays.source} is a LIBSVM file, but the training files were not"
                )
            features = select_columns(features, self.positions + self.first_index)
        elif features.shape[1] != width and features.shape[1] == self.positions[-1] + 1:
            # The array still has the LIBSVM indices that were left out in training.
            features = select_columns(sparse.csr_array(features), self.positions)
        if features.shape[1] != width:
            raise InputError(f"{arrays.source} has {features.shape[1]} features, not {width}")
        self._refuse_huge_values(arrays, features)
        return features

    def _refuse_huge_values(self, arrays: Arrays, features: Matrix) -> None:
        for rows, block in blocks(features):
            values = block.data if sparse.issparse(block) else block
            if np.abs(values).max(initial=0) <= LARGEST:
                continue
            if not (np.abs(values) > LARGEST).any():  # the maximum was a missing value's NaN
                continue
            huge_rows, huge_columns = (abs(block) > LARGEST).nonzero()
            line = arrays.extras.line_of((rows.start or 0) + huge_rows[0])
            name = self.columns[huge_columns[0]].name
            raise InputError(
                f"{arrays.source}, {line}, column {quote(name)}: a value "
                "is infinite or too large; correct it"
            )


def unknown_levels_warning(rows: int, column: str, effect: str) -> str:
    """Word the warning for rows whose level is none of the agreed ones. `effect` ends it."""
    fault = f"{rows:,} row(s) have a level of {quote(column)} that the model lacks"
    return f"{fault}, and count as {effect}"
