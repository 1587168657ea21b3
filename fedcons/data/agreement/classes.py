"""Agreeing on a classifier's classes. With `data.positive`, no label is sent.

A *label* is what a site's target column holds, and a *class* is what the sites agree that it means.
"""

from difflib import get_close_matches
from enum import Enum

import numpy as np

from fedcons import notes
from fedcons.data.agreement.vocabulary import agree_on_spellings
from fedcons.data.cells import Levels
from fedcons.data.spelling import Matcher, in_order, key, listed, number_in, quote
from fedcons.data.table import Table, first_true
from fedcons.data.target import MAX_CLASSES, Target, are_positive
from fedcons.errors import InputError, PooledError
from fedcons.network.agreement import digest
from fedcons.network.exchange import Network
from fedcons.network.masking.blinding import first_with_same
from fedcons.network.purposes import Purpose

#: A label in more rows than this is never taken for a slip of the hand.
_MAX_STRAY_ROWS = 10


class _Coding(Enum):
    """A way in which a site's labels may be written. The value is what other sites are told."""

    NUMBERS = "numbers"
    WORDS = "words"
    SIGNS = "-1 and 1"
    BITS = "0 and 1"


def agree_on_classes(
    network: Network,
    table: Table,
    labels: Levels,
    target: Target,
    declared: list[str] | None,
    min_count: int,
) -> None:
    """Fill in `target.classes` and `target.numeric`.

    No label is sent if data.levels has `declared` the classes. Otherwise, and without
    data.positive, a site sends those that at least `min_count` of its rows have.
    """
    own = in_order(labels.spellings)
    target.numeric = _compare_codings(network, table, own, target.positive)
    if target.positive is not None:
        target.classes = ["0", "1"]
        _require_positive(network, table, own, target.positive)
    elif declared:
        target.classes = declared
    else:
        target.classes = _join_labels(network, labels, target.name, min_count)
        _warn_of_other_pairs(network, own, target.name, target.classes)


def _codings_of(labels: list[str]) -> dict[_Coding, bool]:
    values: set[object] = {number_in(label) for label in labels}  # a word gives None
    return {
        _Coding.NUMBERS: bool(labels) and None not in values,
        _Coding.WORDS: values == {None},
        _Coding.SIGNS: values == {-1, 1},
        _Coding.BITS: values == {0, 1},
    }


def _compare_codings(
    network: Network, table: Table, own: list[str], positive: list[str] | None
) -> bool | None:
    """Refuse sites that plainly code the same classes differently.

    Returns True if every site's labels are numbers, False if they are words, and otherwise None.
    """
    own_codings = _codings_of(own)
    counts, sites_with_over_two, sites_with_labels = network.sum(
        Purpose.TARGET, list(own_codings.values()), len(own) > 2, bool(own)
    )
    sites_with = dict(zip(own_codings, counts, strict=True))

    clashes = []
    positive_is_word = [number_in(label) is None for label in positive or ()]
    positive_has_both_kinds = any(positive_is_word) and not all(positive_is_word)
    if not positive_has_both_kinds:
        clashes.append((_Coding.WORDS, _Coding.NUMBERS))
    if positive is None and not sites_with_over_two:
        clashes.append((_Coding.SIGNS, _Coding.BITS))
    for pair in clashes:
        if all(sites_with[coding] for coding in pair):
            rarer, usual = sorted(pair, key=lambda coding: sites_with[coding])
            with network.together():
                if own_codings[rarer]:
                    raise _clash(table, own, rarer, usual)

    if sites_with[_Coding.WORDS] == sites_with_labels:
        return False
    if sites_with[_Coding.NUMBERS] == sites_with_labels:
        return True
    return None


def _clash(table: Table, own: list[str], ours: _Coding, theirs: _Coding) -> InputError:
    """Make the error of a site with the rarer coding. Only that site sees its labels."""
    start = f"sites spell the target differently: {table.source} has"
    end = (
        f"and other sites have {theirs.value}; make them alike, or list every spelling of the "
        "positive class in data.positive"
    )
    return InputError(f"{start} {listed(own)} {end}", public=f"{start} {ours.value} {end}")


def _require_positive(network: Network, table: Table, own: list[str], positive: list[str]) -> None:
    """Warn of the values in data.positive that no site has, and refuse if that is all of them."""
    held = [any(are_positive(own, [value])) for value in positive]
    (held_anywhere,) = network.any(Purpose.TARGET, held)
    absent = [value for value, found in zip(positive, held_anywhere, strict=True) if not found]
    fault = f"data.positive has {listed(absent)}, which no site has"
    if len(absent) == len(positive):
        with network.together():
            values = f"the target's values in {table.source} are {listed(own, most=12)}"
            raise PooledError(f"{fault}; {values}", public=fault)
    if absent:
        notes.shared(fault)


def warn_of_other_meanings(network: Network, table: Table, name: str, target: Target) -> None:
    """Warn if data.positive gives codes, and the sites' files label those differently.

    No label is sent. `name` is this site's own for the target.
    """
    codebook = table.codebooks.get(name)
    meanings = []
    if codebook:
        codes = codebook.named_by_code(target.positive or ())
        meanings = [key(codebook.labels[code]) for code in codes]
    labelling_agents = network.who(Purpose.TARGET, bool(meanings))
    if len(labelling_agents) < 2:
        return
    firsts = first_with_same(network, Purpose.FINDINGS, digest(meanings))
    first, *others = labelling_agents
    for agent in others:
        if firsts[agent] != firsts[first]:
            notes.shared(
                f"agent {agent} has other labels than agent {first} for the codes in "
                "data.positive; make sure that they mean the same, or list the labels there",
                target.name,
                agent,
            )


def _join_labels(network: Network, labels: Levels, name: str, min_count: int) -> list[str]:
    """Return the classes that all sites' labels make together."""
    (vocabulary,) = agree_on_spellings(network, Purpose.CLASSES, [labels.common(min_count)])
    classes = vocabulary.names
    with network.together():
        matcher = Matcher(classes, truths=True)
        if not all(matcher.knows(label) for label in labels.common(1)):
            raise PooledError(
                f"a label of {quote(name)} is too rare to send under site.min_count; list "
                "the classes in data.levels, or the event's in data.positive"
            )
    if vocabulary.apart:
        effect = f"so the model has {len(classes)} classes. If they are one, spell them alike"
        notes.shared(f"{vocabulary.remark('the classes')}, {effect}", name)
    if len(classes) > MAX_CLASSES:
        raise InputError(
            f"the target has {len(classes):,} classes, over the limit of {MAX_CLASSES:,}"
        )
    return classes


def _warn_of_other_pairs(network: Network, own: list[str], name: str, classes: list[str]) -> None:
    """Warn if sites each have two classes, but not the same two."""
    if len(classes) not in (3, 4):
        return
    (some_site_has_over_two,) = network.any(Purpose.TARGET, len(own) > 2)
    if some_site_has_over_two:
        return

    in_own_pair = np.zeros(len(classes), dtype=bool)
    if len(own) == 2:
        matcher = Matcher(classes, truths=True)
        positions = [matcher.find(label) for label in own]
        in_own_pair[[position for position in positions if position is not None]] = True
    (pairs_with_class,) = network.sum(Purpose.TARGET, in_own_pair)

    several_sites_have_pairs = pairs_with_class.sum() > 2
    unshared_classes = np.count_nonzero(pairs_with_class[in_own_pair] == 1)
    # One odd class is blamed on a site only if the others have a pair in common, or are just one.
    is_outvoted = np.count_nonzero(pairs_with_class >= 2) == 2 or network.size == 2
    is_odd = several_sites_have_pairs and (
        unshared_classes == 2 or (unshared_classes == 1 and is_outvoted)
    )
    odd_agents = network.who(Purpose.TARGET, is_odd)
    if odd_agents:
        agent = odd_agents[-1]
        notes.shared(
            f"agent {agent} has other labels for {quote(name)} than the rest, which makes "
            f"the classes {listed(classes)}. If they are two, spell them alike",
            name,
            agent,
        )


def warn_of_stray_labels(
    table: Table, labels: Levels, target: Target, class_rows: np.ndarray
) -> None:
    """Warn of a rare label that is like a usual one, or that alone makes a third class.

    `class_rows` counts each class's rows at all sites. Nothing is sent.
    """
    classes = target.classes or []
    matcher = Matcher(target.positive or classes, truths=True)
    for code, (label, count) in enumerate(zip(labels.spellings, labels.counts, strict=True)):
        if count > _MAX_STRAY_ROWS:
            continue
        position = matcher.find(label)
        if target.positive is not None:
            if position is not None or not _is_rare(count, len(table)):
                continue
            usual = target.positive
            effect = "counts as negative"
        else:
            if position is None or len(classes) <= 2:
                continue
            if not _is_rare(class_rows[position], int(class_rows.sum())):
                continue
            far_larger = np.flatnonzero(class_rows >= 10 * class_rows[position])
            usual = [classes[other] for other in far_larger]
            effect = f"is a class of its own, so the model has {len(classes)}"

        meant = _closest_word(label, usual)
        if meant is not None:
            slip = f"a slip for {quote(meant)}"
        elif len(classes) == 3 and len(usual) == 2:
            slip = "a slip"
        else:
            continue
        place = table.place_of(first_true(labels.codes == code))
        fault = f"the label {quote(label)} is in {count} row(s) and {effect}"
        notes.own(f"{place}: {fault}; if it is {slip}, correct it", target.name)


def _is_rare(count: float, rows: int) -> bool:
    """Whether a count is at most 1% of the rows. Two are always rare, and over ten never."""
    return count <= min(_MAX_STRAY_ROWS, max(2, rows // 100))


def _closest_word(label: str, usual: list[str]) -> str | None:
    """Return the usual label that this one may be a misspelling of. A number is none."""
    if number_in(label) is not None:
        return None
    close = get_close_matches(label, usual, n=1, cutoff=0.75)
    return close[0] if close else None
