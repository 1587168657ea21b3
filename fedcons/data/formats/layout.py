"""Where a grid of cells keeps its titles, its header and its index column.

Text tables and workbooks do not say which of their rows are data, so `find_layout` judges that
from the first ones. `name_columns` then makes a `Table` of any format's columns.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fedcons.data.notation import decimal_marks, is_value
from fedcons.data.spelling import MISSING_NUMBER, key, quote, tidy
from fedcons.data.table import MAX_COLUMNS, Reading, Table
from fedcons.errors import InputError
from fedcons.notes import Note

#: The layout is judged from this many rows.
SAMPLE_ROWS = 200
_MAX_TITLES = 30
#: A row that may be the header is compared with this many below it.
_COMPARED_ROWS = 50
#: No name at all, or one that pandas makes up for an index.
_UNNAMED = re.compile(r"|Unnamed: \d+|__index_level_\d+__")

Row = Sequence[str]


@dataclass
class Layout:
    """How the rows at the top of a file divide into titles, then a header, then data."""

    #: The position of the first row of data, among the rows that are not blank.
    start: int
    #: How many rows above the header or the data are titles, which are skipped.
    titles: int
    #: The number of cells in a row of data.
    width: int
    header: list[str] | None


class Width(NamedTuple):
    """A number of cells, and how many rows have just that many."""

    cells: int
    rows: int


def usual_width(rows: Sequence[Row]) -> Width:
    """Return the most common number of cells in a row, or the larger in a tie."""
    widths = [Width(cells, count) for cells, count in Counter(map(len, rows)).items()]
    return max(widths, key=lambda width: (width.rows, width.cells))


def find_layout(rows: Sequence[Row], reading: Reading, source: str) -> Layout:
    """Judge a file's layout from its first `rows` that are not blank.

    The header, if there is one, is the first full row or a row one cell short just above it. What
    may be data is never taken for a title.
    """
    width = usual_width(rows).cells
    if width > MAX_COLUMNS:
        raise InputError(
            f"{source} has {width:,} columns, over the limit of {MAX_COLUMNS:,}; use .npz or LIBSVM"
        )

    first = _first_full_row(rows, width)
    if first is not None:
        is_header = reading.header
        if is_header is None:
            is_header = _is_header(rows[first], rows[first + 1 :], reading)
        if is_header:
            return Layout(start=first + 1, titles=first, width=width, header=list(rows[first]))
        if first > 0 and reading.header is None:
            header = _complete_short_header(rows[first - 1], rows[first:], width)
            if header is not None and _is_header(header, rows[first:], reading):
                return Layout(start=first, titles=first - 1, width=width, header=header)

    titles = 0
    while titles < min(_MAX_TITLES, len(rows) - 1) and _is_title(rows[titles], width, reading):
        titles += 1
    return Layout(start=titles, titles=titles, width=width, header=None)


def _not_blank(row: Row) -> list[str]:
    return [cell for cell in row if cell.strip()]


def _not_missing(row: Row) -> list[str]:
    return [cell for cell in row if cell.strip().casefold() not in MISSING_NUMBER]


def _first_full_row(rows: Sequence[Row], width: int) -> int | None:
    """Find the first row of the usual width that is not a title padded with blank cells."""
    most_filled = max(len(_not_blank(row)) for row in rows if len(row) == width)
    for position, row in enumerate(rows[:_MAX_TITLES]):
        filled = _not_blank(row)
        is_few_words = len(filled) <= most_filled / 2 and not is_value(filled[0])
        if len(row) == width and not is_few_words:
            return position
    return None


def _complete_short_header(row: Row, body: Sequence[Row], width: int) -> list[str] | None:
    """Add a blank name to a row that is one cell short, if the body shows where it belongs.

    Some exports end each row of data with a separator, and R gives its index column no name.
    """
    if len(row) != width - 1 or len(row) < 2:
        return None
    if not any(cells[-1].strip() for cells in body):
        return [*row, ""]
    first_column = [cells[0] for cells in body]
    all_differ = len(set(first_column)) == len(first_column)
    if all_differ and not any("." in cell for cell in first_column):
        return ["", *row]
    return None


def _is_header(row: Row, body: Sequence[Row], reading: Reading) -> bool:
    """Whether a row names the columns of the `body` below it."""
    names = [tidy(cell) for cell in row]
    expected = {key(name) for name in reading.names if not is_value(name)}
    if expected & set(map(key, names)):
        return True

    # pandas calls nameless columns 0, 1, 2 and so on, perhaps after a blank for its index.
    given = [name for name in names if name]
    blanks = len(names) - len(given)
    counts_from_zero = given == [str(number) for number in range(len(given))]
    if len(names) > 3 and blanks <= 1 and counts_from_zero:
        return blanks == 0 or not names[0]
    return _differs_from_body(names, body)


def _differs_from_body(names: list[str], body: Sequence[Row]) -> bool:
    """Whether a row has words above columns of numbers, or else words that never recur below."""
    compared = [row for row in body[:_COMPARED_ROWS] if len(row) == len(names)]
    above_values = []
    recurs = False
    for position, name in enumerate(names):
        below = _not_missing([row[position] for row in compared])
        is_mostly_values = 2 * sum(map(is_value, below)) > len(below)
        if is_mostly_values:
            above_values += _not_missing([name])
        elif name and name in map(tidy, below):
            recurs = True

    if above_values:
        words = [name for name in above_values if not is_value(name)]
        is_mostly_words = 2 * len(words) > len(above_values)
        return len(words) == len(above_values) or (is_mostly_words and not recurs)
    is_half_filled = 2 * len(_not_missing(names)) >= len(names)
    return is_half_filled and not recurs and not any(map(is_value, names))


def _is_title(row: Row, width: int, reading: Reading) -> bool:
    """Whether a row of a file without a header is a comment, or too few words to be data."""
    is_missing = row[0].strip().casefold() in reading.usual_missing(among_numbers=True)
    if is_missing and len(row) == width and reading.rules > 2:  # such as #N/A
        return False
    if row[0].startswith("#"):
        return True
    filled = _not_blank(row)
    if len(row) == width:
        return len(filled) == 1 and width > 2 and not is_value(filled[0])
    return len(filled) <= width / 2 and not is_value(filled[0])


def note_titles(table: Table, layout: Layout) -> None:
    """Tell the user of any title lines that were skipped."""
    if layout.titles:
        table.notes.append(
            Note(f"{table.source}: skipped {layout.titles} title line(s) above the table")
        )


def name_columns(
    source: str,
    header: Sequence[object] | None,
    columns: Sequence[pa.Array],
    lines: np.ndarray,
    reading: Reading,
) -> Table:
    """Make a table of the columns, named by the header or else by their positions.

    An unnamed first column is an index and is left out, as are unnamed columns that are empty.
    """
    if len(columns) > MAX_COLUMNS:
        raise InputError(
            f"{source} has {len(columns):,} columns, over the limit of {MAX_COLUMNS:,}"
        )
    table = Table(source, {}, lines, has_header=header is not None, reading=reading)
    names = map(tidy, range(len(columns)) if header is None else header)
    for position, (name, column) in enumerate(zip(names, columns, strict=True)):
        if _UNNAMED.fullmatch(name):
            if _is_empty(column):
                continue
            if table.columns and not name:
                raise InputError(
                    f"{source}: the column at position {position} has no name; name it"
                )
            table.notes.append(Note(f"{source}: left out the unnamed index column"))
        elif name not in table.columns:
            table.columns[name] = column
        elif not reading.drops(name):
            fault = f"{source}: the column at position {position} repeats an earlier name"
            raise InputError(f"{fault}, {quote(name)} (a duplicate); rename one", public=fault)
    if not table.columns:
        raise InputError(f"{source} has no named columns")
    table.reading = reading.for_columns(list(table.columns))
    return table


def _is_empty(column: pa.Array) -> bool:
    return not any(value.is_valid and tidy(value.as_py()) for value in column.unique())


def original_positions(table: Table, columns: Sequence[pa.Array]) -> dict[str, int]:
    """Find each column of a new table among the `columns` that `name_columns` was given."""
    position_by_id = {id(column): position for position, column in enumerate(columns)}
    return {name: position_by_id[id(column)] for name, column in table.columns.items()}


def decimal_marks_in(
    table: Table, texts: Mapping[str, pa.Array], may_hold_lists: bool = True
) -> set[str]:
    """Return the decimal marks that `texts` show, outside the table's index and dropped columns.

    With `may_hold_lists`, a column that could be ticked boxes, such as 1,3, shows no mark.
    """
    ignored = table.present(table.reading.drop) | table.index
    used = (cells for name, cells in texts.items() if name not in ignored)
    return decimal_marks(used, may_hold_lists)


def guess_decimal_mark(table: Table, texts: Mapping[str, pa.Array]) -> None:
    """Set the decimal mark for the numbers that a typed file, such as Parquet, holds as text."""
    marks = decimal_marks_in(table, texts)
    stated = table.reading.decimal
    if len(marks) == 1:
        table.decimal = marks.pop()
    elif table.reading.rules > 1:
        table.decimal = stated or "."
        table.decimal_is_guessed = stated is None
