"""Screening text columns and labels for the same things under other names."""

import re
from difflib import SequenceMatcher, get_close_matches
from itertools import product
from typing import NamedTuple

import numpy as np

from fedcons.data.agreement.findings import MIN_VALUES, Cause, Finding
from fedcons.data.agreement.screen_numbers import screen_codings
from fedcons.data.cells import count_codes, read_levels
from fedcons.data.schema import Schema
from fedcons.data.spelling import listed, number_in, quote
from fedcons.data.table import Table
from fedcons.data.target import Target, are_positive
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

#: Such as a stage: ii, or iiib.
_ROMAN_NUMERAL = re.compile("[ivx]+[abc]?")


class _LevelCounts(NamedTuple):
    """The rows that have each level of one column, at this site and at all sites together."""

    column: str
    levels: list[str]
    own: np.ndarray
    total: np.ndarray

    @property
    def rest(self) -> np.ndarray:
        """The rows at the other sites."""
        return self.total - self.own

    @property
    def shares_no_level(self) -> bool:
        """Whether this site has levels, and no other site has any of them."""
        return bool(self.own.any() and not self.rest[self.own > 0].any())


def screen_levels(network: Network, schema: Schema, codes: dict[str, np.ndarray]) -> list[Finding]:
    """Find the columns in which this site seems to have the other sites' levels under other names.

    `codes` holds each row's position among the agreed levels, by column.
    """
    columns = _pool_counts(network, schema, codes)
    (sites_sharing_none,) = network.sum(
        Purpose.SCREENING, [counts.shares_no_level for counts in columns]
    )
    findings = []
    for counts, lone_sites in zip(columns, sites_sharing_none, strict=True):
        if min(counts.own.sum(), counts.rest.sum()) < MIN_VALUES:
            continue
        held = [counts.levels[level] for level in np.flatnonzero(counts.own)]
        # If most sites have levels of their own, those are wards or doctors.
        stands_alone = counts.shares_no_level and len(held) > 1 and lone_sites < network.size / 2
        if stands_alone or _has_renamed_level(counts, wins_ties=network.rank == 0):
            detail = f"the levels of {quote(counts.column)} are {listed(held)}"
            findings.append(Finding(counts.column, Cause.LEVELS, detail))
    return findings


def _pool_counts(
    network: Network, schema: Schema, codes: dict[str, np.ndarray]
) -> list[_LevelCounts]:
    levels = {}
    for column in schema.columns:
        if column.levels:
            levels[column.name] = [level for level in column.levels if level is not None]
    own_counts = [count_codes(codes[name], len(levels[name])) for name in levels]
    # The last 0 gives the sum something to add when there is no text column.
    *totals, _ = network.sum(Purpose.SCREENING, *own_counts, 0)
    return [
        _LevelCounts(name, levels[name], own, total)
        for name, own, total in zip(levels, own_counts, totals, strict=True)
    ]


def _has_renamed_level(counts: _LevelCounts, wins_ties: bool) -> bool:
    """Whether a level that is frequent here is named like one that is frequent only elsewhere.

    The site is at fault only if its spelling is the less used of the two.
    """
    own, rest = counts.own, counts.rest
    frequent_here = np.flatnonzero(own >= own.sum() / 10)
    frequent_only_elsewhere = np.flatnonzero((rest >= rest.sum() / 10) & (own == 0))
    for ours, theirs in product(frequent_here, frequent_only_elsewhere):
        if not _are_alike(counts.levels[ours], counts.levels[theirs]):
            continue
        if counts.total[ours] < counts.total[theirs]:
            return True
        if counts.total[ours] == counts.total[theirs] and not wins_ties:
            return True
    return False


def _are_alike(one: str, other: str) -> bool:
    """Whether two names may mean the same.

    F and Female are alike, and so are non-smoker and nonsmoker. I and III are not, and nor are
    ward 1 and ward 2.
    """
    short, long = sorted([_letters_and_digits(one), _letters_and_digits(other)], key=len)
    if not short or re.search(r"\d", short + long) or _ROMAN_NUMERAL.fullmatch(long):
        return False
    # One more letter often makes another thing, as the blood groups A and AB are.
    is_abbreviation = long.startswith(short) and len(long) - len(short) != 1
    return is_abbreviation or SequenceMatcher(None, short, long).ratio() > 0.9


def _letters_and_digits(name: str) -> str:
    return re.sub(r"\W|_", "", name.casefold())


def screen_labels(network: Network, table: Table, target: Target, name: str) -> list[Finding]:
    """Check this site's labels against data.positive, under which any other is silently negative.

    `name` is this site's own for the target.
    """
    labels = read_levels(table, name, labels=True)
    positive = target.positive or []
    numbers = [number_in(label) for label in labels.spellings]
    # A word stands as -1, which belongs to neither of the codings that are compared.
    label_values = np.array([-1 if number is None else float(number) for number in numbers])
    findings = screen_codings(network, {target.name: label_values[labels.codes]})

    label_count = len(labels.spellings)
    has_positive = any(are_positive(labels.spellings, positive))
    # If a site has the positive label among three or more, another may well have just two others.
    (has_many_classes,) = network.any(Purpose.SCREENING, has_positive and label_count > 2)
    if has_positive or label_count < 2:
        return findings
    words = [label for label in labels.spellings if number_in(label) is None]
    has_near_miss = any(_is_near_miss(word, wanted) for word, wanted in product(words, positive))
    if has_near_miss or (label_count == 2 and not has_many_classes):
        detail = f"the labels of {quote(target.name)} are {listed(labels.spellings)}"
        findings.append(Finding(target.name, Cause.POSITIVE, detail))
    return findings


def _is_near_miss(label: str, wanted: str) -> bool:
    if _are_alike(label, wanted):
        return True
    return bool(get_close_matches(label.casefold(), [wanted.casefold()], n=1, cutoff=0.85))
