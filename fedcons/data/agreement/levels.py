"""Agreeing on the levels of text columns, and keeping identifiers at home."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from fedcons import notes
from fedcons.data.agreement.order import DISPUTED, Order, agree_on_orders
from fedcons.data.agreement.vocabulary import agree_on_spellings
from fedcons.data.cells import WORDLIKE, Levels, count_levels, warn_of_unlisted_missing
from fedcons.data.roles import Roles
from fedcons.data.schema import Column
from fedcons.data.spelling import Matcher, listed, quote, tidy
from fedcons.data.table import Table, first_true
from fedcons.errors import InputError, PooledError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

T = TypeVar("T")
MAX_LEVELS = 100_000
MAX_LEVEL_LENGTH = 1000


@dataclass
class TextColumn:
    """A column whose levels are to be agreed, with what this site has of it."""

    #: The schema's column, under its common name. `agree_on_levels` fills in its levels.
    column: Column
    own_name: str
    cells: Levels
    #: Whether nothing gave the levels an order. `agree_on_levels` fills this in too.
    is_sorted_by_name: bool = True


class _Cardinality(NamedTuple):
    """A text column's counts at one site, or their sums over all sites."""

    distinct: float
    filled: float
    #: The number of sites at which it looks like an identifier.
    suspicious_sites: float


def without_identifiers(
    network: Network, table: Table, texts: dict[str, str], chosen: set[str]
) -> dict[str, str]:
    """Leave out the text columns that look like names or record numbers, unless they are `chosen`.

    This is decided from counts, before any of a column's values is sent. `texts` maps each common
    name to this site's own, and so does the result.
    """
    with network.together():
        own = [_cardinality(table, name) for name in texts.values()]
    (totals,) = network.sum(Purpose.CARDINALITY, own)
    kept = {}
    for (common, name), total in zip(texts.items(), totals, strict=True):
        if name in chosen or not _is_identifier(_Cardinality(*total)):
            kept[common] = name
        else:
            notes.shared(
                f"left out the column {quote(common)}: its values are nearly unique, like names "
                "or record numbers, and none was sent. List it in data.categorical to use it",
                common,
            )
    return kept


def _cardinality(table: Table, name: str) -> _Cardinality:
    distinct, filled = count_levels(table, name)
    has_many_values = distinct >= 100 and distinct >= 0.4 * filled
    is_nearly_unique = filled >= 20 and distinct >= 0.9 * filled
    return _Cardinality(distinct, filled, suspicious_sites=int(has_many_values or is_nearly_unique))


def is_surely_identifier(table: Table, name: str) -> bool:
    """Whether this site's cells alone make a column an identifier, whatever the others hold."""
    return bool(_cardinality(table, name).suspicious_sites)


def _is_identifier(total: _Cardinality) -> bool:
    """Whether any site suspects the column, or sites too small to tell do so together."""
    if total.suspicious_sites:
        return True
    return total.filled >= 8 and total.distinct >= 0.8 * total.filled


def agree_on_levels(
    network: Network, table: Table, texts: list[TextColumn], roles: Roles
) -> tuple[dict[str, list[str]], dict[str, int]]:
    """Fill in each column's levels: those of data.levels, or else all that any site sends.

    Returns the names that this site sent, and all sites' missing cells, both by column.
    """
    min_count = max(roles.min_count, roles.limits.min_count)
    declared = {}
    sent = {}
    with network.together():
        for text in texts:
            common = text.column.name
            declared[common] = declared_levels(table, text.own_name, text.cells, roles)
            sent[common] = [] if declared[common] else text.cells.common(min_count)
            _require_within_limits(text.own_name, sent[common])
    vocabularies = agree_on_spellings(network, Purpose.LEVELS, list(sent.values()))
    (totals,) = network.sum(Purpose.CARDINALITY, [(text.cells.codes < 0).sum() for text in texts])
    missing_cells = {common: int(total) for common, total in zip(sent, totals, strict=True)}
    warn_of_missing_words(network, {text.column.name: text.cells for text in texts})

    agreed = {}
    for text, vocabulary in zip(texts, vocabularies, strict=True):
        common = text.column.name
        if vocabulary.apart:
            notes.shared(vocabulary.remark(f"in column {quote(common)}, the levels"), common)
        agreed[text.own_name] = declared[common] or vocabulary.names
        _require_within_limits(common, agreed[text.own_name])

    orders = agree_on_orders(network, table, agreed)
    for text in texts:
        common = text.column.name
        order = orders[text.own_name]
        if not order.levels:
            notes.shared(f"left out the column {quote(common)}, which has no level to send", common)
            continue
        levels = choose_order(table, text.own_name, order, declared[common], roles, common)
        text.column.levels = [*levels, None] if missing_cells[common] else [*levels]
        text.column.codes = order.codes
        text.is_sorted_by_name = not (declared[common] or order.is_given)
        _warn_of_rare_levels(text, levels)
        if not declared[common]:
            warn_of_unlisted_missing(table, text.own_name, text.cells)
    return sent, missing_cells


def _require_within_limits(name: str, spellings: Collection[str]) -> None:
    if len(spellings) > MAX_LEVELS or any(len(text) > MAX_LEVEL_LENGTH for text in spellings):
        raise InputError(
            f"column {quote(name)} is over the limit of {MAX_LEVELS:,} levels, each of "
            f"{MAX_LEVEL_LENGTH:,} characters; raise data.min_count, or list it in data.drop"
        )


def _warn_of_rare_levels(text: TextColumn, agreed: list[str]) -> None:
    rows = int(text.cells.rows_outside(agreed, text.column.codes).sum())
    if rows:
        notes.own(
            f"{rows:,} row(s) have a level of {quote(text.own_name)} that is too rare to send, "
            "and so has no term; declare data.levels",
            text.column.name,
        )


def warn_of_missing_words(network: Network, columns: dict[str, Levels]) -> None:
    """Warn of each word, such as NA, that some site read as missing but suspects to be a level."""
    own_doubts = []
    for cells in columns.values():
        own_doubts.append([cells.doubt == word for word in WORDLIKE])
    (doubts,) = network.any(Purpose.COLUMNS, own_doubts)
    for name, column_doubts in zip(columns, doubts, strict=True):
        for word, is_doubted in zip(WORDLIKE, column_doubts, strict=True):
            if is_doubted:
                notes.shared(
                    f"in the column {quote(name)}, '{word}' is read as missing; if it is a level, "
                    "declare data.levels, or list only what means missing in data.missing_values, "
                    "such as ['']",
                    name,
                )


def setting_for(table: Table, name: str, settings: Mapping[str, T]) -> T | None:
    """Return a column's entry in data.levels or data.reference, however it is spelt there."""
    for given, setting in settings.items():
        if name in table.present([given]):
            return setting
    return None


def levels_in_recipe(table: Table, name: str, roles: Roles) -> list[str] | None:
    """Return the column's levels in data.levels, if it is there."""
    given = setting_for(table, name, roles.levels)
    return None if given is None else [tidy(level) for level in given]


def declared_levels(table: Table, name: str, cells: Levels, roles: Roles) -> list[str] | None:
    """Do as `levels_in_recipe`, and refuse a row that has another level."""
    declared = levels_in_recipe(table, name, roles)
    if declared is None:
        return None
    strays = cells.rows_outside(declared)
    if strays.any():
        fault = f"is not in data.levels, {listed(declared)}; correct it, or add it there"
        raise table.refuse(name, first_true(strays), fault)
    return declared


def choose_order(
    table: Table, name: str, order: Order, declared: list[str] | None, roles: Roles, common: str
) -> list[str]:
    """Return a column's levels as they are declared, or else as the files order them.

    Its entry in data.reference, if it has one, comes first. `common` is all sites' name for it.
    """
    levels = declared or order.levels
    if order.is_disputed and not declared:
        notes.shared(DISPUTED.format(quote(common)), common)
    reference = setting_for(table, name, roles.reference)
    if reference is None:
        return levels
    position = Matcher(levels, truths=True, codes=order.codes).find(reference)
    if position is None:
        raise PooledError(
            f"data.reference has {quote(reference)} for {quote(name)}, which has only "
            f"{listed(levels)}"
        )
    return [levels[position], *levels[:position], *levels[position + 1 :]]
