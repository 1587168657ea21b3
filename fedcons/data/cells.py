"""What a column's cells mean: numbers in either notation, truth values, dates or levels."""

import contextlib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedcons.data import spelling
from fedcons.data.table import Table

#: Larger values would overflow when they are squared and summed.
LARGEST = 1e100


def _notation(mark: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d\d)*(?:{group}\d{{3}})+|[1-9]\d{{0,2}}(?:[ ']\d{{3}})+"
    bare = r"|\d+\." if mark == r"\." else ""
    return rf"^[+-]?(?:(?:\d+|{grouped})(?:{mark}\d+)?|{mark}\d+{bare})(?:[eE][+-]?\d+)?%?$"


_NOTATIONS = {".": _notation(r"\.", ","), ",": _notation(",", r"\.")}
_REWRITES = [
    (r"[\x{a0}\x{202f}\x{2009}]", " "),
    ("’", "'"),
    ("[−–]", "-"),
    (r" *[$€£¥] *|[\x{200b}\x{feff}]", ""),
    (" +%$", "%"),
    (r"^\((.+)\)$", r"-\1"),
]
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?)?"
_DAYS = [
    r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}",
    r"\d{1,2}[-/.] ?\d{1,2}[-/.] ?(?:\d{4}|\d\d)",
    r"(?:19|20)\d\d[-/](?:0\d|1[0-2])",
    rf"\d{{1,2}}(?:st|nd|rd|th|\.)?[ -/]?{_MONTH}[ -/]*\d{{2,4}}",
    rf"{_MONTH} \d{{1,2}}(?:st|nd|rd|th)?,? \d{{4}}",
]
_DATE = rf"(?i)^(?:(?:[a-z]{{3,9}},? )?(?:{'|'.join(_DAYS)})(?:[t, ]+{_TIME})?|{_TIME})$"
_ONE_NUMBER = re.compile("|".join(_NOTATIONS.values()), re.ASCII)
_ONE_DATE = re.compile(_DATE)


class Kind(StrEnum):
    EMPTY = "empty"
    NUMBER = "number"
    BOOLEAN = "boolean"  # true and false
    ANSWER = "answer"  # yes and no
    TEXT = "text"
    DATE = "date"


def is_value(cell: str) -> bool:
    """Whether a single cell is a number or a date, and so unlikely to be a column's name."""
    cell = cell.strip().replace("−", "-")
    return bool(_ONE_NUMBER.match(cell.strip("$€£¥ ")) or _ONE_DATE.match(cell))


def _mask(values: pa.Array) -> np.ndarray:
    return values.to_numpy(zero_copy_only=False)


def _among(words: pa.Array, choices: Iterable[str]) -> np.ndarray:
    return _mask(pc.is_in(pc.utf8_lower(words), pa.array(list(choices))))


def _bare(words: pa.Array) -> pa.Array:
    for pattern, replacement in _REWRITES:
        words = pc.replace_substring_regex(words, pattern, replacement)
    return words


def _fits(bare: pa.Array) -> dict[str, np.ndarray]:
    return {mark: _mask(pc.match_substring_regex(bare, form)) for mark, form in _NOTATIONS.items()}


def decimal_marks(columns: Iterable[pa.Array]) -> set[str]:
    """The marks that some column's first cells can be read with, and with no other."""
    marks = set()
    for cells in columns:
        if cells.type != pa.float64():
            point, comma = _fits(_bare(pc.utf8_trim_whitespace(cells[:2000]))).values()
            if (point | comma).mean() > 0.3:
                marks |= {"."} if (point & ~comma).any() else set()
                marks |= {","} if (comma & ~point).any() else set()
    return marks


@dataclass
class Numbers:
    """A column read as numbers, with NaN for a cell that is missing or is a word."""

    kind: Kind
    values: np.ndarray
    #: The rows that hold words. Truth values are not among them.
    words: np.ndarray


def read_numbers(table: Table, name: str) -> Numbers:
    cells = table.columns[name]
    if cells.type != pa.float64() and table.decimal == ".":
        with contextlib.suppress(pa.ArrowInvalid):  # nearly every numeric column ends here
            cells = pc.if_else(pc.equal(cells, ""), None, cells).cast(pa.float64())
    if cells.type == pa.float64():
        numbers = Numbers(Kind.NUMBER, _mask(cells), np.zeros(0, dtype=int))
    else:
        numbers = _parse(table, name)
    if numbers.kind == Kind.NUMBER:
        if (huge := np.abs(numbers.values) > LARGEST).any():
            raise table.refuse(name, int(huge.argmax()), "is infinite or too large; correct it")
        if not len(numbers.words) and np.isnan(numbers.values).all():
            numbers.kind = Kind.EMPTY
    return numbers


def _parse(table: Table, name: str) -> Numbers:
    """Work on the distinct cells, of which a text column has few."""
    encoded = pc.utf8_trim_whitespace(table.columns[name]).dictionary_encode()
    distinct, codes = encoded.dictionary, _mask(encoded.indices)
    counts = np.bincount(codes, minlength=len(distinct))
    bare, present = _bare(distinct), ~_among(distinct, spelling.MISSING_NUMBER)
    fits = _fits(bare)
    mark = max(fits, key=lambda mark: (counts[fits[mark]].sum(), mark == table.decimal))
    numeric, values = fits[mark], np.full(len(distinct), np.nan)
    percent = _mask(pc.ends_with(bare, "%"))
    numeric = numeric & (percent == (2 * counts[numeric & percent].sum() > counts[numeric].sum()))
    digits = pc.replace_substring_regex(bare.filter(numeric), f"[^-+0-9eE{mark}]", "")
    values[numeric] = _mask(pc.replace_substring(digits, ",", ".").cast(pa.float64()))
    values[percent] /= 100
    values[_among(bare, ["inf", "+inf", "-inf", "infinity", "-infinity", "∞", "-∞"])] = np.inf

    words = present & np.isnan(values)
    known = ~np.isnan(values)
    kind = Kind.NUMBER
    if words.any() and not (words & ~_among(distinct, spelling.TRUTHS)).any():
        truths = [word.lower() for word in distinct.filter(words).to_pylist()]
        # A lone F may well be a sex, and a 7 is no truth value.
        if truths not in (["f"], ["t"], ["n"], ["y"]) and np.isin(values[known], (0, 1)).all():
            values[words] = [spelling.TRUTHS[word] for word in truths]
            answers = set(truths) - set(spelling.BOOLEANS)
            kind = Kind.NUMBER if known.any() else Kind.ANSWER if answers else Kind.BOOLEAN
            words[:] = False
    if words.any():
        dates = counts[_mask(pc.match_substring_regex(distinct, _DATE))].sum()
        if dates >= 0.8 * counts[present].sum():
            kind = Kind.DATE
        elif counts[known].sum() < counts[words].sum() and known.sum() <= words.sum():
            kind = Kind.TEXT
    if kind == Kind.NUMBER and table.decimal is None and np.array_equal(fits["."], fits[","]):
        marked = numeric & _mask(pc.match_substring_regex(bare, "[.,]"))
        if marked.any():
            fault = "may have a decimal mark or a thousands separator; set data.decimal to . or ,"
            raise table.refuse(name, int(marked[codes].argmax()), fault)
    return Numbers(kind, values[codes], words[codes].nonzero()[0])


def require_numbers(
    table: Table, name: str, advice: str, read: Numbers | None = None
) -> np.ndarray:
    numbers = read or read_numbers(table, name)
    if len(numbers.words):
        row = int(numbers.words[0])
        if row == 0 and not table.has_header:
            advice = f"if this line is a header, set data.header=true; otherwise {advice}"
        raise table.refuse(name, row, f"is not a number; {advice}")
    return numbers.values


@dataclass
class Levels:
    """A column read as categories. A row's code is its spelling's position, or -1 if missing."""

    spellings: list[str]
    codes: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        return np.bincount(self.codes + 1, minlength=len(self.spellings) + 1)[1:]

    def mapped(self, per_spelling: Iterable[int], missing: int) -> np.ndarray:
        return np.array([*per_spelling, missing])[self.codes]


def read_levels(table: Table, name: str, labels: bool = False) -> Levels:
    """A label may end in a full stop, as some exports end each line."""
    encoded = table.columns[name].dictionary_encode(null_encoding="encode")
    spellings = [spelling.tidy("" if v is None else v) for v in encoded.dictionary.to_pylist()]
    if labels:
        spellings = [text.removesuffix(".") for text in spellings]
    missing = spelling.MISSING
    others = [text for text in spellings if text.casefold() not in spelling.MISSING_NUMBER]
    if others and all(spelling.number_in(text) is not None for text in others):
        missing = spelling.MISSING_NUMBER
    places: dict[str, int] = {}
    codes = [
        -1 if s.casefold() in missing else places.setdefault(s, len(places)) for s in spellings
    ]
    return Levels(list(places), np.array(codes, dtype=int)[_mask(encoded.indices)])
