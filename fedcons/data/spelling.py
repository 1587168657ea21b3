"""When two pieces of text name the same column, level or class, and how messages quote them."""

import re
import string
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal

#: The cells that mean "missing" in any column, in lower case.
MISSING = frozenset({"", "?", ".", "na", "n/a", "nan", "null", "#n/a", "<na>", "\\n", "nat"})
#: These mean missing among numbers. Among words they are levels like any other.
_MISSING_AMONG_NUMBERS = {"none", "-", "--", "–", "—", "n.a.", "missing", "#na", "-nan"}
_STATA_AND_SAS_MISSING = {f".{letter}" for letter in string.ascii_lowercase + "_"}
#: The cells that mean "missing" in a column of numbers, in lower case.
MISSING_NUMBER = MISSING | _MISSING_AMONG_NUMBERS | _STATA_AND_SAS_MISSING
#: What a spreadsheet shows in a cell that has no value. SPSS exports a missing value as #NULL!.
_ERRORS_BY_LANGUAGE = {
    "English": "#NULL! #DIV/0! #VALUE! #REF! #NAME? #NUM! #SPILL! #CALC! #FIELD! #ERROR!",
    "German": "#NV #WERT! #BEZUG! #ZAHL!",
    "French": "#NUL! #VALEUR! #NOM? #NOMBRE!",
    "Spanish": "#N/D #¡NULO! #¡DIV/0! #¡VALOR! #¡REF! #¿NOMBRE? #¡NUM!",
    "Portuguese": "#NULO! #VALOR! #NOME? #NÚM!",
    "Italian": "#VALORE! #RIF!",
    "Dutch": "#N/B #LEEG! #DEEL/0! #WAARDE! #VERW! #NAAM? #GETAL!",
}
_LIBREOFFICE_ERRORS = {f"err:{number}" for number in range(501, 541)}
#: All those error cells, in lower case. They mean "missing" in any column.
ERROR_CELLS = frozenset(" ".join(_ERRORS_BY_LANGUAGE.values()).lower().split()).union(
    _LIBREOFFICE_ERRORS
)

#: What programs write for a Boolean, spreadsheets in other languages included.
BOOLEANS = {
    **dict.fromkeys(["true", "wahr", "vrai", "verdadero"], True),
    **dict.fromkeys(["false", "falsch", "faux", "falso"], False),
}
#: Every word that stands for a truth value: the Booleans, and the answers that people type.
TRUTHS = BOOLEANS | {"yes": True, "no": False, "y": True, "n": False, "t": True, "f": False}

_NUMBER = re.compile(r"[+-]?[0-9]{1,40}(\.[0-9]{1,40}|,[0-9]{1,2})?([eE][+-]?[0-9]{1,2})?")
_WHOLE_WITH_ZEROS = re.compile(r"(?P<whole>[+-]?[0-9]+)(\.0+|,00?)")
#: A table for `str.translate` that deletes byte order marks and zero-width spaces.
_DELETE_INVISIBLE = str.maketrans("", "", "\ufeff\u200b")
_LONGEST_QUOTE = 60


def tidy(value: object) -> str:
    """Return a value's spelling, without stray spaces or a needless `.0`."""
    text = unicodedata.normalize("NFC", str(value)).translate(_DELETE_INVISIBLE)
    text = " ".join(text.split())
    match = _WHOLE_WITH_ZEROS.fullmatch(text)
    return match["whole"] if match else text


def number_in(spelling: str) -> Decimal | None:
    """Return the exact number that a name spells, with either decimal mark, or None for a word."""
    if not _NUMBER.fullmatch(spelling):
        return None
    return Decimal(spelling.replace(",", "."))


def key(spelling: str, truths: bool = False) -> str:
    """Return what all spellings of one thing have in common.

    Numbers are compared by value, and words without case. With `truths`, words for the same truth
    value, such as "yes" and "TRUE", are one thing too.
    """
    number = number_in(spelling)
    if number is not None:
        return _shortest_digits(number)
    folded = spelling.casefold()
    if truths and folded in TRUTHS:
        return str(TRUTHS[folded])
    return folded


def _shortest_digits(number: Decimal) -> str:
    if number == 0:  # of either sign
        return "0"
    digits = f"{number:f}"
    if "." in digits:
        return digits.rstrip("0").rstrip(".")
    return digits


def are_truths(spellings: Iterable[str]) -> bool:
    return all(spelling.casefold() in TRUTHS for spelling in spellings)


def in_order(spellings: Iterable[str]) -> list[str]:
    """Sort numbers by value, no before yes, and anything else as scikit-learn sorts it."""
    names = sorted(spellings)
    if all(number_in(name) is not None for name in names):
        return sorted(names, key=lambda name: number_in(name) or 0)
    if are_truths(names):
        return sorted(names, key=lambda name: TRUTHS[name.casefold()])
    return names


def quote(value: object) -> str:
    """Put a value in quotes for a message, and cut it short if it is long."""
    text = tidy(value)
    if len(text) > _LONGEST_QUOTE:
        return f"'{text[:_LONGEST_QUOTE]}...'"
    return f"'{text}'"


def listed(values: Sequence[object], most: int = 6) -> str:
    """Quote the first `most` values for a message, and count the rest."""
    shown = ", ".join(quote(value) for value in values[:most])
    if len(values) > most:
        return f"{shown} and {len(values) - most:,} more"
    return shown


class Matcher:
    """Looks up a name in a list of columns, levels or classes, however it is spelt.

    The exact spelling wins. Otherwise a name is found by its `key`, unless another name in the
    list shares that. With `truths`, and if all the names are truth values, "yes" finds "true".
    `codes` gives the name that each code stands for, so that a code finds it too.
    """

    def __init__(
        self, names: Sequence[str], truths: bool = False, codes: Mapping[str, str] | None = None
    ) -> None:
        self._truths = truths and are_truths(names)
        self._by_spelling = {name: position for position, name in enumerate(names)}
        #: A key that several names share leads to None.
        self._by_key: dict[str, int | None] = {}
        for position, name in enumerate(names):
            name_key = key(name, self._truths)
            self._by_key[name_key] = None if name_key in self._by_key else position
        for code, name in (codes or {}).items():
            self._by_key.setdefault(key(code), self._by_spelling.get(name))

    def find(self, value: object) -> int | None:
        """Return the position of the name that `value` spells, or None if there is no one such."""
        spelling = tidy(value)
        if spelling in self._by_spelling:
            return self._by_spelling[spelling]
        return self._by_key.get(key(spelling, self._truths))

    def knows(self, value: object) -> bool:
        return self.find(value) is not None
