"""Where a grid of cells keeps its titles, its header and its index column."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from fedcons.data.notation import decimal_marks, is_value
from fedcons.data.spelling import MISSING_NUMBER, key, quote, tidy
from fedcons.data.table import MAX_COLUMNS, Reading, Table
from fedcons.errors import InputError
from fedcons.notes import Note

#: Rows that the layout is judged from.
SAMPLE_ROWS = 200
_MOST_TITLES = 30
_UNNAMED = re.compile(r"|Unnamed: \d+|__index_level_\d+__")


@dataclass
class Layout:
    #: The position in the sample of the first row of data, and how many titles are above.
    start: int
    titles: int
    width: int
    header: list[str] | None


def usual_width(rows: Sequence[Sequence[str]]) -> tuple[int, int]:
    """The most common number of cells, the larger in a tie, and how many rows have it."""
    return max(Counter(map(len, rows)).items(), key=lambda pair: (pair[1], pair[0]))


def _filled(row: Sequence[str]) -> list[str]:
    return [cell for cell in row if cell.strip().casefold() not in MISSING_NUMBER]


def _is_header(row: Sequence[str], body: Sequence[Sequence[str]], reading: Reading) -> bool:
    """Whether a row differs from those below: words over numbers, or words that never recur."""
    names = [tidy(cell) for cell in row]
    expected = {key(name) for name in reading.names if not is_value(name)}
    if expected & set(map(key, names)):
        return True
    counted = [name for name in names if name]
    if 3 < len(row) <= len(counted) + 1 and counted == list(map(str, range(len(counted)))):
        return len(counted) == len(row) or not names[0]  # pandas's names for nameless columns
    above_values, recurs = [], False
    for index, name in enumerate(names):
        below = _filled([cells[index] for cells in body[:50] if len(cells) == len(row)])
        if below and 2 * sum(map(is_value, below)) > len(below):
            above_values += _filled([name])
        else:
            recurs |= bool(name) and name in map(tidy, below)
    if above_values:
        words = sum(not is_value(name) for name in above_values)
        return words == len(above_values) or (2 * words > len(above_values) and not recurs)
    return not recurs and not any(map(is_value, names)) and 2 * len(_filled(names)) >= len(names)


def find_layout(rows: Sequence[Sequence[str]], reading: Reading, source: str) -> Layout:
    """`rows` are the first that are not blank. What may be data is never taken for a title."""
    width = usual_width(rows)[0]
    if width > MAX_COLUMNS:
        raise InputError(
            f"{source} has {width:,} columns, over the limit of {MAX_COLUMNS:,}; use .npz or LIBSVM"
        )
    fullest = max(sum(bool(cell.strip()) for cell in row) for row in rows if len(row) == width)
    for start, row in enumerate(rows[:_MOST_TITLES]):
        cells, body = [cell for cell in row if cell.strip()], rows[start + 1 :]
        short = len(cells) <= fullest / 2 and not is_value(cells[0])
        if len(row) == width and not short:
            named = _is_header(row, body, reading) if reading.header is None else reading.header
            if named:
                return Layout(start + 1, start, width, list(row))
            if start and len(rows[start - 1]) == width - 1 > 1 and reading.header is None:
                # R names no index column, and some exports end each row with a separator.
                trailing = not any(cells[-1].strip() for cells in rows[start:])
                header = [*rows[start - 1], ""] if trailing else ["", *rows[start - 1]]
                firsts = [cells[0] for cells in rows[start:]]
                indexed = len(set(firsts)) == len(firsts) and not any("." in c for c in firsts)
                if (trailing or indexed) and _is_header(header, rows[start:], reading):
                    return Layout(start, start - 1, width, header)
            break
    start = 0
    while start < min(_MOST_TITLES, len(rows) - 1) and _is_title(rows[start], width):
        start += 1
    return Layout(start, start, width, None)


def _is_title(row: Sequence[str], width: int) -> bool:
    cells = [cell for cell in row if cell.strip()]
    short = len(cells) <= width / 2 if len(row) != width else len(cells) == 1 and width > 2
    return row[0].startswith("#") or (short and not is_value(cells[0]))


def name_columns(
    source: str,
    header: Sequence[object] | None,
    cells: Sequence[pa.Array],
    lines: np.ndarray,
    reading: Reading,
) -> Table:
    """A table, less an unnamed first column, which is an index, and unnamed empty ones."""
    if len(cells) > MAX_COLUMNS:
        raise InputError(f"{source} has {len(cells):,} columns, over the limit of {MAX_COLUMNS:,}")
    table = Table(source, {}, lines, has_header=header is not None, reading=reading)
    for position, (name, column) in enumerate(
        zip(map(tidy, range(len(cells)) if header is None else header), cells, strict=True)
    ):
        if _UNNAMED.fullmatch(name):
            if not any(value.is_valid and tidy(value.as_py()) for value in column.unique()):
                continue
            if table.columns and not name:
                raise InputError(
                    f"{source}: the column at position {position} has no name; name it"
                )
            table.notes.append(Note(f"{source}: left out the unnamed index column"))
        elif name in table.columns:
            if reading.drops(name):
                continue
            fault = f"{source}: the column at position {position} repeats an earlier name"
            raise InputError(f"{fault}, {quote(name)} (a duplicate); rename one", fault)
        else:
            table.columns[name] = column
    if not table.columns:
        raise InputError(f"{source} has no named columns")
    return table


def note_titles(table: Table, layout: Layout) -> None:
    if layout.titles:
        table.notes.append(
            Note(f"{table.source}: skipped {layout.titles} title line(s) above the table")
        )


def decimal_marks_in(table: Table, texts: Mapping[str, pa.Array], lists: bool = True) -> set[str]:
    """The decimal marks that a table's text shows, outside the columns that are dropped."""
    ignored = table.present(table.reading.drop) | table.index
    return decimal_marks((texts[name] for name in texts if name not in ignored), lists)


def guess_decimal_mark(table: Table, texts: Mapping[str, pa.Array]) -> None:
    """For numbers that a typed file holds as text."""
    marks, stated = decimal_marks_in(table, texts), table.reading.decimal
    if len(marks) == 1:
        table.decimal = marks.pop()
    elif table.reading.rules > 1:
        table.decimal, table.guessed = stated or ".", stated is None
