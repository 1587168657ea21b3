"""When two pieces of text name the same column, level or class."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import pairwise

MISSING = frozenset({"", "?", "na", "n/a", "nan", "null", "#n/a", "<na>", "\\n", "nat"})
#: These mean missing among numbers. Among words they are levels like any other.
MISSING_NUMBER = MISSING | {"none", "-", "--", "–", "—", ".", "n.a.", "missing", "#na", "-nan"}
#: What programs write for a Boolean, spreadsheets in other languages included.
BOOLEANS = dict.fromkeys(["true", "wahr", "vrai", "verdadero"], True)
BOOLEANS |= dict.fromkeys(["false", "falsch", "faux", "falso"], False)
TRUTHS = BOOLEANS | {"yes": True, "no": False, "y": True, "n": False, "t": True, "f": False}

_NUMBER = re.compile(r"[+-]?[0-9]{1,40}(\.[0-9]{1,40}|,[0-9]{1,2})?([eE][+-]?[0-9]{1,2})?")
_WHOLE = re.compile(r"([+-]?[0-9]+)(\.0+|,00?)")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b"))


def tidy(value: object) -> str:
    """A value's spelling, without stray spaces or a needless `.0`."""
    text = " ".join(unicodedata.normalize("NFC", str(value)).translate(_INVISIBLE).split())
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def number_in(spelling: str) -> Decimal | None:
    return Decimal(spelling.replace(",", ".")) if _NUMBER.fullmatch(spelling) else None


def key(spelling: str, truths: bool = False) -> str:
    """What spellings of one thing have in common."""
    if (number := number_in(spelling)) is not None:
        digits = f"{number or 0:f}"
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    folded = spelling.casefold()
    return str(TRUTHS.get(folded, folded)) if truths else folded


def are_truths(spellings: Iterable[str]) -> bool:
    return all(spelling.casefold() in TRUTHS for spelling in spellings)


def in_order(spellings: Iterable[str]) -> list[str]:
    """Numbers by value, no before yes, and anything else as scikit-learn sorts it."""
    names = sorted(spellings)
    if all(number_in(name) is not None for name in names):
        return sorted(names, key=lambda name: number_in(name) or 0)
    return sorted(names, key=lambda name: TRUTHS[name.casefold()]) if are_truths(names) else names


def quote(value: object) -> str:
    text = tidy(value)
    return f"'{text[:60]}...'" if len(text) > 60 else f"'{text}'"


def listed(values: Sequence[object], most: int = 6) -> str:
    more = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(quote, values[:most])) + more


class Matcher:
    """Finds a name by its exact spelling, or else by its key if no other name shares that."""

    def __init__(self, names: Sequence[str], truths: bool = False) -> None:
        self._truths = truths and are_truths(names)
        self._exact = {name: index for index, name in enumerate(names)}
        self._keyed: dict[str, int | None] = {}
        for index, name in enumerate(names):
            common = key(name, self._truths)
            self._keyed[common] = None if common in self._keyed else index

    def find(self, value: object) -> int | None:
        spelling = tidy(value)
        return self._exact.get(spelling, self._keyed.get(key(spelling, self._truths)))


@dataclass
class Vocabulary:
    """The spellings of one or more sites, in a form that adds up over the tree."""

    votes: dict[str, float] = field(default_factory=dict)
    #: Keys that one file spells in two ways, which therefore stay apart.
    split: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, spellings: Iterable[str], agent: int) -> "Vocabulary":
        # The most common spelling wins, and the lowest agent's in a tie.
        votes = dict.fromkeys(sorted(spellings), 1 + 1e-3 / 2**agent)
        keys = sorted(map(key, votes))
        return cls(votes, sorted({a for a, b in pairwise(keys) if a == b}))

    def __add__(self, other: "Vocabulary") -> "Vocabulary":
        both = self.votes | other.votes
        votes = {name: self.votes.get(name, 0) + other.votes.get(name, 0) for name in sorted(both)}
        return Vocabulary(votes, sorted({*self.split, *other.split}))

    def kept_apart(self, truths: bool = False) -> list[str]:
        if truths and are_truths(self.votes):
            return []
        split = set(self.split)
        return [name for name in self.votes if key(name) in split]

    def names(self, truths: bool = False) -> list[str]:
        """One spelling for each thing."""
        truths = truths and are_truths(self.votes)
        apart, best = set(self.kept_apart(truths)), {}
        for name in sorted(self.votes, key=self.votes.__getitem__):
            if name not in apart:
                best[key(name, truths)] = name
        return in_order([*best.values(), *apart])
