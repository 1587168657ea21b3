"""Text tables, whatever their separator, quoting and line ends."""

import contextlib
import mmap
import re
from collections.abc import Callable, Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.csv
from fedcons.data.notation import is_value, mask, plain_numbers
from fedcons.data.table import Table
from fedcons.errors import InputError

from fedcons.data.formats.content import Content
from fedcons.data.formats.decoding import Text
from fedcons.data.formats.layout import (
    SAMPLE_ROWS,
    decimal_marks_in,
    find_layout,
    name_columns,
    note_titles,
)
from fedcons.data.formats.records import Record, guess_separator, read_records

_CHUNK_CELLS = 100_000
_LONG_FILE = 2**22
#: Some rows' columns, and the lines that they start on.
Batch = tuple[list[pa.Array], np.ndarray]


class _NotPlain(Exception):
    pass


def _plain_batches(text: Text, separator: str, first: int, width: int) -> Iterator[Batch]:
    """pyarrow's much faster reader, where each line from `first` on is a row without quotes."""
    names, line = list(map(str, range(width))), 1
    for piece in text.pieces():
        end = line + piece.count("\n")
        if line < first:
            piece, line = piece.split("\n", first - line)[-1], min(first, end)
        if separator == " " or '"' in piece:
            raise _NotPlain
        if data := piece.rstrip("\n").encode():
            try:
                table = pyarrow.csv.read_csv(
                    pa.py_buffer(data + b"\n"),
                    pyarrow.csv.ReadOptions(
                        use_threads=False, block_size=len(data) + 2, column_names=names
                    ),
                    pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
                    pyarrow.csv.ConvertOptions(
                        column_types=dict.fromkeys(names, pa.large_string())
                    ),
                )
            except pa.ArrowException:
                raise _NotPlain from None
            columns, blank = (
                [column.combine_chunks() for column in table.columns],
                np.ones(len(table), dtype=bool),
            )
            for column in columns:
                blank &= mask(pa.compute.equal(pa.compute.utf8_trim_whitespace(column), ""))
                if not blank.any():
                    break
            else:
                columns = [column.filter(pa.array(~blank)) for column in columns]
            yield columns, line + np.flatnonzero(~blank)
        line = end


def _record_batches(
    text: Text, separator: str, first: int, width: int, source: str
) -> Iterator[Batch]:
    records = (record for record in read_records(text, separator, source) if record[0] >= first)
    while chunk := list(islice(records, max(16, _CHUNK_CELLS // width))):
        for line, cells in chunk:
            if len(cells) != width:
                raise InputError(
                    f"{source}, line {line}: the row has {len(cells)} fields where the others "
                    f"have {width}; correct it, and quote any text that holds the separator"
                )
        flat = list(chain.from_iterable(cells for _, cells in chunk))
        columns = [pa.array(flat[position::width], pa.large_string()) for position in range(width)]
        yield columns, np.array([line for line, _ in chunk])


def _settle_decimal(table: Table, separator: str, body: list[Record]) -> None:
    stated = table.reading.decimal
    lists = table.reading.rules > 1 and (separator == "," or stated == ".")
    marks = decimal_marks_in(table, table.columns, lists)
    if len(marks) == 1:
        table.decimal = marks.pop()
        table.guessed = table.decimal == separator and stated != ","
    elif stated or separator != "," or marks:
        table.decimal = stated
    else:
        dropped = table.present(table.reading.drop)
        firsts = (
            cells[: len(body)] for name, cells in table.columns.items() if name not in dropped
        )
        cells = chain.from_iterable(first.to_pylist() for first in firsts)
        if any(re.search(r"\d,\d", cell) and is_value(cell) for cell in cells):
            table.decimal = None


def _compact(
    batches: Callable[[], Iterator[Batch]], table: Table, positions: dict[str, int], room: int
) -> None:
    """Read a long file into `table`, which has its first rows.

    A column is kept as numbers if no cell leaves a doubt, which takes far less memory than its
    text. One that turns out to have such a cell is read again.
    """
    missing, spelt = table.reading.missing_words(True), table.present(table.reading.spelt)
    mark = None if table.guessed else table.decimal
    numbers = {
        # Mapped memory goes back to the system as soon as it is freed.
        name: np.frombuffer(mmap.mmap(-1, 8 * room))
        for name, cells in table.columns.items()
        if name not in spelt and (mark != "," or len(cells.unique()) > 50)
        if plain_numbers(cells, mark, missing) is not None
    }
    texts: dict[str, list[pa.Array]] = {name: [] for name in positions if name not in numbers}
    lines, rows = [], 0
    for columns, starts in batches():
        for name in list(numbers):
            if (values := plain_numbers(columns[positions[name]], mark, missing)) is None:
                del numbers[name]
            else:
                numbers[name][rows : rows + len(starts)] = values
        for name, parts in texts.items():
            parts.append(columns[positions[name]])
        lines.append(starts)
        rows += len(starts)
    if again := {
        name: list[pa.Array]() for name in positions.keys() - numbers.keys() - texts.keys()
    }:
        for columns, _ in batches():
            for name, parts in again.items():
                parts.append(columns[positions[name]])
    texts |= again
    table.lines = np.concatenate(lines)
    for name in positions:
        whole = (
            pa.array(numbers[name][:rows]) if name in numbers else pa.concat_arrays(texts.pop(name))
        )
        table.columns[name] = whole


def recognises(content: Content) -> bool:
    return True


def read(content: Content) -> Table:
    text, source, reading = content.text, content.source, content.reading
    separator = guess_separator(text, reading)
    sample = list(islice(read_records(text, separator, source), SAMPLE_ROWS))
    if not sample:
        raise InputError(f"{source} has no rows")
    layout = find_layout([cells for _, cells in sample], reading, source)
    body = sample[layout.start :]
    shape = text, separator, body[0][0] if body else text.max_lines + 1, layout.width

    def table_from(batches: Callable[[], Iterator[Batch]]) -> Table:
        stream, firsts = (
            batches(),
            [([pa.array([], pa.large_string())] * layout.width, np.zeros(0, int))],
        )
        long = content.size > _LONG_FILE
        while not (long and sum(len(batch[1]) for batch in firsts) >= 2000) and (
            batch := next(stream, None)
        ):
            firsts.append(batch)
        columns = [
            pa.concat_arrays(parts) for parts in zip(*(batch[0] for batch in firsts), strict=True)
        ]
        lines = np.concatenate([batch[1] for batch in firsts])
        table = name_columns(source, layout.header, columns, lines, reading)
        note_titles(table, layout)
        _settle_decimal(table, separator, body)
        if long:
            places = {id(column): position for position, column in enumerate(columns)}
            positions = {name: places[id(column)] for name, column in table.columns.items()}
            _compact(
                batches, table, positions, min(text.max_lines, content.size // layout.width + 1)
            )
        return table

    if len(body) > 100:
        with contextlib.suppress(_NotPlain):
            return table_from(lambda: _plain_batches(*shape))
    return table_from(lambda: _record_batches(*shape, source))
