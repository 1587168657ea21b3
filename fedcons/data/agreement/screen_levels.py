"""Screening levels and labels."""

import re
from collections.abc import Iterator
from difflib import SequenceMatcher, get_close_matches

import numpy as np

from fedcons.data.agreement.findings import FEW, Cause, Finding
from fedcons.data.agreement.screen_numbers import screen_codings
from fedcons.data.cells import count_codes, read_levels
from fedcons.data.schema import Schema
from fedcons.data.spelling import Matcher, listed, number_in, quote
from fedcons.data.table import Table
from fedcons.data.target import Target
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose


def _alike(one: str, other: str) -> bool:
    """F and Female, or non-smoker and nonsmoker. Not I and III, or ward 1 and ward 2."""
    short, long = sorted((re.sub(r"\W|_", "", name.casefold()) for name in (one, other)), key=len)
    if not short or re.search(r"\d", short + long) or re.fullmatch("[ivx]+[abc]?", long):
        return False
    abbreviated = long.startswith(short) and len(long) - len(short) != 1
    return abbreviated or SequenceMatcher(None, short, long).ratio() > 0.9


def screen_levels(
    network: Network, schema: Schema, codes: dict[str, np.ndarray]
) -> Iterator[Finding]:
    columns = {}
    for column in schema.columns:
        if column.levels:
            names = [level for level in column.levels if level is not None]
            columns[column.name] = names, count_codes(codes[column.name], len(names))
    owns = [own for _, own in columns.values()]
    totals = network.sum(Purpose.SCREENING, *owns, 0)[:-1]
    alone = [
        own.any() and not (own * (total - own)).any()
        for own, total in zip(owns, totals, strict=True)
    ]
    (loners,) = network.sum(Purpose.SCREENING, np.array(alone))
    for at, (name, (names, own)) in enumerate(columns.items()):
        total, rest = totals[at], totals[at] - own
        if min(own.sum(), rest.sum()) < FEW:
            continue
        mine, lacking = own >= own.sum() / 10, (rest >= rest.sum() / 10) & (own == 0)
        renamed = any(
            _alike(names[i], names[j]) and (total[i], network.rank == 0) <= (total[j], False)
            for i in np.flatnonzero(mine)
            for j in np.flatnonzero(lacking)
        )
        # If most sites have levels of their own, those are wards or doctors.
        if renamed or (alone[at] and np.count_nonzero(own) > 1 and 2 * loners[at] < network.size):
            held = listed([names[i] for i in np.flatnonzero(own)])
            yield Finding(name, Cause.LEVELS, f"the levels of {quote(name)} are {held}")


def screen_labels(network: Network, table: Table, target: Target, name: str) -> Iterator[Finding]:
    """With data.positive, every other label is silently negative."""
    labels, positive = read_levels(table, name, labels=True), target.positive or []
    numbers = [number_in(label) for label in labels.spellings]
    values = np.array([-1 if n is None else float(n) for n in numbers])[labels.codes]
    yield from screen_codings(network, {target.name: values})
    matchers = [Matcher([wanted], truths=True) for wanted in positive]
    has = any(matcher.find(label) == 0 for label in labels.spellings for matcher in matchers)
    (many,) = network.any(Purpose.SCREENING, len(numbers) > 2 and has)
    close = any(
        _alike(label, wanted) or get_close_matches(label.casefold(), [wanted.casefold()], 1, 0.85)
        for label in labels.spellings
        for wanted in positive
        if number_in(label) is None
    )
    if not has and len(numbers) > 1 and (close or (len(numbers) == 2 and not many)):
        detail = f"the labels of {quote(target.name)} are {listed(labels.spellings)}"
        yield Finding(target.name, Cause.POSITIVE, detail)
