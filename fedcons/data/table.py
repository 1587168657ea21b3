"""A site's rows as they were read, before anything is agreed with other sites."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from fedcons.data.spelling import Matcher, quote
from fedcons.errors import InputError, nearest

MAX_COLUMNS = 20_000
MAX_TERMS = 10_000_000


@dataclass(frozen=True)
class Reading:
    """What a file cannot say about itself."""

    encoding: str = "cp1252"
    header: bool | None = None
    decimal: str | None = None
    #: Column names that are expected, and so give a header away.
    names: tuple[str, ...] = ()


@dataclass
class Table:
    """Named columns, each a pyarrow array of strings or of float64."""

    source: str
    columns: dict[str, pa.Array]
    #: Where each row is in the source, counted in `unit`s from 1.
    lines: np.ndarray
    unit: str = "line"
    has_header: bool = True
    #: The decimal mark of columns that read both ways, such as 1,234. None if it is unknown.
    decimal: str | None = "."
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def filled_width(self) -> int:
        """The number of columns, less the blank ones that separators at the line ends leave."""
        columns = list(self.columns.values())
        while len(columns) > 1 and columns[-1].unique().to_pylist() == [""]:
            columns.pop()
        return len(columns)

    def take(self, rows: np.ndarray) -> "Table":
        indices = pa.array(rows, pa.int64())
        columns = {name: cells.take(indices) for name, cells in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def name_of(self, wanted: str | int, key: str) -> str:
        """The column that a recipe's `key` means: by name, or else by position."""
        names = list(self.columns)
        if (index := Matcher(names).find(str(wanted))) is not None:
            return names[index]
        if not self.has_header:
            names = names[: self.filled_width]
        if isinstance(wanted, int) and -len(names) <= wanted < len(names):
            return names[wanted]
        fault = f"{self.source} has no column {quote(wanted)}, which {key} names"
        if isinstance(wanted, int):
            raise InputError(f"{fault}; positions run from 0 to {len(names) - 1}")
        if not self.has_header:
            raise InputError(
                f"{fault}; it has no header, so give a position, 0 to {len(names) - 1}"
            )
        # If a row was mistaken for the header, the suggestion is a cell value.
        raise InputError(f"{fault}; {nearest(wanted, names)}", fault)

    def refuse(self, name: str, row: int, fault: str) -> InputError:
        """An error about one cell, whose value only its own site gets to see."""
        place = f"{self.source}, {self.unit} {self.lines[row]}, column {quote(name)}"
        cell = self.columns[name][row].as_py()
        return InputError(f"{place}: {quote(cell)} {fault}", f"{place}: a value {fault}")


@dataclass
class Arrays:
    """Numeric features without names, dense or CSR: .npz, LIBSVM, generators and estimators."""

    source: str
    features: Any
    #: The columns "y" and, optionally, "weight".
    extras: Table
    #: LIBSVM: column j is the file's index j, and sites may differ in their highest.
    indexed: bool = False
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.extras)

    def take(self, rows: np.ndarray) -> "Arrays":
        return replace(self, features=self.features[rows], extras=self.extras.take(rows))


Rows = Table | Arrays


def column_of(values: Any, name: str) -> pa.Array:
    """Typed values as a table's column. Truth values and dates become the text that means them."""
    try:
        cells = (
            values if isinstance(values, pa.ChunkedArray) else pa.array(values, from_pandas=True)
        )
    except pa.ArrowException:  # numbers and text together
        return pa.array(["" if value is None else str(value) for value in values])
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal
    try:
        if any(is_kind(cells.type) for is_kind in kinds):
            return cells.cast(pa.float64(), safe=False)
        return cells.cast(pa.large_string()).fill_null("")
    except pa.ArrowException:
        raise InputError(f"column {quote(name)} holds {cells.type}, not numbers or text") from None


def arrays_of(source: str, features: Any, **extras: Any) -> Arrays:
    columns = {name: column_of(v, name) for name, v in extras.items() if v is not None}
    lines = np.arange(1, features.shape[0] + 1)
    return Arrays(source, features, Table(source, columns, lines, unit="row"))
