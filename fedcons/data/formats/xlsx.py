"""Excel workbooks, of which the first visible sheet that holds a table is read.

Cells are held sparsely at first, since one stray cell far from the rest would otherwise make a huge
grid. Merged ranges and hidden rows are found in the sheet's XML: openpyxl gives them only if it may
fill in every cell, however many.
"""

import datetime
import re
import warnings
import zipfile
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from itertools import compress, count, repeat
from operator import is_not
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from fedcons.data.formats.content import Content
from fedcons.data.formats.layout import (
    SAMPLE_ROWS,
    find_layout,
    guess_decimal_mark,
    name_columns,
    note_titles,
    original_positions,
)
from fedcons.data.spelling import tidy
from fedcons.data.table import Table
from fedcons.errors import InputError
from fedcons.notes import Note

_MERGED_RANGE = re.compile(
    rb'<(?:\w+:)?mergeCell [^>]*?ref="([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})"'
)
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row [^>]*?hidden="(?:1|true)"')

#: The cells that are not blank, by row from 1 and then by column from 0.
_Cells = dict[int, dict[int, object]]


@dataclass
class _Sheet:
    """One visible sheet of a workbook."""

    title: str
    #: The name of its XML file in the archive.
    path: str
    rows: _Cells


class _Range(NamedTuple):
    """A rectangle of cells with its edges included. Rows and columns both count from 1."""

    left: int
    top: int
    right: int
    bottom: int


def recognises(content: Content) -> bool:
    return "xl/workbook.xml" in content.zip_members


def read(content: Content) -> Table:
    source = content.source
    with content.open_seekable() as file:
        sheets = [sheet for sheet in _visible_sheets(file, formulas=False) if sheet.rows]
        if not sheets:
            raise InputError(f"{source} has no rows")
        # A sheet of notes may come first.
        sheet = next(filter(_holds_table, sheets), sheets[0])
        xml = zipfile.ZipFile(file).read(sheet.path)
        with_formulas = _read_with_formulas(file, sheet) if _may_lack_values(xml) else {}

    columns = _columns_in_use(sheet.rows)
    content.require_within_limit(len(sheet.rows) * len(columns) * 8)
    lines = list(sheet.rows)
    sample = [_row_as_text(sheet.rows[line], columns) for line in lines[:SAMPLE_ROWS]]
    layout = find_layout(sample, content.reading, source)
    body = {line: sheet.rows[line] for line in lines[layout.start :]}
    if content.reading.rules > 1:
        _fill_merged_ranges(xml, body, columns)

    table = _build_table(content, layout.header, body, columns)
    note_titles(table, layout)
    names = map(tidy, layout.header or range(len(columns)))
    _mark_uncalculated(table, body, with_formulas, dict(zip(columns, names, strict=True)))
    hidden_rows = len(_HIDDEN_ROW.findall(xml))
    if hidden_rows:
        table.notes.append(Note(f"{source}: read {hidden_rows:,} hidden or filtered row(s) too"))
    if len(sheets) > 1:
        table.notes.append(
            Note(f"{source}: read the sheet '{sheet.title}' alone, of {len(sheets)}")
        )
    return table


def _visible_sheets(file: IO[bytes], formulas: bool) -> list[_Sheet]:
    """Read the visible sheets. A formula's cell gives its stored value, or itself if `formulas`."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that it skips
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=not formulas)
        return [
            _Sheet(worksheet.title, _path_in_archive(worksheet), _read_cells(worksheet))
            for worksheet in workbook.worksheets
            if worksheet.sheet_state == "visible"
        ]


def _path_in_archive(worksheet: Any) -> str:
    """openpyxl has no public name for this."""
    return worksheet._worksheet_path  # noqa: SLF001


def _read_cells(worksheet: Any) -> _Cells:
    worksheet.reset_dimensions()  # some programs record them wrongly
    rows = {}
    for line, row in enumerate(worksheet.values, start=1):
        if not row:
            continue
        cells = _not_blank(row)
        if cells:
            rows[line] = cells
    return rows


def _not_blank(row: tuple[object, ...]) -> dict[int, object]:
    """Return the cells that hold more than spaces, by their columns."""
    # This finds the columns that are not None without a Python loop over a very wide row.
    filled = compress(count(), map(is_not, row, repeat(None)))
    return {
        column: row[column]
        for column in filled
        if not isinstance(row[column], str) or str(row[column]).strip()
    }


def _holds_table(sheet: _Sheet) -> bool:
    """Whether at least two rows reach beyond the first column."""
    return sum(max(row) > 0 for row in sheet.rows.values()) > 1


def _columns_in_use(rows: _Cells) -> list[int]:
    """List the columns that have a cell. A few empty ones between them keep their positions."""
    used = sorted({column for row in rows.values() for column in row})
    first, last = used[0], used[-1]
    if last - first < 2 * len(used):
        return list(range(first, last + 1))
    return used


def _may_lack_values(xml: bytes) -> bool:
    """Whether the sheet has formulas that may never have been calculated.

    A calculated formula that gives "" has no value either, but is marked as a string.
    """
    return b"</f>" in xml and b't="str"' not in xml


def _read_with_formulas(file: IO[bytes], sheet: _Sheet) -> _Cells:
    """Read a sheet again, with its formulas in place of their values."""
    sheets = _visible_sheets(file, formulas=True)
    return next(other.rows for other in sheets if other.path == sheet.path)


def _mark_uncalculated(
    table: Table, body: _Cells, with_formulas: _Cells, names: dict[int, str]
) -> None:
    """Make it a fault to use a column in which some formula has no stored value."""
    # From the bottom up, so that the fault that remains cites the first such row.
    for line, row in reversed(body.items()):
        for column in with_formulas.get(line, {}).keys() - row.keys():
            table.faults[names.get(column, "")] = (
                f"the formula in row {line} has no stored value; open the file in a spreadsheet "
                "and save it again"
            )


def _fill_merged_ranges(xml: bytes, rows: _Cells, columns: list[int]) -> None:
    """Copy each merged range's value, which is stored in its first cell, to its other cells.

    Only the given rows and columns are visited, and each cell only once, so ranges that are huge or
    that overlap cost no more than the table's size.
    """
    from openpyxl.utils import range_boundaries

    lines = list(rows)
    first_unfilled_line = dict.fromkeys(columns, 0)
    ranges = [_Range(*range_boundaries(name.decode())) for name in _MERGED_RANGE.findall(xml)]
    for merged in sorted(ranges, key=lambda merged: merged.top):
        first_column = merged.left - 1
        value = rows.get(merged.top, {}).get(first_column)
        if value is None:
            continue
        covered = columns[bisect_left(columns, first_column) : bisect_left(columns, merged.right)]
        for column in covered:
            top = max(merged.top, first_unfilled_line[column])
            for line in lines[bisect_left(lines, top) : bisect_right(lines, merged.bottom)]:
                rows[line][column] = value
            first_unfilled_line[column] = max(first_unfilled_line[column], merged.bottom + 1)


class _Column:
    """A column's cells, sorted into numbers and text, since a spreadsheet may mix the two."""

    def __init__(self, cells: list[object], rules: int) -> None:
        self._cells = cells
        #: For each cell, its number or else None, and its text or else "".
        self._numbers = [_number_in(cell, rules) for cell in cells]
        self._texts = [
            _cell_as_text(cell) if number is None else ""
            for cell, number in zip(cells, self._numbers, strict=True)
        ]

    @property
    def has_text(self) -> bool:
        return any(self._texts)

    def to_arrow(self) -> pa.Array:
        """Return float64 if the column has numbers and nothing else, and otherwise text."""
        has_numbers = any(number is not None for number in self._numbers)
        if has_numbers and not self.has_text:
            return pa.array(self._numbers, pa.float64())
        return pa.array(list(map(_cell_as_text, self._cells)), pa.string())

    def only_text(self) -> pa.Array:
        return pa.array([text for text in self._texts if text])

    def as_text_with(self, decimal_mark: str) -> pa.Array:
        """Return every cell as text, with the numbers written as the column's text writes them."""
        cells = [
            text if number is None else _spell_number(number, decimal_mark)
            for number, text in zip(self._numbers, self._texts, strict=True)
        ]
        return pa.array(cells)


def _build_table(
    content: Content, header: list[str] | None, body: _Cells, used_columns: list[int]
) -> Table:
    reading = content.reading
    columns = [
        _Column([row.get(column) for row in body.values()], reading.rules)
        for column in used_columns
    ]
    arrays = [column.to_arrow() for column in columns]
    table = name_columns(content.source, header, arrays, np.array(list(body), dtype=int), reading)
    table.unit = "row"
    if reading.rules > 1:
        # Only the cells that were typed as text can show which decimal mark their author uses.
        with_text = {
            name: columns[position]
            for name, position in original_positions(table, arrays).items()
            if columns[position].has_text
        }
        guess_decimal_mark(table, {name: column.only_text() for name, column in with_text.items()})
        for name, column in with_text.items():
            table.columns[name] = column.as_text_with(table.decimal or ".")
    return table


def _cell_as_text(cell: object) -> str:
    return "" if cell is None else str(cell)


def _row_as_text(row: dict[int, object], columns: list[int]) -> list[str]:
    return [_cell_as_text(row.get(column)) for column in columns]


def _number_in(cell: object, rules: int) -> float | None:
    """Return a cell's number, or None if it has none. A duration counts in seconds."""
    if isinstance(cell, datetime.timedelta) and rules > 1:
        return cell.total_seconds()
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    return None


def _spell_number(number: float, decimal_mark: str) -> str:
    """Write 1.234 as 1.2340, so that its mark cannot be taken for a thousands separator."""
    return re.sub(r"(\.\d{3})$", r"\g<1>0", tidy(number)).replace(".", decimal_mark)
