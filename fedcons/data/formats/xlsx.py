"""Excel workbooks."""

import datetime
import re
import warnings
import zipfile
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from itertools import compress, count, repeat
from operator import is_not
from typing import IO

import numpy as np
import pyarrow as pa
from fedcons.data.spelling import tidy
from fedcons.data.table import Table
from fedcons.errors import InputError
from fedcons.notes import Note

from fedcons.data.formats.content import Content
from fedcons.data.formats.layout import (
    SAMPLE_ROWS,
    find_layout,
    guess_decimal_mark,
    name_columns,
    note_titles,
)

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^>]*?ref="([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})"')
_HIDDEN = re.compile(rb'<(?:\w+:)?row [^>]*?hidden="(?:1|true)"')


@dataclass
class _Sheet:
    title: str
    #: Its name in the archive.
    path: str
    #: The cells that are not blank, by row from 1 and by column from 0.
    rows: dict[int, dict[int, object]]


def _filled(row: tuple[object, ...]) -> dict[int, object]:
    places = compress(count(), map(is_not, row, repeat(None)))
    return {at: row[at] for at in places if not isinstance(row[at], str) or str(row[at]).strip()}


def _sheets(file: IO[bytes], values: bool) -> list[_Sheet]:
    import openpyxl

    sheets = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that it skips
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=values).worksheets:
            if sheet.sheet_state == "visible":
                sheet.reset_dimensions()  # some programs record them wrongly
                rows = {
                    n: cells
                    for n, row in enumerate(sheet.values, 1)
                    if row and (cells := _filled(row))
                }
                # openpyxl gives merged cells only if it may fill every one, however many.
                sheets.append(_Sheet(sheet.title, sheet._worksheet_path, rows))  # noqa: SLF001
    return sheets


def _text(cell: object) -> str:
    return "" if cell is None else str(cell)


def _spread_merged(xml: bytes, rows: dict[int, dict[int, object]], used: list[int]) -> None:
    """A merged range shows its value in each of its cells, and stores it in the first."""
    from openpyxl.utils import range_boundaries

    lines, done = list(rows), dict.fromkeys(used, 0)
    ranges = [range_boundaries(name.decode()) for name in _MERGED.findall(xml)]
    for left, top, right, bottom in sorted(ranges, key=lambda box: box[1]):
        if (value := rows.get(top, {}).get(left - 1)) is not None:
            for column in used[bisect_left(used, left - 1) : bisect_left(used, right)]:
                start = bisect_left(lines, max(top, done[column]))
                for line in lines[start : bisect_right(lines, bottom)]:
                    rows[line][column] = value
                done[column] = max(done[column], bottom + 1)


def _number(cell: object, rules: int) -> float | None:
    if isinstance(cell, datetime.timedelta) and rules > 1:
        return cell.total_seconds()
    return float(cell) if isinstance(cell, int | float) and not isinstance(cell, bool) else None


def _spell(number: float, mark: str) -> str:
    """So that it cannot be taken for a number with a thousands separator."""
    return re.sub(r"(\.\d{3})$", r"\g<1>0", tidy(number)).replace(".", mark)


def _table(
    content: Content, header: list[str] | None, grid: list[list[object]], lines: list[int]
) -> Table:
    """`grid` is a list of columns."""
    rules = content.reading.rules
    numbers = [[_number(cell, rules) for cell in cells] for cells in grid]
    texts = [
        ["" if number is not None else _text(cell) for cell, number in zip(*pair, strict=True)]
        for pair in zip(grid, numbers, strict=True)
    ]
    columns = [
        pa.array(list(map(_text, cells)), pa.string())
        if any(text) or not any(n is not None for n in values)
        else pa.array(values, pa.float64())
        for cells, text, values in zip(grid, texts, numbers, strict=True)
    ]
    table = name_columns(
        content.source, header, columns, np.array(lines, dtype=int), content.reading
    )
    table.unit, places = "row", {id(column): at for at, column in enumerate(columns)}
    mixed = {name: places[id(c)] for name, c in table.columns.items() if any(texts[places[id(c)]])}
    if rules > 1:
        guess_decimal_mark(
            table, {name: pa.array(list(filter(None, texts[at]))) for name, at in mixed.items()}
        )
        for name, at in mixed.items():
            pairs = zip(numbers[at], texts[at], strict=True)
            table.columns[name] = pa.array(
                [text if n is None else _spell(n, table.decimal or ".") for n, text in pairs]
            )
    return table


def recognises(content: Content) -> bool:
    return "xl/workbook.xml" in content.zip_members


def read(content: Content) -> Table:
    source, reading = content.source, content.reading
    with content.open_seekable() as file:
        sheets = [sheet for sheet in _sheets(file, values=True) if sheet.rows]
        if not sheets:
            raise InputError(f"{source} has no rows")
        # A sheet of notes may come first.
        tables = [s for s in sheets if sum(max(row) > 0 for row in s.rows.values()) > 1]
        sheet = (tables or sheets)[0]
        xml = zipfile.ZipFile(file).read(sheet.path)
        # A calculated formula that gives "" has no value either, but is marked as a string.
        unsaved = b"</f>" in xml and b't="str"' not in xml
        formulas = (
            next(s.rows for s in _sheets(file, values=False) if s.path == sheet.path)
            if unsaved
            else {}
        )
    rows, used = sheet.rows, sorted({at for row in sheet.rows.values() for at in row})
    if used[-1] - used[0] < 2 * len(used):  # a few empty columns keep their positions
        used = list(range(used[0], used[-1] + 1))
    content.require_within_limit(len(rows) * len(used) * 8)
    lines = list(rows)
    sample = [[_text(rows[line].get(at)) for at in used] for line in lines[:SAMPLE_ROWS]]
    layout = find_layout(sample, reading, source)
    body = {line: rows[line] for line in lines[layout.start :]}
    if reading.rules > 1:
        _spread_merged(xml, body, used)
    grid = [[row.get(at) for row in body.values()] for at in used]
    table = _table(content, layout.header, grid, list(body))
    note_titles(table, layout)
    names = dict(zip(used, map(tidy, layout.header or range(len(used))), strict=True))
    for line, row in reversed(body.items()):
        for at in formulas.get(line, {}).keys() - row.keys():
            table.faults[names.get(at, "")] = (
                f"the formula in row {line} has no stored value; open the file in a spreadsheet "
                "and save it again"
            )
    if hidden := len(_HIDDEN.findall(xml)):
        table.notes.append(Note(f"{source}: read {hidden:,} hidden or filtered row(s) too"))
    if len(sheets) > 1:
        table.notes.append(
            Note(f"{source}: read the sheet '{sheet.title}' alone, of {len(sheets)}")
        )
    return table
