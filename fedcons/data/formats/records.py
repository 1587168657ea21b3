"""Splitting text into rows of cells, and guessing the separator that does so."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from fedcons.data.formats.decoding import Text
from fedcons.data.formats.layout import usual_width
from fedcons.data.notation import is_value
from fedcons.data.spelling import key, tidy
from fedcons.data.table import Reading
from fedcons.errors import InputError

#: In order of preference, since commas and spaces also occur inside cells.
_SEPARATORS = "\t;|, "
#: A file with a single column is read with this separator, which its cells are unlikely to hold.
_SINGLE_COLUMN = "\t"
_LONGEST_LINE = 2**24

#: The separator is guessed from this many rows at the top of the file.
_SAMPLE_ROWS = 60
#: The terms of a separator's score, besides the two shares that `_score` describes.
_SINGLE_COLUMN_SCORE = 0.55
_MOST_REGULAR_BONUS = 0.15
_SPACE_PENALTY = 0.3

#: The line on which a row starts, and its cells. A plain tuple, since one is made for every row.
Record = tuple[int, list[str]]


def _require_short(line: str) -> str:
    if len(line) > _LONGEST_LINE:
        raise csv.Error(f"a line is over the limit of {_LONGEST_LINE >> 20} MiB")
    return line


def _lines_for_csv(text: Text, separator: str) -> Iterable[str]:
    """Return the lines without the padding that the csv module would misread or refuse."""
    lines = map(_require_short, text.lines())
    if separator == " ":
        return (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    padded_quote = re.compile(f'" +(?=[{separator}\n]|$)')
    return (padded_quote.sub('"', line) if '" ' in line else line for line in lines)


def read_records(text: Text, separator: str, source: str, strict: bool = True) -> Iterator[Record]:
    """Yield each row that is not blank, with the line on which it starts.

    A row that cannot be parsed is an error if `strict`, and otherwise just ends the rows.
    """
    reader = csv.reader(
        _lines_for_csv(text, separator), delimiter=separator, skipinitialspace=True, strict=strict
    )
    line = 1
    try:
        for cells in reader:
            # The first cell settles it for nearly every row, and is quicker to test than all.
            if cells and (cells[0].strip() or any(map(str.strip, cells))):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(
                f"{source}, line {line}: a quote is unclosed or misplaced, or a cell is too long "
                f"({error}); correct it"
            ) from None


def guess_separator(text: Text, reading: Reading) -> str:
    """Return the separator that gives rows of equal length with the most numbers in them."""
    samples = {separator: _first_rows(text, separator) for separator in _SEPARATORS}
    whole_lines = samples[_SINGLE_COLUMN]
    if not whole_lines or _names_the_only_column(whole_lines[0], reading):
        return _SINGLE_COLUMN

    widths = [usual_width(rows) for rows in samples.values() if rows]
    most_regular_rows = max((usual.rows for usual in widths if usual.cells > 1), default=0)
    scores = {
        separator: _score(separator, rows, most_regular_rows) for separator, rows in samples.items()
    }
    return max(_SEPARATORS, key=lambda separator: scores[separator])


def _first_rows(text: Text, separator: str) -> list[list[str]]:
    records = read_records(text, separator, source="", strict=False)
    return [cells for _, cells in islice(records, _SAMPLE_ROWS)]


def _names_the_only_column(row: list[str], reading: Reading) -> bool:
    """Whether one column is expected and the row is its name, which may hold any separator."""
    expected = [key(name) for name in reading.names]
    return len(expected) == 1 and [key(tidy(cell)) for cell in row] == expected


def _score(separator: str, rows: list[list[str]], most_regular_rows: int) -> float:
    """Say how much the `rows` that a separator gives look like a table.

    The score is mostly the sum of two shares: of the rows that have the usual width, and of the
    characters that make numbers or dates. `most_regular_rows` is the largest count of such rows
    that any separator reaches.
    """
    usual = usual_width(rows or [[]])
    if usual.cells < 2:
        return _SINGLE_COLUMN_SCORE if separator == _SINGLE_COLUMN else 0

    # The last rows are below any titles and header, and 200 cells of each are enough.
    cells = [cell for row in rows[-10:] for cell in row[:200]]
    all_characters = sum(map(len, cells))
    value_characters = sum(len(cell) for cell in cells if is_value(cell))
    score = usual.rows / len(rows) + value_characters / (all_characters + 1)
    if usual.rows == most_regular_rows:
        score += _MOST_REGULAR_BONUS
    if separator == " ":
        score -= _SPACE_PENALTY
    return score
