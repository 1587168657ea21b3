"""A column read as categories."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedcons.data import spelling
from fedcons.data.notation import among, mask
from fedcons.data.table import Table

#: Spellings of "missing" that can also be a region, a name or "not applicable".
WORDLIKE = ("NA", "N/A", "Nan", "Nat", "null")


def count_levels(table: Table, name: str) -> tuple[int, int]:
    """The numbers of distinct and of filled cells, without the cost of reading them as levels."""
    cells = table.cells(name)
    if cells.type == pa.float64():
        filled = cells.filter(pc.invert(pc.is_null(cells, nan_is_null=True)))
    else:
        cells = pc.utf8_trim_whitespace(cells)
        filled = cells.filter(pa.array(~among(cells, table.reading.missing_words(False))))
    return len(filled.unique()), len(filled)


def count_codes(codes: np.ndarray, count: int) -> np.ndarray:
    """The rows that have each of the first `count` codes. Those with -1 are left out."""
    return np.bincount(codes + 1, minlength=count + 1)[1 : count + 1]


@dataclass
class Levels:
    """A column read as categories. A row's code is its spelling's position, or -1 if missing."""

    spellings: list[str]
    codes: np.ndarray
    #: One of WORDLIKE that was taken for missing, but may well be a level.
    doubt: str | None = None

    @property
    def counts(self) -> np.ndarray:
        return count_codes(self.codes, len(self.spellings))

    def common(self, least: int) -> list[str]:
        """The spellings that so many rows have."""
        return sorted(v for v, n in zip(self.spellings, self.counts, strict=True) if n >= least)

    def take(self, rows: np.ndarray) -> "Levels":
        return Levels(self.spellings, self.codes[rows], self.doubt)

    def mapped(self, per_spelling: Iterable[int], missing: int) -> np.ndarray:
        return np.array([*per_spelling, missing])[self.codes]


def _doubtful(gaps: set[str], levels: list[str]) -> str | None:
    """A word is doubted if the column spells "missing" in another way too, or has its like."""
    for word in WORDLIKE:
        if any(gap.casefold() == word.casefold() for gap in gaps) and levels:
            codes = word == "NA" and all(len(v) == 2 and v.isupper() for v in levels)
            if (
                len({gap.casefold() for gap in gaps}) > 1
                or codes
                or (word[1:] in ("an", "at") and word in gaps)
            ):
                return word
    return None


def read_levels(table: Table, name: str, labels: bool = False) -> Levels:
    """A label may end in a full stop, as some exports end each line."""
    encoded, reading = table.cells(name).dictionary_encode(null_encoding="encode"), table.reading
    cells = ("" if v is None or v != v else v for v in encoded.dictionary.to_pylist())
    spellings = list(map(spelling.tidy, cells))
    if labels:
        spellings = [text.removesuffix(".") for text in spellings]
    missing = reading.missing_words(among_numbers=True)
    others = [text for text in spellings if text.casefold() not in missing]
    numeric = bool(others) and all(spelling.number_in(text) is not None for text in others)
    missing = frozenset(map(spelling.key, reading.missing_words(numeric)))
    gaps = {text for text in spellings if spelling.key(text) in missing}
    places: dict[str, int] = {}
    codes = [-1 if text in gaps else places.setdefault(text, len(places)) for text in spellings]
    doubt = None if numeric or reading.missing is not None else _doubtful(gaps, list(places))
    return Levels(list(places), np.array(codes, dtype=int)[mask(encoded.indices)], doubt)
