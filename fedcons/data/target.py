"""The target column: what it may hold, and each row's value or class."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fedcons.data.cells import LARGEST, Levels, read_levels, require_numbers
from fedcons.data.roles import TargetRule
from fedcons.data.spelling import Matcher, number_in, quote
from fedcons.data.table import Table, first_true
from fedcons.errors import InputError

MAX_CLASSES = 1000
_UNKNOWN_CLASS = -1


@dataclass
class Target:
    """What a model predicts, as the sites agreed on it. `prepare` makes it.

    model.json and pickled models hold it, so it keeps its module, name and fields.
    """

    name: str
    #: None for a regression. With `positive` or `response` they are "0" and "1".
    classes: list[str] | None = None
    #: The labels that make the class "1", if data.positive lists them.
    positive: list[str] | None = None
    #: Whether the labels in training were numbers; None if they were of both kinds.
    numeric: bool | None = None
    #: A formula's left side, if it transforms the column.
    response: str | None = None
    #: The class that each code stands for, if the training files had value labels.
    codes: dict[str, str] | None = None

    @property
    def event(self) -> list[str] | None:
        """The labels of the class whose odds are modelled, or None unless there are two classes."""
        if self.positive:
            return self.positive
        if self.classes and len(self.classes) == 2:
            return [self.classes[1]]
        return None

    def encode(self, table: Table, name: str, rule: TargetRule) -> np.ndarray:
        """Return each row's value, or the position of its class, with -1 for an unknown class.

        `name` is the table's own name for the target.
        """
        if self.classes is None:
            return self._encode_numbers(table, name, rule)
        if self.response:
            y = self._transformed(table, name, self.response)
            is_neither = (y != 0) & (y != 1)
            if is_neither.any():
                fault = (
                    f"makes {self.response} neither 0 nor 1; a classifier needs a condition there"
                )
                raise table.refuse(name, first_true(is_neither), fault)
            return y.astype(int)
        labels = read_levels(table, name, labels=True)
        if self.positive is None:
            return labels.positions_in(self.classes, _UNKNOWN_CLASS, self.codes)
        return self._encode_events(labels, self.positive)

    def _encode_numbers(self, table: Table, name: str, rule: TargetRule) -> np.ndarray:
        if self.response:
            y = self._transformed(table, name, self.response)
        else:
            y = require_numbers(table, name, "a regression needs a numeric target")
        refused = rule.refuses(y)
        if refused.any():
            raise table.refuse(name, first_true(refused), rule.refusal)
        return y

    def _transformed(self, table: Table, name: str, response: str) -> np.ndarray:
        # Only a run with a formula pays for loading formulaic and pandas.
        from fedcons.data.formula.response import transform_target

        y = transform_target(response, table, name)
        undefined = np.isnan(y) | (np.abs(y) > LARGEST)
        if undefined.any():
            raise table.refuse(name, first_true(undefined), f"has no {response}")
        return y

    def _encode_events(self, labels: Levels, positive: list[str]) -> np.ndarray:
        """Give 1 to a positive label and 0 to any other, unless it is of the wrong kind.

        A word where training had only numbers, or the reverse, is not taken to be negative.
        """
        codes = []
        positives = are_positive(labels.spellings, positive)
        for label, is_positive in zip(labels.spellings, positives, strict=True):
            is_number = number_in(label) is not None
            if self.numeric is None or self.numeric == is_number:
                codes.append(int(is_positive))
            else:
                codes.append(_UNKNOWN_CLASS)
        return labels.per_row(codes, missing=_UNKNOWN_CLASS)


def spell_as_positive(table: Table, name: str, positive: list[str] | None) -> None:
    """Make a labelled target's classes match data.positive, whether that has labels or codes."""
    if positive and name in table.codebooks:
        table.codebooks = table.codebooks | {name: table.codebooks[name].spelt_as_in(positive)}


def are_positive(labels: Iterable[str], positive: list[str]) -> list[bool]:
    """Return, for each label, whether it is a spelling of any value in data.positive."""
    # Each value has a matcher of its own, since two of them may spell the same thing.
    matchers = [Matcher([value], truths=True) for value in positive]
    return [any(matcher.knows(label) for matcher in matchers) for label in labels]


def check_labels(table: Table, name: str, labels: Levels, declared: bool) -> None:
    """Refuse a column that is no list of classes, before any of its values is sent.

    If the recipe has `declared` that it holds classes, only their number is checked.
    """
    distinct = len(labels.spellings)
    subject = f"{table.source}: the target {quote(name)}"
    if not declared:
        if name not in table.codebooks:
            _refuse_stray_words(table, name, labels)
        if _looks_continuous(labels, len(table)):
            raise InputError(
                f"{subject} is continuous, with {distinct:,} different values, but a classifier "
                "needs classes; use model.kind=linear, or list it in data.categorical"
            )
    if distinct > MAX_CLASSES:
        raise InputError(f"{subject} has {distinct:,} classes, over the limit of {MAX_CLASSES:,}")
    if not declared and distinct >= 10 and distinct >= 0.9 * len(table):
        raise InputError(
            f"{subject} is nearly unique, like a name or a record number; check data.target"
        )


def _refuse_stray_words(table: Table, name: str, labels: Levels) -> None:
    """Refuse words in up to a tenth of the rows, if the other labels are numbers."""
    is_word = np.array([number_in(label) is None for label in labels.spellings], dtype=bool)
    rows_with_words = labels.counts[is_word].sum()
    if 0 < rows_with_words <= 0.1 * len(table) and not is_word.all():
        raise table.refuse(
            name,
            first_true(is_word[labels.codes]),
            "is not a number, unlike the other labels; correct it, or list the column in "
            "data.categorical",
        )


def _looks_continuous(labels: Levels, rows: int) -> bool:
    """Whether the labels are numbers that have fractions, or are too many to be classes."""
    numbers = [number_in(label) for label in labels.spellings]
    if any(number is None for number in numbers):
        return False
    distinct = len(numbers)
    has_fractions = any(number is not None and number != int(number) for number in numbers)
    if has_fractions and distinct > 2:
        return True
    return distinct > 200 or (distinct > 20 and distinct > rows / 4)
