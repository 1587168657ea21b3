"""Screening text columns and labels for the same things under other names."""

import re
from difflib import SequenceMatcher, get_close_matches
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from fedcons.data.cells import count_codes, read_levels
from fedcons.data.schema import Schema
from fedcons.data.screening.findings import MIN_VALUES, Cause, Finding, outvoted
from fedcons.data.screening.forms import Forms, forms_of
from fedcons.data.spelling import listed, number_in, quote
from fedcons.data.table import Table
from fedcons.data.target import Target, are_positive
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

#: Such as a stage: ii, or iiib.
_ROMAN_NUMERAL = re.compile("[ivx]+[abc]?")


class _LevelCounts(NamedTuple):
    """How the levels of one column are used, at this site and at all sites together."""

    column: str
    levels: list[str]
    #: The rows that have each level.
    own: np.ndarray
    total: np.ndarray
    #: The sites that have each level, and those that have any.
    sites: np.ndarray
    site_count: int

    @property
    def rest(self) -> np.ndarray:
        """The rows at the other sites."""
        return self.total - self.own


class _Rivals(NamedTuple):
    """The positions of a level of this site, and of one that others seem to use in its place."""

    ours: int
    theirs: int


def screen_levels(network: Network, schema: Schema, codes: dict[str, np.ndarray]) -> list[Finding]:
    """Find the columns in which this site seems to have the other sites' levels under other names.

    `codes` holds each row's position among the agreed levels, by column. The names that fewer sites
    use are taken to be wrong, and in a tie those that agent 0 does not use.
    """
    if not codes:
        return []
    columns = _pool_counts(network, schema, codes)
    sides = np.zeros(len(columns))
    is_wrong = np.zeros(len(columns), dtype=bool)
    for position, counts in enumerate(columns):
        if min(counts.own.sum(), counts.rest.sum()) < MIN_VALUES:
            continue
        rivals = _separate_sets(counts) or _alike_names(counts)
        if rivals is None:
            continue
        our_sites, their_sites = counts.sites[rivals.ours], counts.sites[rivals.theirs]
        is_wrong[position] = our_sites < their_sites
        if our_sites == their_sites:
            # The levels' order puts the two camps on opposite sides, for a vote to break the tie.
            sides[position] = 1 if rivals.ours < rivals.theirs else -1
    is_wrong |= outvoted(network, sides)

    findings = []
    for counts in compress(columns, is_wrong):
        held = [counts.levels[level] for level in np.flatnonzero(counts.own)]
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
    site_counts, *totals = network.sum(
        Purpose.SCREENING,
        [own.any() for own in own_counts],
        *([own, own > 0] for own in own_counts),
    )
    return [
        _LevelCounts(name, levels[name], own, rows, sites, int(site_count))
        for name, own, (rows, sites), site_count in zip(
            levels, own_counts, totals, site_counts, strict=True
        )
    ]


def _separate_sets(counts: _LevelCounts) -> _Rivals | None:
    """Look for two camps of sites, each with its own set of levels for nearly all of its rows.

    A level such as "unknown" may be in both sets. If there are more camps than two, the levels are
    more likely wards or doctors.
    """
    # This site's camp is the sites that have its most frequent level.
    camp_size = counts.sites[counts.own.argmax()]
    other_camp_size = counts.site_count - camp_size
    is_held = counts.own > 0
    ours = np.flatnonzero(is_held & (counts.sites == camp_size))
    theirs = np.flatnonzero(~is_held & (counts.sites == other_camp_size))
    fewer, more = sorted([len(ours), len(theirs)])
    if other_camp_size == 0 or fewer < 2:
        return None
    rows_with_camps_levels = counts.own[counts.sites <= camp_size].sum()
    if rows_with_camps_levels < 0.8 * counts.own.sum():
        return None
    # Without a majority that shares its levels, only sets of about one size are suspect.
    if camp_size == other_camp_size and more > 1.5 * fewer:
        return None
    return _Rivals(int(ours[0]), int(theirs[0]))


def _alike_names(counts: _LevelCounts) -> _Rivals | None:
    """Look for a level that is frequent here and is named like one that is only elsewhere."""
    own, rest = counts.own, counts.rest
    frequent_here = np.flatnonzero(own >= own.sum() / 10)
    frequent_only_elsewhere = np.flatnonzero((rest >= rest.sum() / 10) & (own == 0))
    # They are sorted so that the sites on both sides come upon the same pair.
    for ours, theirs in sorted(product(frequent_here, frequent_only_elsewhere), key=sorted):
        if _are_alike(counts.levels[ours], counts.levels[theirs]):
            return _Rivals(int(ours), int(theirs))
    return None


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
    values = label_values[labels.codes]
    forms = forms_of(values, ordinary=values)
    (all_forms,) = network.sum(Purpose.SCREENING, forms)
    findings = []
    if forms.has_rarer_coding_among(Forms(*all_forms)):
        findings.append(Finding(target.name, Cause.CODING))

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
