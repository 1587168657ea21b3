"""Text tables such as CSV, whatever their separator, quoting and line ends.

`read` guesses the separator and finds the header from the first rows. It then reads the body in
batches: with pyarrow if the text has no quotes, and otherwise with Python's csv module. Cells stay
text, for data/cells.py to interpret, except that a long file's plain numbers are converted at once.
"""

import contextlib
import mmap
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from fedcons.data.formats.content import Content
from fedcons.data.formats.decoding import Text
from fedcons.data.formats.layout import (
    SAMPLE_ROWS,
    Layout,
    decimal_marks_in,
    find_layout,
    name_columns,
    note_titles,
    original_positions,
)
from fedcons.data.formats.records import guess_separator, read_records
from fedcons.data.notation import is_value, plain_numbers, to_numpy
from fedcons.data.table import Table
from fedcons.errors import InputError

#: A file of more bytes than this is long, and its numbers are converted as they are read.
_LONG_FILE = 2**22
#: A long file's columns and decimal mark are judged from at least this many rows.
_FIRST_ROWS = 2000
#: pyarrow's reader is tried only on a file with more rows than this.
_FEW_ROWS = 100
#: The csv module's rows are turned into columns about this many cells at a time.
_BATCH_CELLS = 100_000
#: With a decimal comma, a column with no more different cells than this may hold ticked boxes,
#: such as 1,3, and so stays text.
_FEW_DIFFERENT_CELLS = 50


def recognises(content: Content) -> bool:
    """Accept any file, since this format is tried last."""
    return True


def read(content: Content) -> Table:
    text = content.text
    separator = guess_separator(text, content.reading)
    sample = list(islice(read_records(text, separator, content.source), SAMPLE_ROWS))
    if not sample:
        raise InputError(f"{content.source} has no rows")
    layout = find_layout([cells for _, cells in sample], content.reading, content.source)

    sampled_lines = [line for line, _ in sample[layout.start :]]
    # A file with a header and nothing else has a body that starts past its end.
    first_line = sampled_lines[0] if sampled_lines else text.max_lines + 1
    body = _Body(content.source, text, separator, layout, first_line, len(sampled_lines))
    if body.sampled_rows > _FEW_ROWS:
        with contextlib.suppress(_NeedsCsvModule):
            return _build_table(content, body, body.batches_by_pyarrow)
    return _build_table(content, body, body.batches_by_csv_module)


class _Batch(NamedTuple):
    """Consecutive rows, as a column of text for each position and the line that each starts on."""

    columns: list[pa.Array]
    lines: np.ndarray


#: Starts a new pass over a file's rows each time that it is called.
_BatchReader = Callable[[], Iterator[_Batch]]


class _NeedsCsvModule(Exception):
    """The text is more than pyarrow's reader is trusted with, so the reading must start again."""


@dataclass
class _Body:
    """A text table's rows of data, below its titles and header, with two ways to read them."""

    source: str
    text: Text
    separator: str
    layout: Layout
    #: The line on which the first row of data starts, counted from 1.
    first_line: int
    #: How many rows of data were in the sample that the layout was judged from.
    sampled_rows: int

    def batches_by_pyarrow(self) -> Iterator[_Batch]:
        """Read with pyarrow, which is much faster, if each line is a whole row without quotes."""
        line = 1
        for piece in self.text.pieces():
            next_line = line + piece.count("\n")
            if line < self.first_line:
                piece = piece.split("\n", self.first_line - line)[-1]
                line = min(self.first_line, next_line)
            if self.separator == " " or '"' in piece:
                raise _NeedsCsvModule
            data = piece.rstrip("\n").encode()
            if data:
                yield _without_blank_rows(self._parse_by_pyarrow(data), line)
            line = next_line

    def _parse_by_pyarrow(self, data: bytes) -> list[pa.Array]:
        """Return columns of text with a row for every line, so that rows keep their numbers."""
        names = [str(position) for position in range(self.layout.width)]
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(data + b"\n"),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 2, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=self.separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
            )
        except pa.ArrowException:
            raise _NeedsCsvModule from None
        return [column.combine_chunks() for column in table.columns]

    def batches_by_csv_module(self) -> Iterator[_Batch]:
        """Read with the csv module, which follows quotes and can say which line is at fault."""
        width = self.layout.width
        all_records = read_records(self.text, self.separator, self.source)
        records = ((line, cells) for line, cells in all_records if line >= self.first_line)
        rows_per_batch = max(16, _BATCH_CELLS // width)
        while batch := list(islice(records, rows_per_batch)):
            for line, cells in batch:
                if len(cells) != width:
                    raise InputError(
                        f"{self.source}, line {line}: the row has {len(cells)} fields where the "
                        f"others have {width}; correct it, and quote any text that holds the "
                        "separator"
                    )
            flat = list(chain.from_iterable(cells for _, cells in batch))
            columns = [
                pa.array(flat[position::width], pa.large_string()) for position in range(width)
            ]
            yield _Batch(columns, np.array([line for line, _ in batch]))


def _without_blank_rows(columns: list[pa.Array], first_line: int) -> _Batch:
    """Make a batch from columns that have a row for each line from `first_line` on."""
    blank = np.ones(len(columns[0]), dtype=bool)
    for column in columns:
        blank &= to_numpy(pc.equal(pc.utf8_trim_whitespace(column), ""))
        if not blank.any():
            break
    if blank.any():
        columns = [column.filter(pa.array(~blank)) for column in columns]
    return _Batch(columns, first_line + np.flatnonzero(~blank))


def _build_table(content: Content, body: _Body, read_batches: _BatchReader) -> Table:
    """Read a short file whole. Judge a long one by its first rows, and then read it compactly."""
    layout = body.layout
    is_long = content.size > _LONG_FILE
    first = _join_batches(read_batches(), layout.width, _FIRST_ROWS if is_long else None)
    table = name_columns(content.source, layout.header, first.columns, first.lines, content.reading)
    note_titles(table, layout)
    _settle_decimal_mark(table, body)
    if is_long:
        # A row takes at least a byte for each cell: its separators and its line end.
        max_rows = min(body.text.max_lines, content.size // layout.width + 1)
        _read_compactly(table, read_batches, original_positions(table, first.columns), max_rows)
    return table


def _join_batches(batches: Iterator[_Batch], width: int, enough_rows: int | None) -> _Batch:
    """Join all of the batches into one, or only as many as it takes to have `enough_rows`."""
    no_rows = _Batch([pa.array([], pa.large_string())] * width, np.zeros(0, int))
    taken = [no_rows]
    rows = 0
    for batch in batches:
        taken.append(batch)
        rows += len(batch.lines)
        if enough_rows is not None and rows >= enough_rows:
            break
    columns = [
        pa.concat_arrays([batch.columns[position] for batch in taken]) for position in range(width)
    ]
    return _Batch(columns, np.concatenate([batch.lines for batch in taken]))


def _settle_decimal_mark(table: Table, body: _Body) -> None:
    """Set the table's decimal mark from what its cells show, or else from what the recipe says."""
    stated = table.reading.decimal
    comma_separated = body.separator == ","
    # Where a decimal comma is unlikely, a cell such as 1,3 may be a list of ticked boxes.
    may_hold_lists = table.reading.rules > 1 and (comma_separated or stated == ".")
    marks = decimal_marks_in(table, table.columns, may_hold_lists)
    if len(marks) == 1:
        table.decimal = marks.pop()
        table.decimal_is_guessed = table.decimal == body.separator and stated != ","
    elif stated or marks or not comma_separated:
        table.decimal = stated
    elif _has_comma_in_a_number(table, body.sampled_rows):
        # A comma-separated file keeps the point, unless a cell such as "1,234" reads both ways.
        table.decimal = None


def _has_comma_in_a_number(table: Table, rows: int) -> bool:
    """Whether a number in the first `rows` has a comma, outside the columns that are dropped."""
    dropped = table.present(table.reading.drop)
    for name, column in table.columns.items():
        if name in dropped:
            continue
        for cell in column[:rows].to_pylist():
            if re.search(r"\d,\d", cell) and is_value(cell):
                return True
    return False


def _read_compactly(
    table: Table, read_batches: _BatchReader, positions: dict[str, int], max_rows: int
) -> None:
    """Read the whole of a long file into `table`, which so far has its first rows.

    A column is kept as numbers if no cell leaves a doubt, which takes far less memory than its
    text. One that turns out to have such a cell is read again, as text. `positions` says where
    each of the table's columns is in a batch.
    """
    missing = {name: table.reading.missing_words(name, among_numbers=True) for name in positions}
    mark = None if table.decimal_is_guessed else table.decimal
    # Mapped memory goes back to the system as soon as it is freed.
    numbers = {
        name: np.frombuffer(mmap.mmap(-1, 8 * max_rows))
        for name in _plainly_numeric_columns(table, mark, missing)
    }
    texts: dict[str, list[pa.Array]] = {name: [] for name in positions if name not in numbers}
    to_read_again: dict[str, list[pa.Array]] = {}

    lines = []
    rows = 0
    for batch in read_batches():
        for name in list(numbers):
            values = plain_numbers(batch.columns[positions[name]], mark, missing[name])
            if values is None:
                del numbers[name]
                to_read_again[name] = []
            else:
                numbers[name][rows : rows + len(batch.lines)] = values
        for name, parts in texts.items():
            parts.append(batch.columns[positions[name]])
        lines.append(batch.lines)
        rows += len(batch.lines)

    if to_read_again:
        for batch in read_batches():
            for name, parts in to_read_again.items():
                parts.append(batch.columns[positions[name]])
        texts |= to_read_again

    table.lines = np.concatenate(lines)
    for name in positions:
        if name in numbers:
            table.columns[name] = pa.array(numbers[name][:rows])
        else:
            table.columns[name] = pa.concat_arrays(texts.pop(name))


def _plainly_numeric_columns(
    table: Table, mark: str | None, missing: Mapping[str, frozenset[str]]
) -> list[str]:
    """Name the columns that hold only plain numbers so far, and whose spelling cannot matter."""
    spelling_matters = table.present(table.reading.may_be_levels)
    names = []
    for name, cells in table.columns.items():
        if name in spelling_matters:
            continue
        if mark == "," and len(cells.unique()) <= _FEW_DIFFERENT_CELLS:
            continue
        if plain_numbers(cells, mark, missing[name]) is not None:
            names.append(name)
    return names
