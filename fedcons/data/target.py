"""The target column: what it may hold, and each row's value or class."""

from dataclasses import dataclass

import numpy as np

from fedcons.data.cells import Levels, read_levels, require_numbers
from fedcons.data.spelling import Matcher, listed, number_in, quote
from fedcons.data.table import Table
from fedcons.errors import InputError

MAX_CLASSES = 1000


@dataclass
class Target:
    name: str
    #: None for a regression. With `positive` they are "0" and "1".
    classes: list[str] | None = None
    positive: list[str] | None = None
    #: Whether the labels in training were numbers; None if they were of both kinds.
    numeric: bool | None = None

    def encode(self, table: Table, name: str) -> np.ndarray:
        """Values, or class positions with -1 for a class that is not known."""
        if self.classes is None:
            return require_numbers(table, name, "a regression needs a numeric target")
        labels = read_levels(table, name, labels=True)
        if self.positive is None:
            found = map(Matcher(self.classes, truths=True).find, labels.spellings)
            return labels.mapped((-1 if at is None else at for at in found), -1)
        matchers = [Matcher([value], truths=True) for value in self.positive]
        codes = (
            any(matcher.find(label) == 0 for matcher in matchers)
            if self.numeric in (None, number_in(label) is not None)
            else -1
            for label in labels.spellings
        )
        return labels.mapped(codes, -1)


def check_counts(table: Table, name: str, values: np.ndarray) -> None:
    if (values < 0).any():
        fault = "is negative, which a Poisson target cannot be; use model.kind=linear"
        raise table.refuse(name, int((values < 0).argmax()), fault)


def check_labels(table: Table, name: str, labels: Levels, declared: bool) -> None:
    """Refuse a column that is no list of classes, before any of its values is sent."""
    numbers = [number_in(label) for label in labels.spellings]
    is_number = np.array([number is not None for number in numbers])
    distinct, where = len(numbers), f"{table.source}: the target {quote(name)}"
    if not declared and 0 < labels.counts[~is_number].sum() <= 0.1 * len(table) and is_number.any():
        row = int((~is_number)[labels.codes].argmax())
        fault = "is not a number, unlike the other labels; correct it, or list the column in "
        raise table.refuse(name, row, fault + "data.categorical")
    fractions = any(number is not None and number != int(number) for number in numbers)
    many = distinct > 20 and distinct > len(table) / 4
    if (
        not declared
        and is_number.all()
        and ((fractions and distinct > 2) or many or distinct > 200)
    ):
        raise InputError(
            f"{where} is continuous, with {distinct:,} different values, but a classifier needs "
            "classes; use model.kind=linear, or list it in data.categorical"
        )
    if distinct > MAX_CLASSES:
        raise InputError(f"{where} has {distinct:,} classes, over the limit of {MAX_CLASSES:,}")
    if not declared and distinct >= 10 and distinct >= 0.9 * len(table):
        raise InputError(
            f"{where} is nearly unique, like a name or a record number; check data.target"
        )


def compare_spellings(sites: list[list[str]], positive: list[str] | None) -> bool | None:
    """Refuse sites that plainly code the same classes differently. Returns `Target.numeric`."""

    def clash(a: int, b: int) -> InputError:
        return InputError(
            f"sites spell the target differently: agent {a} has {listed(sites[a])} and agent {b} "
            f"has {listed(sites[b])}; make them alike, or list every spelling of the positive "
            "class in data.positive"
        )

    def kinds(labels: list[str]) -> set[bool]:
        return {number_in(label) is not None for label in labels}

    each = [kinds(labels) for labels in sites]
    if {True} in each and {False} in each and len(kinds(positive or [])) < 2:
        raise clash(*sorted([each.index({True}), each.index({False})]))
    values: list[set[object]] = [{number_in(label) for label in labels} for labels in sites]
    if positive is None and {-1, 1} in values and {0, 1} in values and max(map(len, values)) == 2:
        raise clash(*sorted([values.index({-1, 1}), values.index({0, 1})]))
    everywhere = set().union(*each)
    return everywhere.pop() if len(everywhere) == 1 else None
