"""Reading a column as categories."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedcons import notes
from fedcons.data import spelling
from fedcons.data.cells.numbers import LIST_REPLACES_USUAL
from fedcons.data.notation import among, to_numpy
from fedcons.data.table import Table

#: Spellings of "missing" that can also be a region, a name or "not applicable".
WORDLIKE = ("NA", "N/A", "Nan", "Nat", "null")


@dataclass
class Levels:
    """A column as `read_levels` read it, in this site's own spellings."""

    #: The different cells that are not missing, in the order in which they first occur.
    spellings: list[str]
    #: For each row, its spelling's position, or -1 if it is missing.
    codes: np.ndarray
    #: One of WORDLIKE that was taken for missing, but may well be a level.
    doubt: str | None = None
    #: For each spelling that is a label, the code that it stands for in the file.
    file_codes: dict[str, str] = field(default_factory=dict)

    @property
    def counts(self) -> np.ndarray:
        """The number of rows that have each spelling."""
        return count_codes(self.codes, len(self.spellings))

    def common(self, least: int) -> list[str]:
        """Return the spellings that at least so many rows have, sorted."""
        counted = zip(self.spellings, self.counts, strict=True)
        return sorted(text for text, count in counted if count >= least)

    def take(self, rows: np.ndarray) -> "Levels":
        """Return the column at these rows. It keeps even the spellings that they do not have."""
        return replace(self, codes=self.codes[rows])

    def per_row(self, per_spelling: Iterable[int], missing: int) -> np.ndarray:
        """Give each row its spelling's entry in `per_spelling`, or `missing` if it has none."""
        return np.array([*per_spelling, missing])[self.codes]  # the code -1 picks the last

    def positions_in(
        self, names: list[str], missing: int = -1, named_codes: Mapping[str, str] | None = None
    ) -> np.ndarray:
        """Return each row's position among the names, or -1 if it has another spelling.

        A label finds its code among the names, and a bare code finds its name in `named_codes`.
        """
        matcher = spelling.Matcher(names, truths=True, codes=named_codes)
        as_codes = spelling.Matcher(names)
        positions = []
        for text in self.spellings:
            position = matcher.find(text)
            if position is None and text in self.file_codes:
                position = as_codes.find(self.file_codes[text])
            positions.append(-1 if position is None else position)
        return self.per_row(positions, missing)

    def rows_outside(
        self, names: list[str], named_codes: Mapping[str, str] | None = None
    ) -> np.ndarray:
        """Return, for each row, whether it is filled with something that is none of the names."""
        return self.positions_in(names, missing=0, named_codes=named_codes) < 0


def read_levels(table: Table, name: str, labels: bool = False, known: Iterable[str] = ()) -> Levels:
    """Read a column as categories, whatever it holds. A code that has a label is spelt as that.

    With `labels`, they are a target's, and a final full stop is ignored, as some exports end each
    line with one. `known` are levels for certain, even if spelt as missing cells usually are.
    """
    encoded = table.cells(name).dictionary_encode(null_encoding="encode")
    cells = [_spelling_of(value) for value in encoded.dictionary.to_pylist()]
    if labels:
        cells = [text.removesuffix(".") for text in cells]

    reading = table.reading
    codebook = table.codebooks.get(name)
    numeric = _are_numbers(cells, reading.missing_words(name, among_numbers=True))
    listed_keys = {spelling.key(word) for word in reading.listed_missing(name)}
    missing_keys = {spelling.key(word) for word in reading.missing_words(name, numeric)}
    if reading.rules > 2:
        certain = [*known, *(codebook.labels if codebook else ())]
        missing_keys -= {spelling.key(level) for level in certain} - {"", *listed_keys}
    missing_cells = {text for text in cells if spelling.key(text) in missing_keys}

    # Cells that differed may be one spelling now that they are tidy.
    spelt = {text: text for text in cells if text not in missing_cells}
    file_codes = {}
    if codebook:
        spelt = {code: codebook.name_of(code) for code in spelt}
        if labels:
            spelt = {code: text.removesuffix(".") or text for code, text in spelt.items()}
        if not codebook.is_ambiguous:
            file_codes = {text: code for code, text in spelt.items()}
    spellings = list(dict.fromkeys(spelt.values()))
    positions = {text: position for position, text in enumerate(spellings)}
    code_of_cell = np.array(
        [positions[spelt[text]] if text in spelt else -1 for text in cells], int
    )

    doubt = None
    if not numeric and not reading.replaces_usual_missing:
        usual_cells = {text for text in missing_cells if spelling.key(text) not in listed_keys}
        doubt = _doubtful_missing_word(usual_cells, spellings)
    return Levels(spellings, code_of_cell[to_numpy(encoded.indices)], doubt, file_codes)


def _spelling_of(value: str | float | None) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return spelling.tidy(value)


def _are_numbers(cells: list[str], missing: frozenset[str]) -> bool:
    """Whether there are numbers, and beside them only what means "missing" among numbers."""
    filled = [text for text in cells if text.casefold() not in missing]
    return bool(filled) and all(spelling.number_in(text) is not None for text in filled)


def _doubtful_missing_word(missing_cells: set[str], levels: list[str]) -> str | None:
    """Return a word that was taken for missing, if the column suggests that it is a level."""
    if not levels:
        return None
    folded = {text.casefold() for text in missing_cells} - spelling.ERROR_CELLS
    for word in WORDLIKE:
        if word.casefold() not in folded:
            continue
        if len(folded) > 1:  # the column spells "missing" in another way too
            return word
        if word == "NA" and all(len(level) == 2 and level.isupper() for level in levels):
            return word  # among codes such as EU and SA
        if word in ("Nan", "Nat") and word in missing_cells:
            return word  # written as a name is, and not as NaN or NaT
    return None


def warn_of_unlisted_missing(table: Table, name: str, levels: Levels) -> None:
    """Warn of a level such as NA, which would be missing but for a list in data.missing_values.

    A list that has a blank or any of the usual cells shows that its author knows what it replaces.
    """
    reading = table.reading
    usual = reading.usual_missing(among_numbers=False)
    listed = {word.casefold() for word in reading.listed_missing(name)}
    if (
        not reading.replaces_usual_missing
        or not listed
        or listed & usual
        or name in table.codebooks
    ):
        return
    for level in levels.common(1):
        if level.casefold() in usual:
            notes.own(
                f"{table.source}: {spelling.quote(level)} is read as a level of "
                f"{spelling.quote(name)}; {LIST_REPLACES_USUAL}",
                name,
            )


def count_levels(table: Table, name: str) -> tuple[int, int]:
    """Count the distinct and the filled cells, without the cost of reading them as levels."""
    cells = table.cells(name)
    if cells.type == pa.float64():
        filled = cells.filter(pc.invert(pc.is_null(cells, nan_is_null=True)))
    else:
        cells = pc.utf8_trim_whitespace(cells)
        is_missing = among(cells, table.reading.missing_words(name, among_numbers=False))
        filled = cells.filter(pa.array(~is_missing))
    return len(filled.unique()), len(filled)


def count_codes(codes: np.ndarray, count: int) -> np.ndarray:
    """Count the rows that have each of the first `count` codes. Those with -1 are left out."""
    return np.bincount(codes + 1, minlength=count + 1)[1 : count + 1]
