"""Reading a column as numbers in either notation, and telling when it holds something else."""

from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedcons.data import notation, spelling
from fedcons.data.notation import among, matches, to_numpy
from fedcons.data.table import Table, first_true
from fedcons.errors import InputError

#: Larger values would overflow when they are squared and summed.
LARGEST = 1e100
_INFINITIES = ["inf", "+inf", "-inf", "infinity", "-infinity", "∞", "-∞"]
_NUMBER_THEN_LETTERS = r"^[-+−.,]?\d.*[\pL°²³]"
#: A column holds dates if this share of its filled cells do.
_MIN_DATE_SHARE = 0.8
#: The advice for a cell such as NA, which would be missing but for data.missing_values.
LIST_REPLACES_USUAL = (
    "a list in data.missing_values replaces the usual cells for missing, so add this one to it, or "
    "give each column's codes, as in {bmi: [999]}"
)


class Kind(Enum):
    """What a column seems to hold, judged by one site's cells alone."""

    EMPTY = "empty"
    NUMBER = "number"
    MEASURE = "measure"  # numbers with one unit
    BOOLEAN = "boolean"  # true and false
    ANSWER = "answer"  # yes and no
    TEXT = "text"
    DATE = "date"


class Doubt(Enum):
    """Why a column of numbers has a second ordinary reading.

    The value is the warning, which says which reading is taken and how to choose the other.
    """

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
    """A column as `read_numbers` read it, with what the cells suggest that it really holds."""

    kind: Kind
    #: A value for each row, with NaN for a cell that is missing or is a word.
    values: np.ndarray
    #: The positions of the rows that hold words. Truth values are not among them.
    words: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    doubt: Doubt | None = None
    #: Whether they are more likely to be codes than amounts.
    coded: bool = False
    #: The unit that was set aside, such as "mg", and the number of cells that had it.
    unit: str | None = None
    rows_with_unit: int = 0


def read_numbers(table: Table, name: str, units: bool = False) -> Numbers:
    """Read a column as numbers, whatever it holds. Infinite and huge values are refused.

    With `units`, a unit that the cells share is set aside.
    """
    cells = table.cells(name)
    if name in table.dates:
        filled_rows = np.flatnonzero(matches(cells, "."))
        return Numbers(Kind.DATE, np.full(len(cells), np.nan), words=filled_rows)

    numbers = _read_quickly(table, name)
    if numbers is None:
        numbers = _parse(table, name, units)
    if numbers.kind not in (Kind.NUMBER, Kind.MEASURE):
        return numbers

    missing_codes = table.reading.missing_codes(name)
    if missing_codes:
        is_code = np.isin(numbers.values, missing_codes)
        if is_code.any():
            numbers.values = np.where(is_code, np.nan, numbers.values)
    too_large = np.abs(numbers.values) > LARGEST
    if too_large.any():
        raise table.refuse(name, first_true(too_large), "is infinite or too large; correct it")
    if not len(numbers.words) and np.isnan(numbers.values).all():
        numbers.kind = Kind.EMPTY
    elif name in table.categories:
        numbers.doubt = Doubt.CATEGORY
        numbers.coded = True
    return numbers


def require_numbers(
    table: Table, name: str, advice: str, read: Numbers | None = None, unit: str | None = None
) -> np.ndarray:
    """Return a column's values, with NaN for missing ones. A word is refused with `advice`.

    `read` is the column, if it has been read already. Cells may end in `unit`, and in no other.
    """
    numbers = read
    if numbers is None:
        numbers = read_numbers(table, name, units=unit is not None)
    if len(numbers.words):
        row = int(numbers.words[0])
        if row == 0 and not table.has_header:
            advice = f"if this line is a header, set data.header=true; otherwise {advice}"
        cell = spelling.tidy(table.columns[name][row].as_py())
        if cell.casefold() in table.reading.usual_missing(among_numbers=True):
            advice = LIST_REPLACES_USUAL
        raise table.refuse(name, row, f"is not a number; {advice}")
    if unit and numbers.unit and numbers.unit.casefold() != unit.casefold():
        place = f"{table.source}, column {spelling.quote(name)}"
        fault = f"not {spelling.quote(unit)}; convert it"
        raise InputError(
            f"{place}: the unit is {spelling.quote(numbers.unit)}, {fault}",
            public=f"{place}: the unit is {fault}",
        )
    return numbers.values


def _read_quickly(table: Table, name: str) -> Numbers | None:
    """Read a column of floats, or of text that is plainly numbers. Return None for any other."""
    cells = table.columns[name]
    if cells.type == pa.float64():
        return Numbers(Kind.NUMBER, to_numpy(cells))
    if table.decimal == "," or table.decimal_is_guessed:
        return None
    missing = table.reading.missing_words(name, among_numbers=True)
    values = notation.plain_numbers(cells, table.decimal, missing)
    return None if values is None else Numbers(Kind.NUMBER, values)


def _parse(table: Table, name: str, units: bool) -> Numbers:
    """Read a column of any text. The work is done on its distinct cells, which are often few."""
    encoded = pc.utf8_trim_whitespace(table.columns[name]).dictionary_encode()
    distinct = encoded.dictionary
    cell_of_row = to_numpy(encoded.indices)
    is_filled = ~among(distinct, table.reading.missing_words(name, among_numbers=True))
    # The rows that have each distinct cell. Missing cells get no say in what follows.
    counts = np.where(is_filled, np.bincount(cell_of_row, minlength=len(distinct)), 0)

    unit, rows_with_unit = None, 0
    if units:
        distinct, unit, rows_with_unit = _set_unit_aside(table, name, distinct, counts)
    values, decimal_mark, is_ambiguous = _convert(table, notation.normalize(distinct), counts)
    values[~is_filled] = np.nan
    is_word = is_filled & np.isnan(values)

    truths = _truth_words(distinct, values, is_word)
    if truths:
        kind = _kind_of_truths(truths, values)
        values[is_word] = [spelling.TRUTHS[word] for word in truths]
        is_word[:] = False
    else:
        kind = _kind_by_majority(distinct, counts, values, is_word)
    numbers = Numbers(kind, values[cell_of_row], words=np.flatnonzero(is_word[cell_of_row]))
    if kind != Kind.NUMBER:
        return numbers

    any_ambiguous = bool(is_ambiguous.any())
    if any_ambiguous and table.decimal is None:
        fault = "may have a decimal mark or a thousands separator; set data.decimal to . or ,"
        raise table.refuse(name, first_true(is_ambiguous[cell_of_row]), fault)
    filled = distinct.filter(pa.array(is_filled))
    numbers.doubt, numbers.coded = _second_reading(table, filled, decimal_mark, any_ambiguous)
    if unit:
        numbers.kind = Kind.MEASURE
        numbers.unit, numbers.rows_with_unit = unit, rows_with_unit
    return numbers


def _set_unit_aside(
    table: Table, name: str, distinct: pa.Array, counts: np.ndarray
) -> tuple[pa.Array, str | None, int]:
    """Return the cells without their unit, that unit and its rows, if most rows have the same one.

    A measurement in a few different units is refused. Any other cells come back as they are.
    """
    rows = counts.sum()
    if counts[matches(distinct, _NUMBER_THEN_LETTERS)].sum() <= rows / 2:
        return distinct, None, 0
    amounts = notation.split_units(distinct)
    tally = notation.tally_units(amounts.units, counts)
    units = list(tally)
    rows_with_unit = sum(tally.values())
    if len(units) == 1 and rows_with_unit >= 0.5 * rows:
        return amounts.numbers, units[0], rows_with_unit

    # Levels such as 1a, 1b and 2a have few values for each "unit", and a measurement has many.
    is_measurement = np.count_nonzero(counts) >= max(10, 3 * len(units))
    if is_measurement and 1 < len(units) <= 4 and rows_with_unit >= 0.8 * rows:
        place = f"{table.source}, column {spelling.quote(name)}"
        advice = "convert them to one, or list the column in data.categorical or data.drop"
        raise InputError(
            f"{place}: the cells have the units {spelling.listed(units)}; {advice}",
            public=f"{place}: the cells have several units; {advice}",
        )
    return distinct, None, 0


class _Converted(NamedTuple):
    """A column's distinct cells as numbers, in the notation that `_convert` chose."""

    #: NaN stands for a cell that is no number in that notation.
    values: np.ndarray
    decimal_mark: str
    #: The cells, such as 1,234, that the column leaves open to be read with the other mark.
    is_ambiguous: np.ndarray


def _convert(table: Table, normalized: pa.Array, counts: np.ndarray) -> _Converted:
    """Convert cells in the notation that fits most rows. In a tie, that is the table's."""
    fits = {mark: notation.are_numbers(normalized, mark) for mark in (".", ",")}
    decimal_mark = max(fits, key=lambda mark: (counts[fits[mark]].sum(), mark == table.decimal))
    is_number = fits[decimal_mark]

    # Percentages do not mix with plain numbers. Whichever are fewer count as words.
    is_percentage = to_numpy(pc.ends_with(normalized, "%"))
    if counts[is_number & is_percentage].sum() > counts[is_number].sum() / 2:
        is_number = is_number & is_percentage
    else:
        is_number = is_number & ~is_percentage

    digits = normalized.filter(pa.array(is_number))
    digits = pc.replace_substring_regex(digits, f"[^-+0-9eE{decimal_mark}]", "")
    digits = pc.replace_substring(digits, ",", ".")
    values = np.full(len(normalized), np.nan)
    values[is_number] = to_numpy(digits.cast(pa.float64()))
    values[is_percentage] /= 100
    values[among(normalized, _INFINITIES)] = np.inf

    is_ambiguous = is_number & fits["."] & fits[","] & matches(normalized, "[.,]")
    some_cell_decides = not np.array_equal(fits["."], fits[","])
    if some_cell_decides and not table.decimal_is_guessed:
        is_ambiguous[:] = False
    return _Converted(values, decimal_mark, is_ambiguous)


def _truth_words(distinct: pa.Array, values: np.ndarray, is_word: np.ndarray) -> list[str]:
    """Return the words in lower case, if the column holds only truth values. Otherwise none."""
    if not is_word.any() or (is_word & ~among(distinct, spelling.TRUTHS)).any():
        return []
    words = [word.lower() for word in distinct.filter(pa.array(is_word)).to_pylist()]
    if words in (["f"], ["t"], ["n"], ["y"]):  # a lone F may well be a sex
        return []
    if not np.isin(values[~np.isnan(values)], (0, 1)).all():  # and a 7 is no truth value
        return []
    return words


def _kind_of_truths(words: list[str], values: np.ndarray) -> Kind:
    """Judge a column of truth values. If some are written as 0 and 1, it is one of numbers."""
    if not np.isnan(values).all():
        return Kind.NUMBER
    if all(word in spelling.BOOLEANS for word in words):
        return Kind.BOOLEAN
    return Kind.ANSWER


def _kind_by_majority(
    distinct: pa.Array, counts: np.ndarray, values: np.ndarray, is_word: np.ndarray
) -> Kind:
    """Judge a column by most of its cells. A few stray words leave it one of numbers."""
    if not is_word.any():
        return Kind.NUMBER
    is_number = ~np.isnan(values)
    filled_rows = counts[is_number | is_word].sum()
    if counts[notation.are_dates(distinct)].sum() >= _MIN_DATE_SHARE * filled_rows:
        return Kind.DATE
    words_fill_most_rows = counts[is_number].sum() < counts[is_word].sum()
    words_are_as_varied = is_number.sum() <= is_word.sum()
    if words_fill_most_rows and words_are_as_varied:
        return Kind.TEXT
    return Kind.NUMBER


class _SecondReading(NamedTuple):
    """What `_second_reading` found, for the two fields of `Numbers` that have these names."""

    doubt: Doubt | None
    coded: bool = False


def _second_reading(
    table: Table, filled: pa.Array, decimal_mark: str, any_ambiguous: bool
) -> _SecondReading:
    """Look for another ordinary way to read numbers, given the distinct cells that are filled."""
    stated_mark = table.reading.decimal
    file_has_decimal_commas = table.decimal == "," and not table.decimal_is_guessed

    ticked_lists = 0 if stated_mark == "," else notation.count_ticked_lists(filled)
    if ticked_lists and file_has_decimal_commas:
        return _SecondReading(Doubt.COMMA if ticked_lists > 2 else None)
    if ticked_lists:
        return _SecondReading(None if stated_mark else Doubt.TICKS, coded=True)

    if matches(filled, r"^0\d").any():
        if matches(filled, r"^\d+$").all():
            return _SecondReading(Doubt.ZEROS, coded=True)
        return _SecondReading(Doubt.PADDED)

    comma_is_confirmed = stated_mark == "," or file_has_decimal_commas
    if decimal_mark == "," and not comma_is_confirmed and matches(filled, ",").any():
        return _SecondReading(Doubt.COMMA)
    if decimal_mark == "." and table.decimal_is_guessed and any_ambiguous:
        return _SecondReading(Doubt.GROUPED)
    return _SecondReading(None)
