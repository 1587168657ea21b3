"""One spelling for each name that the sites use, with no trace of which site uses what."""

import operator
import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from fedcons.data.spelling import are_truths, in_order, key, listed
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

#: The weight of agent 0's vote where it breaks ties. Every other vote weighs 1.
CASTING_VOTE = 1.5
_ZERO_PADDED = re.compile(r"0\d+")

_NameOrNames = TypeVar("_NameOrNames", str, list[str])


@dataclass
class Vocabulary:
    """The names that the sites settled on for one list: the columns, the classes or some levels."""

    #: One spelling of each thing that any site has, in order.
    names: list[str]
    #: Spellings that would be one name, if no file had both.
    apart: list[str]

    def remark(self, what: str) -> str:
        """Word the warning about `apart`. `what` is its subject, such as "the columns"."""
        return f"{what} {listed(self.apart)} stay apart, since one file has both spellings"


@dataclass
class _Groups:
    """All sites' spellings for one list, before one is chosen for each thing."""

    #: For each thing, the ways in which it is spelt.
    alternatives: list[list[str]]
    apart: list[str]


def from_agent_zero(network: Network, why: Purpose, value: _NameOrNames) -> _NameOrNames:
    """Return agent 0's name, or list of names, at every agent. No other agent's is sent."""
    empty = value[:0]
    return network.merge(why, value if network.rank == 0 else empty, operator.add)


def agree_on_spellings(
    network: Network, why: Purpose, own: Sequence[Collection[str]], truths: bool = True
) -> list[Vocabulary]:
    """Return a vocabulary for each of this site's lists of names, joined with the other sites'.

    Only a name that has several spellings is voted on. With `truths`, "yes" and "true" are
    spellings of one name.
    """
    # If one file has two spellings with the same key, then there they must mean two things.
    own_split_keys = [_repeated(key(name) for name in names) for names in own]
    joined = network.union(why, [*own, *own_split_keys])
    all_spellings = joined[: len(own)]
    all_split_keys = joined[len(own) :]
    grouped = [
        _group(spellings, split_keys, truths)
        for spellings, split_keys in zip(all_spellings, all_split_keys, strict=True)
    ]

    vocabularies = []
    for groups, votes in zip(grouped, _vote(network, why, own, grouped), strict=True):
        winners = [_winner(spellings, votes) for spellings in groups.alternatives]
        vocabularies.append(Vocabulary(in_order(winners), groups.apart))
    return vocabularies


def _repeated(keys: Iterable[str]) -> set[str]:
    return {name_key for name_key, count in Counter(keys).items() if count > 1}


def _group(spellings: list[str], split_keys: list[str], truths: bool) -> _Groups:
    """Put spellings together by their keys, but for those that are known to be different things."""
    truths = truths and are_truths(spellings)
    by_key: dict[str, list[str]] = {}
    for name in spellings:
        by_key.setdefault(key(name, truths), []).append(name)
    if truths:
        return _Groups(list(by_key.values()), apart=[])

    # 042 and 0042 are two codes even if no file has both, and that needs no warning.
    padded_keys = _repeated(key(name) for name in spellings if _ZERO_PADDED.fullmatch(name))
    separate = []
    for name_key in sorted(padded_keys.union(split_keys)):
        separate += by_key.pop(name_key)
    return _Groups(
        alternatives=[*by_key.values(), *([name] for name in separate)],
        apart=sorted(name for name in separate if key(name) not in padded_keys),
    )


def _vote(
    network: Network, why: Purpose, own: Sequence[Collection[str]], grouped: list[_Groups]
) -> list[dict[str, float]]:
    """For each list, count the sites that use each spelling that has a rival."""
    contested: list[tuple[int, str]] = []
    for list_index, groups in enumerate(grouped):
        for spellings in groups.alternatives:
            if len(spellings) > 1:
                contested += [(list_index, name) for name in spellings]
    votes: list[dict[str, float]] = [{} for _ in grouped]
    if not contested:
        return votes

    held = [set(names) for names in own]
    ballot = np.array([name in held[list_index] for list_index, name in contested], dtype=float)
    # Agent 0 may break a tie only where that shows nothing new: all sites have every column,
    # and of two sites each can subtract its own vote.
    if network.rank == 0 and (why == Purpose.COLUMNS or network.size == 2):
        ballot *= CASTING_VOTE
    (totals,) = network.sum(Purpose.SPELLINGS, ballot)
    for (list_index, name), total in zip(contested, totals, strict=True):
        votes[list_index][name] = total
    return votes


def _winner(spellings: list[str], votes: dict[str, float]) -> str:
    """Choose the spelling with most votes. In a tie, one that is not all capitals wins."""
    return max(spellings, key=lambda name: (votes.get(name, 0), not name.isupper()))
