"""How numbers, units and dates are written in cells.

Most functions here take a pyarrow array of strings, and answer for all of its cells at once. Their
patterns are in the syntax of RE2, which pyarrow uses.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def _number_pattern(decimal_mark: str, thousands_separator: str) -> str:
    """Return the pattern of a number that is written with these two marks."""
    mark, separator = re.escape(decimal_mark), re.escape(thousands_separator)
    first_group = r"[1-9]\d{0,2}"
    # The groups of two are India's, as in 12,34,567.
    grouped = rf"{first_group}(?:{separator}\d\d)*(?:{separator}\d{{3}})+"
    spaced = rf"{first_group}(?:[ ']\d{{3}})+"
    fraction = rf"{mark}\d+"
    forms = [rf"(?:\d+|{grouped}|{spaced})(?:{fraction})?", fraction]
    if decimal_mark == ".":
        forms.append(r"\d+\.")
    exponent = r"[eE][+-]?\d+"
    return rf"^[+-]?(?:{'|'.join(forms)})(?:{exponent})?%?$"


#: The pattern of a number, by its decimal mark.
_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
#: The patterns that `normalize` replaces, in order, each with its replacement.
_REWRITES = [
    (r"[\x{a0}\x{202f}\x{2009}]", " "),  # no-break and thin spaces
    ("’", "'"),
    ("[−–]", "-"),
    (r" *[$€£¥] *|[\x{200b}\x{feff}]", ""),  # currency signs, and invisible characters
    (" +%$", "%"),
    (r"^\((.+)\)$", r"-\1"),  # an accountant's negative number
]

_WEEKDAY = r"[a-z]{3,9},? "
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?)?"
_DAYS = [
    r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}",  # 2026-03-01
    r"\d{1,2}[-/.] ?\d{1,2}[-/.] ?(?:\d{4}|\d\d)",  # 1/3/2026
    r"(?:19|20)\d\d[-/](?:0\d|1[0-2])",  # 2026-03
    rf"\d{{1,2}}(?:st|nd|rd|th|\.)?[ -/]?{_MONTH}[ -/]*\d{{2,4}}",  # 1st March 2026
    rf"{_MONTH} \d{{1,2}}(?:st|nd|rd|th)?,? \d{{4}}",  # March 1, 2026
]
_DATE = rf"(?i)^(?:(?:{_WEEKDAY})?(?:{'|'.join(_DAYS)})(?:[t, ]+{_TIME})?|{_TIME})$"

# The same two patterns in Python's engine, for one cell at a time.
_ONE_NUMBER = re.compile("|".join(_NUMBERS.values()), re.ASCII)
_ONE_DATE = re.compile(_DATE)

_AMOUNT = r"(?P<number>[-+−]?[\d.,']*\d)"
#: Such as "5.4 mmol/L".
_UNIT_AFTER_SPACE = rf"^{_AMOUNT}[ \x{{a0}}\x{{202f}}]+(?P<unit>[\pL°][\pL\d°/²³·.^%]{{0,15}})$"
#: Such as "70kg".
_UNIT_ATTACHED = rf"^{_AMOUNT}(?P<unit>[\p{{Ll}}°][\pL°/²³]{{0,7}}|kg/m2)$"
_ORDINAL_ENDINGS = {"st", "nd", "rd", "th"}

#: A survey's answer to "tick all that apply", such as 1,3.
_TICKED_BOXES = re.compile(r"[1-9]\d?(,[1-9]\d?)*")
_HIGHEST_BOX = 20
_MAX_BOX_COMBINATIONS = 500

#: A column's first cells can show the decimal mark, if more than this share of them are numbers.
_SAMPLED_CELLS = 2000
_MIN_NUMERIC_SHARE = 0.3


def is_value(cell: str) -> bool:
    """Whether a single cell is a number or a date, and so unlikely to be a column's name."""
    cell = cell.strip().replace("−", "-")
    return bool(_ONE_NUMBER.match(cell.strip("$€£¥ ")) or _ONE_DATE.match(cell))


def to_numpy(values: pa.Array) -> np.ndarray:
    """Convert a pyarrow array of any type to NumPy, with a copy only if it needs one."""
    return values.to_numpy(zero_copy_only=False)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Return, for each cell, whether the pattern occurs in it."""
    return to_numpy(pc.match_substring_regex(cells, pattern))


def among(cells: pa.Array, choices: Iterable[str]) -> np.ndarray:
    """Return, for each cell, whether it is one of the choices once it is in lower case."""
    return to_numpy(pc.is_in(pc.utf8_lower(cells), pa.array(list(choices), pa.string())))


def are_dates(cells: pa.Array) -> np.ndarray:
    """Return, for each cell, whether it is a date, a time of day or both."""
    return matches(cells, _DATE)


def normalize(cells: pa.Array) -> pa.Array:
    """Remove currency signs, and leave one spelling of spaces and minus signs."""
    for pattern, replacement in _REWRITES:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def are_numbers(normalized: pa.Array, decimal_mark: str) -> np.ndarray:
    """Return, for each cell that `normalize` gave, whether it is a number with this mark."""
    return matches(normalized, _NUMBERS[decimal_mark])


def count_ticked_lists(distinct: pa.Array) -> int:
    """Count the cells like 1,3, if the column may list ticked boxes. Otherwise return 0.

    It may if every distinct cell is a rising list of small numbers.
    """
    if len(distinct) > _MAX_BOX_COMBINATIONS:
        return 0
    cells = distinct.to_pylist()
    if not all(_TICKED_BOXES.fullmatch(cell) for cell in cells):
        return 0
    count = 0
    only_halves = True
    for cell in cells:
        if "," not in cell:
            continue
        boxes = [int(box) for box in cell.split(",")]
        if not all(earlier < later <= _HIGHEST_BOX for earlier, later in pairwise(boxes)):
            return 0
        count += 1
        if boxes[1:] != [5]:
            only_halves = False
    # 1,5 and 2,5 and nothing else are far more likely to be numbers.
    return 0 if only_halves else count


def decimal_marks(columns: Iterable[pa.Array], lists: bool) -> set[str]:
    """Return each decimal mark that some column's first cells can be read with, and with no other.

    With `lists`, a column that may hold lists of ticked boxes is no evidence of a decimal comma.
    """
    marks = set()
    for cells in columns:
        if not (pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)):
            continue
        sample = normalize(pc.utf8_trim_whitespace(cells[:_SAMPLED_CELLS]))
        fits_point = are_numbers(sample, ".")
        fits_comma = are_numbers(sample, ",")
        if not len(sample) or (fits_point | fits_comma).mean() <= _MIN_NUMERIC_SHARE:
            continue
        if (fits_point & ~fits_comma).any():
            marks.add(".")
        if (fits_comma & ~fits_point).any():
            if lists and count_ticked_lists(sample.filter(pa.array(fits_comma)).unique()):
                continue
            marks.add(",")
    return marks


class Amounts(NamedTuple):
    """Cells such as "5 mg", as `split_units` takes them apart."""

    #: Each cell without its unit. A cell that has none is as it was.
    numbers: pa.Array
    #: Each cell's unit, or an empty string.
    units: np.ndarray


def split_units(cells: pa.Array) -> Amounts:
    parts = pc.coalesce(
        pc.extract_regex(cells, _UNIT_AFTER_SPACE), pc.extract_regex(cells, _UNIT_ATTACHED)
    )
    numbers, units = parts.flatten()
    units = units.fill_null("")
    has_unit = ~among(units, {"", *_ORDINAL_ENDINGS})
    return Amounts(
        numbers=pc.if_else(pa.array(has_unit), numbers, cells),
        units=np.where(has_unit, to_numpy(units), ""),
    )


def tally_units(units: np.ndarray, counts: np.ndarray) -> dict[str, int]:
    """Add up the counts by unit, the most common first. Spellings that differ in case are one."""
    totals: Counter[str] = Counter()
    first_spellings: dict[str, str] = {}
    has_unit = units != ""
    for unit, count in zip(units[has_unit], counts[has_unit].tolist(), strict=True):
        spelling = first_spellings.setdefault(unit.casefold(), unit)
        totals[spelling] += count
    return dict(totals.most_common())


def _has_leading_zero(cells: pa.Array) -> bool:
    """Whether any cell of a `large_string` array starts with 0 and another digit.

    For speed this reads the array's own buffers: all cells' bytes in a row, and where each starts.
    """
    _, offset_buffer, text_buffer = cells.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, count=len(cells) + 1, offset=8 * cells.offset)
    text = np.frombuffer(text_buffer or b"", np.uint8)
    starts = offsets[:-1][np.diff(offsets) > 1]  # of the cells that have a second byte
    after_zero = text[starts[text[starts] == ord("0")] + 1]
    return bool(((after_zero >= ord("0")) & (after_zero <= ord("9"))).any())


def _cast_to_floats(cells: pa.Array) -> np.ndarray | None:
    try:
        return to_numpy(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None


def plain_numbers(cells: pa.Array, mark: str | None, missing: Collection[str]) -> np.ndarray | None:
    """Read cells as numbers in the quick way, or return None if any of them leaves a doubt.

    `mark` is the decimal mark, if it is known. The cells in `missing` become NaN.
    """
    cells = cells.cast(pa.large_string())
    if not len(cells) or _has_leading_zero(cells):
        return None
    if mark != "." and to_numpy(pc.match_substring(cells, ".")).any():
        return None
    if mark == ",":
        cells = pc.replace_substring(cells, ",", ".")
    values = _cast_to_floats(cells)
    if values is not None:
        return values
    is_missing = pa.array(among(cells, missing))
    return _cast_to_floats(pc.if_else(is_missing, None, cells))
