"""CSV that a spreadsheet opens as values, never as formulas."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TextIO

from fedcons.notes import plain
from fedcons.saved.files import write_whole

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def _looks_like_formula(text: str) -> bool:
    return len(text) > 1 and text[0] in "=+-@" and not _NUMBER.fullmatch(text)


def _cell(value: object) -> object:
    """Return what to write for a value. An apostrophe makes a spreadsheet take a cell as text."""
    if isinstance(value, str):
        return "'" + plain(value) if _looks_like_formula(value) else plain(value)
    if isinstance(value, float) and math.isnan(value):
        return ""
    return value


def write_csv(stream: TextIO, columns: Mapping[str, Sequence[object]]) -> None:
    """Write columns under their headings. NaN becomes an empty cell. Numbers keep every digit."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, columns.keys()))
    cells_by_column = [map(_cell, values) for values in columns.values()]
    writer.writerows(zip(*cells_by_column, strict=True))


def save_csv(path: Path, columns: Mapping[str, Sequence[object]]) -> None:
    text = io.StringIO()
    write_csv(text, columns)
    write_whole(path, text.getvalue().encode())
