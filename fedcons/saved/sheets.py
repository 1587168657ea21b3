"""CSV that a spreadsheet opens as values, never as formulas.

Where the decimal mark is a comma, a spreadsheet splits lines at semicolons and not at commas. Its
cells then begin after each semicolon in ours, and run on to the next, or to the end of the line.
"""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TextIO

from fedcons.notes import plain
from fedcons.saved.files import write_whole

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
#: A spreadsheet may drop blanks and quotes before the sign, and some take the wide signs too.
_FORMULA_START = re.compile(r"[ \"]*[=+@＝＋＠－-]")
#: Any of these can make a formula of a number that comes earlier in the same cell.
_OPERATOR = re.compile(r"[-+*/^&=(|!]")


def _is_harmless_alone(text: str) -> bool:
    return text in ("+", "-") or _NUMBER.fullmatch(text.strip()) is not None


def _guarded(text: str, operator_follows: bool) -> str:
    """Put an apostrophe, which makes a cell text, wherever a formula could begin."""
    parts = plain(text).split(";")  # `plain` leaves no tab or line break to split at
    for index, part in enumerate(parts):
        runs_into_operator = operator_follows and index == len(parts) - 1
        if _FORMULA_START.match(part) and (runs_into_operator or not _is_harmless_alone(part)):
            parts[index] = "'" + part
    return ";".join(parts)


def _row(values: Iterable[object]) -> list[object]:
    """Return what to write for each value of a line."""
    cells = list(values)
    operator_follows = False
    for index in reversed(range(len(cells))):
        value = cells[index]
        if isinstance(value, str):
            cells[index] = _guarded(value, operator_follows)
            if _OPERATOR.search(value) and not _is_harmless_alone(value):
                operator_follows = True
        elif isinstance(value, float) and math.isnan(value):
            cells[index] = ""
    return cells


def write_csv(stream: TextIO, columns: Mapping[str, Sequence[object]]) -> None:
    """Write columns under their headings. NaN becomes an empty cell. Numbers keep every digit."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(_row(columns.keys()))
    writer.writerows(map(_row, zip(*columns.values(), strict=True)))


def save_csv(path: Path, columns: Mapping[str, Sequence[object]]) -> None:
    text = io.StringIO()
    write_csv(text, columns)
    write_whole(path, text.getvalue().encode())
