"""A site's rows as they were read, before anything is agreed with other sites."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from fedcons.data.formats.codebook import Codebook
from fedcons.data.spelling import (
    ERROR_CELLS,
    MISSING,
    MISSING_NUMBER,
    Matcher,
    key,
    number_in,
    quote,
    tidy,
)
from fedcons.errors import InputError, nearest
from fedcons.notes import Note

#: A NumPy array or a SciPy CSR array. SciPy ships no types.
Matrix = Any
MAX_COLUMNS = 20_000
#: The highest index that a LIBSVM file may use.
MAX_INDEX = 10_000_000
#: The version of the rules by which files are read. It is raised when some file comes to be read
#: differently, and a stored model keeps the version that it was trained with.
RULES = 3
#: `data.missing_values`: a list in place of the usual cells, or more cells for some columns.
MissingValues = Sequence[str] | Mapping[str, Sequence[str]] | None


@dataclass(frozen=True)
class Reading:
    """The options for reading a file: what it cannot say about itself.

    They come from the recipe in training, and from the stored model in prediction.
    """

    #: The encoding of text that is not Unicode.
    encoding: str = "cp1252"
    #: Whether there is a header, and the decimal mark. None leaves them to be worked out.
    header: bool | None = None
    decimal: str | None = None
    #: Column names that are expected, and so give a header away.
    names: tuple[str, ...] = ()
    #: The columns whose cells may be levels, so that their spelling matters.
    may_be_levels: tuple[str | int, ...] = ()
    #: Columns that are never looked at.
    drop: tuple[str | int, ...] = ()
    missing: MissingValues = None
    rules: int = RULES
    #: Columns that are wanted as numbers, even if the file has labels for those.
    numeric: tuple[str | int, ...] = ()

    @property
    def replaces_usual_missing(self) -> bool:
        """Whether `missing` is a list, so that only its cells and blank ones mean "missing"."""
        return isinstance(self.missing, Sequence)

    def listed_missing(self, column: str | None) -> list[str]:
        """Return the cells that `missing` gives for a column, or without one for every column."""
        if not isinstance(self.missing, Mapping):
            return [tidy(word) for word in self.missing or ()]
        if column is None:
            return []
        return [tidy(word) for word in self.missing.get(column, ())]

    def for_columns(self, names: Sequence[str]) -> "Reading":
        """Return this reading with the columns of `missing` spelt as they are among `names`."""
        if not isinstance(self.missing, Mapping):
            return self
        matcher = Matcher(names)
        missing: dict[str, list[str]] = {}
        for given, words in self.missing.items():
            position = matcher.find(given)
            missing.setdefault(given if position is None else names[position], []).extend(words)
        return replace(self, missing=missing)

    def missing_words(self, column: str | None, among_numbers: bool) -> frozenset[str]:
        """Return the cells that mean "missing" in a column of numbers or of text, in lower case."""
        listed = frozenset({"", *(word.casefold() for word in self.listed_missing(column))})
        if self.replaces_usual_missing:
            return listed
        return listed | self.usual_missing(among_numbers)

    def usual_missing(self, among_numbers: bool) -> frozenset[str]:
        """Return the cells that mean "missing" unless a list replaces them, in lower case."""
        usual = MISSING_NUMBER if among_numbers else MISSING
        if self.rules <= 1 and not among_numbers:  # which read a dot in a text column as a level
            return usual - {"."}
        if self.rules <= 2:  # which read an error cell as any other word
            return usual
        return usual | ERROR_CELLS

    def missing_codes(self, column: str | None) -> list[float]:
        """Return the numbers that mean "missing" in a column, such as -999."""
        numbers = [number_in(word) for word in self.listed_missing(column)]
        return [float(number) for number in numbers if number is not None]

    def drops(self, name: str) -> bool:
        """Whether `drop` lists this column by its name, however it is spelt there."""
        return key(name) in {key(tidy(other)) for other in self.drop if isinstance(other, str)}


@dataclass
class Table:
    """Named columns of cells, as a reader in `formats/` found them.

    Each column is a pyarrow array of strings or of float64, with a cell for every row. The table
    knows where each row came from, so that a message can point at it.
    """

    #: What messages call the table, which is usually its file's path.
    source: str
    columns: dict[str, pa.Array]
    #: Where each row is in the source, counted from 1.
    lines: np.ndarray
    #: What `lines` counts, as messages say it: "line" or "row".
    unit: str = "line"
    #: Without a header, the columns are named for their positions: "0", "1" and so on.
    has_header: bool = True
    #: The decimal mark of columns that read both ways, such as 1,234. None if it is unknown.
    decimal: str | None = "."
    #: Whether that mark is only the likelier of two.
    decimal_is_guessed: bool = False
    reading: Reading = Reading()
    #: What a typed file says of its columns: dates, categories, and a data frame's index.
    dates: set[str] = field(default_factory=set)
    categories: set[str] = field(default_factory=set)
    index: set[str] = field(default_factory=set)
    #: The value labels of each column that has any, and the levels of each ordered category.
    codebooks: dict[str, Codebook] = field(default_factory=dict)
    orders: dict[str, list[str]] = field(default_factory=dict)
    #: By column, why it cannot be used. That is an error only once its cells are asked for.
    faults: dict[str, str] = field(default_factory=dict)
    #: The columns that site.columns keeps out of a study. They still count for positions.
    withheld: set[str] = field(default_factory=set)
    #: The reader's warnings, which whoever asked for the table passes on.
    notes: list[Note] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def cells(self, name: str) -> pa.Array:
        """Return a column's cells, or refuse the column if it cannot be used."""
        self.require_allowed(name)
        if name in self.faults:
            raise InputError(f"{self.source}, column {quote(name)}: {self.faults[name]}")
        return self.columns[name]

    def require_allowed(self, name: str) -> None:
        """Refuse a column that is withheld. The other sites do not hear even its name."""
        if name in self.withheld:
            raise InputError(
                f"the study uses the column {quote(name)}, which site.columns does not list",
                public="the study uses a column that this site's site.columns does not list",
            )

    def release(self, name: str) -> None:
        """Free a column's cells. It keeps its position."""
        self.columns[name] = pa.nulls(len(self))

    @property
    def filled_width(self) -> int:
        """The number of columns, less the blank ones that separators at the line ends leave."""
        columns = list(self.columns.values())
        while len(columns) > 1 and columns[-1].unique().to_pylist() == [""]:
            columns.pop()
        return len(columns)

    def take(self, rows: np.ndarray) -> "Table":
        """Return a table of the rows at these positions."""
        indices = pa.array(rows, pa.int64())
        columns = {name: cells.take(indices) for name, cells in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def with_labels_as_cells(self, name: str) -> "Table":
        """Return a table of one column, in which each code that has a label is that label."""
        codebook = self.codebooks.get(name)
        if codebook is None:
            return self
        encoded = self.cells(name).dictionary_encode()
        codes = map(tidy, encoded.dictionary.to_pylist())
        labels = pa.array([codebook.labels.get(code, code) for code in codes], pa.large_string())
        return replace(
            self, columns={name: labels.take(encoded.indices).fill_null("")}, codebooks={}
        )

    def name_of(self, wanted: str | int, option: str) -> str:
        """Return this table's name for a column that the recipe gives by name or by position.

        `option` is the recipe's key, for the error if there is no such column.
        """
        names = list(self.columns)
        position = Matcher(names).find(str(wanted))
        if position is not None:
            return names[position]

        # Positions count neither a data frame's index nor the blanks at the line ends.
        names = [name for name in names if name not in self.index]
        if not self.has_header:
            names = names[: self.filled_width]
        if isinstance(wanted, int) and -len(names) <= wanted < len(names):
            return names[wanted]

        fault = f"{self.source} has no column {quote(wanted)}, which {option} names"
        last = len(names) - 1
        if isinstance(wanted, int):
            raise InputError(f"{fault}; positions run from 0 to {last}")
        if not self.has_header:
            raise InputError(f"{fault}; it has no header, so give a position, 0 to {last}")
        # If a row was mistaken for the header, the suggestion is a cell value, and must stay here.
        raise InputError(f"{fault}; {nearest(wanted, names)}", public=fault)

    def present(self, wanted: Iterable[str | int]) -> set[str]:
        """Return this table's names for those of the wanted columns that it has."""
        found = set()
        for name in wanted:
            with contextlib.suppress(InputError):
                found.add(self.name_of(name, option=""))
        return found

    def line_of(self, row: int) -> str:
        """Say where a row is in the source, such as "line 7"."""
        return f"{self.unit} {self.lines[row]}"

    def place_of(self, row: int) -> str:
        """Say where a row is, such as "a.csv, line 7"."""
        return f"{self.source}, {self.line_of(row)}"

    def refuse(self, name: str, row: int, fault: str) -> InputError:
        """Make an error about one cell, whose value only its own site gets to see."""
        place = f"{self.place_of(row)}, column {quote(name)}"
        cell = self.columns[name][row].as_py()
        return InputError(f"{place}: {quote(cell)} {fault}", public=f"{place}: a value {fault}")


@dataclass
class Arrays:
    """Numeric features without names, dense or CSR, with a small table for the other columns.

    They come from .npz and LIBSVM files, from the generators and from the estimators.
    """

    source: str
    features: Matrix
    #: The columns that are no features: "y" and, optionally, "weight".
    extras: Table
    #: Whether they are LIBSVM's. Then column j is the file's index j, and sites may differ in
    #: their highest.
    is_libsvm: bool = False
    #: Whether the features are the caller's own array, so that balancing them takes a copy.
    borrowed: bool = False
    notes: list[Note] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.extras)

    def mark_missing(self) -> None:
        """Put NaN, in place, for the codes in the reading of `extras`. Sparse rows keep zeros."""
        values = self.features if isinstance(self.features, np.ndarray) else self.features.data
        for code in self.extras.reading.missing_codes(column=None):
            values[values == code] = np.nan

    def take(self, rows: np.ndarray) -> "Arrays":
        """Return the rows at these positions."""
        return replace(self, features=self.features[rows], extras=self.extras.take(rows))


#: What a reader returns.
Rows = Table | Arrays


def first_true(flags: np.ndarray) -> int:
    """Return the position of the first flag that is set, which is the row that an error names."""
    return int(flags.argmax())


def _column_of(values: np.ndarray) -> pa.Array:
    """Convert an array to a table's column: numbers to float64, and anything else to text."""
    if values.dtype.kind in "iuf":
        return pa.array(values.astype(np.float64, copy=False))
    if values.dtype.kind == "S":
        values = np.char.decode(values, "utf-8", "backslashreplace")
    texts = [str(value) for value in values.tolist()]
    if values.dtype.kind == "b":
        texts = [text.lower() for text in texts]
    return pa.array(texts, pa.large_string())


def arrays_of(source: str, features: Matrix, **extras: np.ndarray | None) -> Arrays:
    """Make `Arrays` of the features, with a column for each of `extras` that is not None."""
    columns = {name: _column_of(values) for name, values in extras.items() if values is not None}
    lines = np.arange(1, features.shape[0] + 1)
    return Arrays(source, features, Table(source, columns, lines, unit="row"))
