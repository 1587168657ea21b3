"""Splitting text into rows of cells, and guessing the separator that does so."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from fedcons.data.notation import is_value
from fedcons.data.spelling import key, tidy
from fedcons.data.table import Reading
from fedcons.errors import InputError

from fedcons.data.formats.decoding import Text
from fedcons.data.formats.layout import usual_width

#: In order of preference, since commas and spaces also occur inside cells.
_SEPARATORS = "\t;|, "
_LONGEST_LINE = 2**24
Record = tuple[int, list[str]]


def _lines(text: Text, separator: str) -> Iterable[str]:
    def bounded(line: str) -> str:
        if len(line) > _LONGEST_LINE:
            raise csv.Error(f"a line is over the limit of {_LONGEST_LINE >> 20} MiB")
        return line

    lines = map(bounded, text.lines())
    if separator == " ":
        return (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    padded = re.compile(f'" +(?=[{separator}\n]|$)')
    return (padded.sub('"', line) if '" ' in line else line for line in lines)


def read_records(text: Text, separator: str, source: str, strict: bool = True) -> Iterator[Record]:
    """Each row that is not blank, with the line on which it starts."""
    reader = csv.reader(
        _lines(text, separator), delimiter=separator, skipinitialspace=True, strict=strict
    )
    line = 1
    try:
        for cells in reader:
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
    """The one that gives rows of equal length, in which the most characters make numbers."""
    samples = {
        separator: [
            cells for _, cells in islice(read_records(text, separator, "", strict=False), 60)
        ]
        for separator in _SEPARATORS
    }
    lines = samples["\t"]
    wanted = [key(name) for name in reading.names]
    if not lines or (len(wanted) == 1 and [key(tidy(cell)) for cell in lines[0]] == wanted):
        return "\t"
    shapes = {separator: usual_width(rows or [[]]) for separator, rows in samples.items()}
    most = max(agreeing * (width > 1) for width, agreeing in shapes.values())

    def merit(separator: str) -> float:
        rows, (width, agreeing) = samples[separator], shapes[separator]
        if width < 2:
            return 0.55 if separator == "\t" else 0  # a single column
        cells = [cell for row in rows[-10:] for cell in row[:200]]
        numeric = sum(len(cell) for cell in cells if is_value(cell)) / sum(map(len, cells), 1)
        return agreeing / len(rows) + numeric + 0.15 * (agreeing == most) - 0.3 * (separator == " ")

    return max(_SEPARATORS, key=merit)
