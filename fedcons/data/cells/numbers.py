"""What a column's cells mean: numbers in either notation, truth values, dates or levels."""

from dataclasses import dataclass
from enum import Enum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedcons.data import notation, spelling
from fedcons.data.notation import among, mask, matches
from fedcons.data.table import Table
from fedcons.errors import InputError

#: Larger values would overflow when they are squared and summed.
LARGEST = 1e100
_INFINITIES = ["inf", "+inf", "-inf", "infinity", "-infinity", "∞", "-∞"]


class Kind(Enum):
    EMPTY = "empty"
    NUMBER = "number"
    MEASURE = "measure"  # numbers with one unit
    BOOLEAN = "boolean"  # true and false
    ANSWER = "answer"  # yes and no
    TEXT = "text"
    DATE = "date"


class Doubt(Enum):
    """Numbers that have a second ordinary reading. The value says which one is taken."""

    ZEROS = (
        "has leading zeros, so it is read as codes; if they are numbers, list it in data.numeric"
    )
    CATEGORY = (
        "is typed as categorical, so it is read as levels; for numbers, list it in data.numeric"
    )
    TICKS = (
        "has cells like 1,3, which are read as levels, each a set of ticked boxes; if they are "
        "numbers, set data.decimal=, and otherwise data.decimal=."
    )
    PADDED = "has leading zeros, but is read as numbers; for codes, list it in data.categorical"
    COMMA = (
        "has cells like 1,3, which are read as decimal numbers; set data.decimal=, to confirm "
        "that, or list it in data.categorical"
    )
    GROUPED = (
        "has text like 1,234 or 1.234, which is read with a decimal point; set data.decimal=. to "
        "confirm that, or data.decimal=,"
    )


@dataclass
class Numbers:
    """A column read as numbers, with NaN for a cell that is missing or is a word."""

    kind: Kind
    values: np.ndarray
    #: The rows that hold words. Truth values are not among them.
    words: np.ndarray
    doubt: Doubt | None = None
    #: Whether they are more likely to be codes than amounts.
    coded: bool = False
    unit: str | None = None


def read_numbers(table: Table, name: str, units: bool = False) -> Numbers:
    """With `units`, a unit that all cells share is set aside."""
    cells, reading, none = table.cells(name), table.reading, np.zeros(0, dtype=int)
    if name in table.dates:
        return Numbers(Kind.DATE, np.full(len(cells), np.nan), matches(cells, ".").nonzero()[0])
    values = mask(cells) if cells.type == pa.float64() else None
    if values is None and table.decimal != "," and not table.guessed:
        values = notation.plain_numbers(cells, table.decimal, reading.missing_words(True))
    numbers = _parse(table, name, units) if values is None else Numbers(Kind.NUMBER, values, none)
    if numbers.kind in (Kind.NUMBER, Kind.MEASURE):
        if reading.missing_codes and (gaps := np.isin(numbers.values, reading.missing_codes)).any():
            numbers.values = np.where(gaps, np.nan, numbers.values)
        if (huge := np.abs(numbers.values) > LARGEST).any():
            raise table.refuse(name, int(huge.argmax()), "is infinite or too large; correct it")
        if not len(numbers.words) and np.isnan(numbers.values).all():
            numbers.kind = Kind.EMPTY
        elif name in table.categories:
            numbers.doubt, numbers.coded = Doubt.CATEGORY, True
    return numbers


def _one_unit(
    table: Table, name: str, distinct: pa.Array, counts: np.ndarray
) -> tuple[pa.Array, str | None]:
    """The cells without their unit, if nearly all have the same. Missing ones count as 0."""
    if 2 * counts[matches(distinct, r"^[-+−.,]?\d.*[\pL°²³]")].sum() <= counts.sum():
        return distinct, None
    numbers, units = notation.split_units(distinct)
    tally, most = notation.tally_units(units, counts), 0.8 * counts.sum()
    if len(tally) == 1 and tally[0][1] >= 0.5 * counts.sum():
        return numbers, tally[0][0]
    measured = np.count_nonzero(counts) >= max(10, 3 * len(tally))
    if measured and 1 < len(tally) <= 4 and sum(count for _, count in tally) >= most:
        raise InputError(
            f"{table.source}, column {spelling.quote(name)}: the cells have the units "
            f"{spelling.listed([unit for unit, _ in tally])}; convert them to one, or list the "
            "column in data.categorical or data.drop"
        )
    return distinct, None


def _values(table: Table, bare: pa.Array, counts: np.ndarray) -> tuple[np.ndarray, str, np.ndarray]:
    """The numbers in the notation that fits most cells, its mark, and the cells that fit both."""
    fits = notation.fits(bare)
    mark = max(fits, key=lambda mark: (counts[fits[mark]].sum(), mark == table.decimal))
    numeric, values = fits[mark], np.full(len(bare), np.nan)
    percent = mask(pc.ends_with(bare, "%"))
    numeric = numeric & (percent == (2 * counts[numeric & percent].sum() > counts[numeric].sum()))
    digits = pc.replace_substring_regex(bare.filter(pa.array(numeric)), f"[^-+0-9eE{mark}]", "")
    values[numeric] = mask(pc.replace_substring(digits, ",", ".").cast(pa.float64()))
    values[percent] /= 100
    values[among(bare, _INFINITIES)] = np.inf
    either = numeric & fits["."] & fits[","] & matches(bare, "[.,]")
    return values, mark, either & (table.guessed or np.array_equal(fits["."], fits[","]))


def _kind(distinct: pa.Array, counts: np.ndarray, values: np.ndarray, words: np.ndarray) -> Kind:
    """Truth values move from `words` into `values`."""
    known = ~np.isnan(values)
    if words.any() and not (words & ~among(distinct, spelling.TRUTHS)).any():
        truths = [word.lower() for word in distinct.filter(pa.array(words)).to_pylist()]
        # A lone F may well be a sex, and a 7 is no truth value.
        if truths not in (["f"], ["t"], ["n"], ["y"]) and np.isin(values[known], (0, 1)).all():
            values[words], words[:] = [spelling.TRUTHS[word] for word in truths], False
            answers = set(truths) - set(spelling.BOOLEANS)
            return Kind.NUMBER if known.any() else Kind.ANSWER if answers else Kind.BOOLEAN
    if words.any():
        if counts[notation.are_dates(distinct)].sum() >= 0.8 * counts[known | words].sum():
            return Kind.DATE
        if counts[known].sum() < counts[words].sum() and known.sum() <= words.sum():
            return Kind.TEXT
    return Kind.NUMBER


def _doubt(table: Table, cells: pa.Array, mark: str, either: bool) -> tuple[Doubt | None, bool]:
    """Of the distinct cells that are not missing: the doubt, and whether they are codes."""
    stated, sure = table.reading.decimal, table.decimal == "," and not table.guessed
    if stated != "," and (lists := notation.ticked(cells)):
        if not sure:
            return None if stated else Doubt.TICKS, True
        return Doubt.COMMA if lists > 2 else None, False
    if matches(cells, r"^0\d").any():
        whole = bool(matches(cells, r"^\d+$").all())
        return Doubt.ZEROS if whole else Doubt.PADDED, whole
    if mark == "," and stated != "," and not sure and matches(cells, ",").any():
        return Doubt.COMMA, False
    return Doubt.GROUPED if either and table.guessed and mark == "." else None, False


def _parse(table: Table, name: str, units: bool) -> Numbers:
    """Work on the distinct cells, of which a text column has few."""
    encoded = pc.utf8_trim_whitespace(table.columns[name]).dictionary_encode()
    distinct, codes, unit = encoded.dictionary, mask(encoded.indices), None
    present = ~among(distinct, table.reading.missing_words(among_numbers=True))
    counts = np.bincount(codes, minlength=len(distinct)) * present
    if units:
        distinct, unit = _one_unit(table, name, distinct, counts)
    values, mark, either = _values(table, notation.bare(distinct), counts)
    values[~present] = np.nan
    words = present & np.isnan(values)
    kind = _kind(distinct, counts, values, words)
    numbers = Numbers(kind, values[codes], words[codes].nonzero()[0])
    if kind == Kind.NUMBER:
        if table.decimal is None and either.any():
            fault = "may have a decimal mark or a thousands separator; set data.decimal to . or ,"
            raise table.refuse(name, int(either[codes].argmax()), fault)
        filled = distinct.filter(pa.array(present))
        numbers.doubt, numbers.coded = _doubt(table, filled, mark, bool(either.any()))
        numbers.kind, numbers.unit = Kind.MEASURE if unit else kind, unit
    return numbers


def require_numbers(
    table: Table, name: str, advice: str, read: Numbers | None = None, unit: str | None = None
) -> np.ndarray:
    """Cells may end in `unit`, and in no other."""
    numbers = read or read_numbers(table, name, units=unit is not None)
    if len(numbers.words):
        row = int(numbers.words[0])
        if row == 0 and not table.has_header:
            advice = f"if this line is a header, set data.header=true; otherwise {advice}"
        raise table.refuse(name, row, f"is not a number; {advice}")
    if unit and numbers.unit and numbers.unit.casefold() != unit.casefold():
        raise InputError(
            f"{table.source}, column {spelling.quote(name)}: the unit is "
            f"{spelling.quote(numbers.unit)}, not {spelling.quote(unit)}; convert it"
        )
    return numbers.values
