"""What a column's value labels say of it, and the warnings for labels that may mislead."""

from collections import Counter
from dataclasses import replace
from enum import Enum

from fedcons import notes
from fedcons.data.cells.levels import read_levels
from fedcons.data.spelling import key, listed, number_in, quote
from fedcons.data.table import Table


class Labelling(Enum):
    """Which of the codes that a site's column holds have labels, and what those spell."""

    PARTIAL = "only some codes have labels"
    WORDS = "every code has a label, and some label is a word"
    NUMBERS = "every code has a label that spells a number or a truth value"


def codes_in_use(table: Table, name: str) -> list[str]:
    """Return the different cells that are not missing, without their labels."""
    codebook = table.codebooks[name]
    unnamed = replace(table, codebooks={name: replace(codebook, names={})})
    return read_levels(unnamed, name).spellings


def labelling_of(table: Table, name: str) -> Labelling | None:
    """Judge a column's labels. It has none that matter if it has no codebook, or no cells."""
    codebook = table.codebooks.get(name)
    codes = codes_in_use(table, name) if codebook else []
    if not codebook or not codes:
        return None
    if not all(code in codebook.labels for code in codes):
        return Labelling.PARTIAL
    return Labelling.NUMBERS if all(map(codebook.spells_number, codes)) else Labelling.WORDS


def _labels_in_use(table: Table, name: str) -> dict[str, str]:
    codebook = table.codebooks.get(name)
    if codebook is None:
        return {}
    used = set(codes_in_use(table, name))
    return {code: label for code, label in codebook.labels.items() if code in used}


def _shown(labels: dict[str, str]) -> str:
    return listed([f"{code}={label}" for code, label in labels.items()])


def warn_of_unused_labels(table: Table, name: str, labels_are_numbers: bool) -> None:
    """Say how a column of numbers is read, if some of them have labels at this site."""
    labels = _labels_in_use(table, name)
    if not labels:
        return
    subject = f"{table.source}: {quote(name)} has the labels {_shown(labels)}"
    if labels_are_numbers:
        reading = "which are read as numbers, since another site has numbers"
        advice = "for its codes, list it in data.numeric"
    else:
        reading = "but keeps its codes as numbers, since some value at some site has no label"
        advice = (
            "for levels, list it in data.categorical, and give any code that means missing in "
            "data.missing_values, as in {bmi: [999]}"
        )
    notes.own(f"{subject}, {reading}; {advice}", name)


def warn_of_odd_labels(table: Table, name: str, is_declared: bool) -> None:
    """Warn of levels whose labels repeat, look like missing cells, or spell numbers.

    The last is no surprise if the recipe has declared the column to be levels.
    """
    labels = _labels_in_use(table, name)
    subject = f"{table.source}: in {quote(name)}"
    uses = Counter(map(key, labels.values()))
    repeated = {code: label for code, label in labels.items() if uses[key(label)] > 1}
    if repeated:
        notes.own(f"{subject}, {_shown(repeated)} share labels, and stay separate levels", name)

    usual = table.reading.usual_missing(among_numbers=False) | {"missing"}
    like_missing = {code: label for code, label in labels.items() if label.casefold() in usual}
    if like_missing:
        advice = "give any code that means missing in data.missing_values, as in {bmi: [999]}"
        notes.own(f"{subject}, {_shown(like_missing)} is a level like any other; {advice}", name)

    if labels and not is_declared and all(number_in(text) is not None for text in labels.values()):
        advice = (
            "write I(column) in a formula for the labels' numbers, or list it in data.numeric for "
            "the codes"
        )
        notes.own(f"{subject}, the labels {_shown(labels)} are levels; {advice}", name)
