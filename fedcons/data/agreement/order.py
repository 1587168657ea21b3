"""Putting the agreed levels in the order that the sites' files give them, and finding their codes.

Value labels are in the order of their codes, and an ordered category has its own. Only sums are
exchanged, and only for levels whose names all sites have already.
"""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fedcons.data.spelling import Matcher, key, number_in, tidy
from fedcons.data.table import Table
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

#: The warning for a column whose `Order` is disputed.
DISPUTED = (
    "the sites' files put the levels of {} in different orders, so they are sorted by name; "
    "give their order in data.levels"
)


@dataclass
class Order:
    """A column's levels as the files order them, or as they were if the files give no one order."""

    levels: list[str]
    #: The level that each labelled code stands for, if all files that have labels agree on that.
    codes: dict[str, str] | None = None
    #: Whether the files settle the place of every level, and whether they contradict each other.
    is_given: bool = False
    is_disputed: bool = False


class _Places(NamedTuple):
    """What a site's file says of one column. Each field has a number for every agreed level.

    All of them add up over sites, and are 0 for a level that the file does not know.
    """

    is_known: np.ndarray
    #: The level's code if that is a number, and otherwise its position in the file's list.
    place: np.ndarray
    #: The level's position among the agreed ones, counted from 1, if the file knows them all.
    rank: np.ndarray
    has_code: np.ndarray
    code: np.ndarray
    has_label: np.ndarray


def agree_on_orders(
    network: Network, table: Table, levels_by_own_name: dict[str, list[str]]
) -> dict[str, Order]:
    """Order the agreed levels of each column, which is given by this site's name for it."""
    orders = {name: Order(levels) for name, levels in levels_by_own_name.items()}
    if not orders:
        return orders
    has_order = [name in table.codebooks or name in table.orders for name in orders]
    (has_order_anywhere,) = network.any(Purpose.SPELLINGS, has_order)
    for name, is_ordered in zip(list(orders), has_order_anywhere, strict=True):
        if is_ordered and orders[name].levels:
            orders[name] = _agree_on_order(network, table, name, orders[name].levels)
    return orders


def _agree_on_order(network: Network, table: Table, name: str, levels: list[str]) -> Order:
    own = _own_places(table, name, levels)
    total = _Places(*network.sum(Purpose.SPELLINGS, *own))
    # Positions in lists that lack some levels are a weaker guide than those in a full list.
    places = total.rank if total.rank.any() else _means(total.place, total.is_known)
    proposal = np.argsort(places, kind="stable")  # a level that no file knows is NaN, and is last
    codes = _means(total.code, total.has_code)

    own_places_in_turn = own.place[proposal][own.is_known[proposal] > 0]
    is_disputed, codes_differ = network.any(
        Purpose.SPELLINGS,
        (np.diff(own_places_in_turn) < 0).any(),
        (codes != own.code)[own.has_code > 0].any(),
    )
    order = Order(levels, is_disputed=bool(is_disputed))
    if not is_disputed:
        is_certain = bool(total.rank.any() or total.has_code.all())
        order = Order([levels[position] for position in proposal], is_given=is_certain)
    if not codes_differ:
        labelled = np.flatnonzero((total.has_label > 0) & (total.has_code > 0))
        _adopt_codes(order, {levels[position]: tidy(codes[position]) for position in labelled})
    return order


def _means(totals: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Divide, and round so that the mean of equal codes is that code. No count gives NaN."""
    means = totals / np.where(counts > 0, counts, np.nan)
    return np.array([float(f"{mean:.14g}") for mean in means])


def _own_places(table: Table, name: str, levels: list[str]) -> _Places:
    own = _Places(*np.zeros((len(_Places._fields), len(levels))))
    codebook = table.codebooks.get(name)
    codes = sorted(codebook.names) if codebook else []
    listed = [codebook.name_of(code) for code in codes] if codebook else table.orders.get(name, [])
    are_numbers = bool(codes) and all(number_in(code) is not None for code in codes)

    # A class has lost any full stop that its label ends in.
    matcher = Matcher(listed, truths=True, codes={text.removesuffix("."): text for text in listed})
    for position, level in enumerate(levels):
        found = matcher.find(level)
        if are_numbers:
            code = number_in(level if found is None else codes[found])
            if code is not None:
                own.is_known[position] = own.has_code[position] = 1
                own.place[position] = own.code[position] = float(code)
                own.has_label[position] = found is not None
        elif found is not None:
            own.is_known[position] = 1
            own.place[position] = found
    if own.is_known.all():
        own.rank[:] = 1 + np.searchsorted(np.sort(own.place), own.place)
    return own


def _adopt_codes(order: Order, code_of_label: dict[str, str]) -> None:
    """Record the codes, unless one of them could mean two levels.

    A site whose file has no labels has sent bare codes as levels. Those join the labelled ones.
    """
    keys = Counter(map(key, code_of_label.values()))
    is_ambiguous = any(key(label) in keys for label in code_of_label)
    if not keys or is_ambiguous or max(keys.values()) > 1:
        return
    order.codes = {code: label for label, code in code_of_label.items()}
    order.levels = [level for level in order.levels if key(level) not in keys]
