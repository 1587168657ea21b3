"""Agreeing on a table's features: their names, which are numbers or text, and their units."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fedcons import notes
from fedcons.data.agreement.kinds import Evidence, pool_evidence
from fedcons.data.agreement.levels import (
    TextColumn,
    agree_on_levels,
    levels_in_recipe,
    without_identifiers,
)
from fedcons.data.agreement.vocabulary import agree_on_spellings, from_agent_zero
from fedcons.data.cells import Kind, Levels, Numbers, read_levels, read_numbers, require_numbers
from fedcons.data.cells.labels import labelling_of, warn_of_odd_labels, warn_of_unused_labels
from fedcons.data.roles import Name, Roles
from fedcons.data.rows import MISSING_REFUSED
from fedcons.data.schema import Column, Schema
from fedcons.data.spelling import Matcher, listed, quote
from fedcons.data.table import Table, first_true
from fedcons.errors import InputError, PooledError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

_ADVICE_FOR_A_WORD = "correct it, or list the column in data.categorical or data.drop"


@dataclass
class Agreement:
    """The features that the sites agreed on, with what this site parsed and sent to get there."""

    #: The columns with their levels and units. It has no means or scales yet.
    schema: Schema
    #: This site's numeric columns, by its own names, so that they need not be parsed again.
    numbers: dict[str, np.ndarray] = field(default_factory=dict)
    #: The level names that this site sent, by column.
    sent: dict[str, list[str]] = field(default_factory=dict)
    #: Missing cells at all sites, in each text column.
    missing_cells: dict[str, int] = field(default_factory=dict)
    #: The text columns whose levels neither the recipe nor any file puts in order.
    sorted_by_name: set[str] = field(default_factory=set)


@dataclass
class Listed:
    """What the recipe's lists of columns mean for this site's table, in its own names."""

    unused: set[str]
    numeric: set[str]
    categorical: set[str]


class _Unit(NamedTuple):
    """What a numeric column's cells end in at this site, if anything, and how many of them do."""

    text: str | None
    rows: int


@dataclass
class _Features:
    """The columns that remain once the sites have decided what each holds."""

    #: All of them, in the agreed order.
    columns: list[Column] = field(default_factory=list)
    #: The numeric ones: this site's values by its own name, and its unit by the common name.
    numbers: dict[str, np.ndarray] = field(default_factory=dict)
    units: dict[str, _Unit] = field(default_factory=dict)
    #: The text ones: this site's own name, by the common name.
    texts: dict[str, str] = field(default_factory=dict)


def require_headers_alike(network: Network, table: Table) -> None:
    """Refuse a file without a header if another site's has one.

    This comes first, since a row that was mistaken for a header must not be sent.
    """
    has_names = not all(name.isdigit() for name in table.columns)
    agents_with_names = network.who(Purpose.COLUMNS, has_names)
    if 0 < len(agents_with_names) < network.size:
        with network.together():
            if not has_names:
                raise InputError(
                    f"{table.source} has no header, but the file of agent {agents_with_names[0]} "
                    "seems to have one, and columns are matched by name; add a header, or set "
                    "data.header"
                )


def agree_on_columns(
    network: Network, table: Table, used: set[str], roles: Roles
) -> tuple[Agreement, Table]:
    """Agree on the features. `used` are this site's columns that have some other role.

    Also returns the rows that data.missing leaves, to which the agreement's numbers belong.
    """
    listed_columns = resolve_lists(network, table, roles)
    if roles.formula and roles.formula.subtracted:
        _warn_of_unknown_names(network, table, roles.formula.subtracted)
    left_out = used | listed_columns.unused
    own_names = _agree_on_names(network, [name for name in table.columns if name not in left_out])
    features = _agree_on_kinds(network, table, own_names, listed_columns)
    _agree_on_units(network, features, roles.limits.min_count)
    texts = without_identifiers(network, table, features.texts, listed_columns.categorical)

    levels = {
        name: read_levels(table, name, known=levels_in_recipe(table, name, roles) or ())
        for name in texts.values()
    }
    with network.together():
        incomplete = _rows_to_drop(table, features.numbers, levels, roles.missing)
    if incomplete.any():
        kept = np.flatnonzero(~incomplete)
        features.numbers = {name: values[kept] for name, values in features.numbers.items()}
        levels = {name: cells.take(kept) for name, cells in levels.items()}
        table = table.take(kept)

    text_columns = [
        TextColumn(column, own_name=texts[column.name], cells=levels[texts[column.name]])
        for column in features.columns
        if column.name in texts
    ]
    sent, missing_cells = agree_on_levels(network, table, text_columns, roles)
    # An identifier, and a column that had no level to send, are still without levels.
    columns = [
        column for column in features.columns if column.levels or column.name in features.units
    ]
    sorted_by_name = {text.column.name for text in text_columns if text.is_sorted_by_name}
    return Agreement(Schema(columns), features.numbers, sent, missing_cells, sorted_by_name), table


def resolve_lists(network: Network, table: Table, roles: Roles) -> Listed:
    """Find the columns that the recipe lists. One that no site has is refused."""
    unused = _find_listed(network, table, roles.drop, "data.drop")
    numeric = _find_listed(network, table, roles.numeric, "data.numeric")
    categorical = _find_listed(network, table, roles.categorical, "data.categorical")
    categorical |= _find_listed(network, table, roles.reference, "data.reference")
    categorical |= _find_listed(network, table, roles.levels, "data.levels")
    _find_listed(network, table, roles.with_missing_codes, "data.missing_values")
    in_formula = set()
    if roles.formula:
        in_formula = _find_listed(network, table, roles.formula.columns, "model.formula")
        categorical |= table.present(roles.formula.categorical)
        if not roles.formula.takes_others:
            unused |= table.columns.keys() - in_formula
        elif roles.rules > 2:  # the earlier ones read these too, and their gaps dropped rows
            unused |= table.present(roles.formula.subtracted) - in_formula
    # A data frame's index is a feature only if the recipe asks for it.
    unused |= table.index - categorical - numeric - in_formula
    unused |= table.withheld - categorical - numeric - in_formula  # the rest are refused when read
    return Listed(unused, numeric, categorical)


def _warn_of_unknown_names(network: Network, table: Table, subtracted: list[str]) -> None:
    """Warn of what a formula subtracts from `.` to no effect, so that a column stays in."""
    (anywhere,) = network.any(Purpose.COLUMNS, [bool(table.present([name])) for name in subtracted])
    for name, some_site_has_it in zip(subtracted, anywhere, strict=True):
        if not some_site_has_it:
            notes.shared(
                f"model.formula subtracts {quote(name)}, which no site has; check the name"
            )


def _find_listed(network: Network, table: Table, wanted: Collection[Name], option: str) -> set[str]:
    """Return this site's names for the columns of one key, each of which some site must have."""
    if not wanted:
        return set()
    (anywhere,) = network.any(Purpose.COLUMNS, [bool(table.present([name])) for name in wanted])
    with network.together():
        for name, some_site_has_it in zip(wanted, anywhere, strict=True):
            if not some_site_has_it:
                table.name_of(name, option)  # which refuses it, with a suggestion
    return table.present(wanted)


def _agree_on_names(network: Network, names: list[str]) -> dict[str, str | None]:
    """Map the common name of every site's columns to this site's own, or to None if it lacks one.

    Agent 0's columns come first, in its order.
    """
    (vocabulary,) = agree_on_spellings(network, Purpose.COLUMNS, [names], truths=False)
    if vocabulary.apart:
        notes.shared(vocabulary.remark("the columns"))
    matcher = Matcher(vocabulary.names)
    own_names = {vocabulary.names[matcher.find(name) or 0]: name for name in names}
    first_order = from_agent_zero(network, Purpose.COLUMNS, list(own_names))
    return {common: own_names.get(common) for common in [*first_order, *vocabulary.names]}


def _agree_on_kinds(
    network: Network, table: Table, own_names: dict[str, str | None], listed_columns: Listed
) -> _Features:
    """Sort the columns into numbers and text, and leave out dates and empty ones."""
    with network.together():
        own_evidence, parsed = examine(table, list(own_names.values()), listed_columns)
    pooled = pool_evidence(network, own_evidence)

    features = _Features()
    with network.together():
        for (common, name), evidence in zip(own_names.items(), pooled, strict=True):
            subject = f"the column {quote(common)}"
            if Kind.DATE in evidence.kinds:
                advice = "derive numbers from it to use it"
                notes.shared(f"left out {subject}, which holds dates; {advice}", common)
                continue
            if evidence.is_empty:
                notes.shared(f"left out {subject}, which is empty", common)
                continue
            if name is None:
                for withheld in table.present([common]):
                    table.require_allowed(withheld)
                raise InputError(
                    f"{table.source} lacks {subject}, which another site has; "
                    "add it, or list it in data.drop"
                )
            for warning in evidence.warnings:
                notes.shared(f"{subject} {warning}", common)

            features.columns.append(Column(common, labels_are_numbers=evidence.labels_are_numbers))
            if evidence.is_numeric:
                warn_of_unused_labels(table, name, evidence.labels_are_numbers)
                source, numbers = table, parsed[name]
                if evidence.labels_are_numbers:
                    source = table.with_labels_as_cells(name)
                    numbers = read_numbers(source, name, units=True)
                features.numbers[name] = require_numbers(source, name, _ADVICE_FOR_A_WORD, numbers)
                features.units[common] = _Unit(numbers.unit, numbers.rows_with_unit)
            else:
                warn_of_odd_labels(table, name, is_declared=name in listed_columns.categorical)
                features.texts[common] = name
    return features


def examine(
    table: Table, names: list[str | None], listed_columns: Listed
) -> tuple[list[Evidence], dict[str, Numbers]]:
    """Return this site's evidence for each column, and the columns that it parsed to get that."""
    evidence = []
    parsed = {}
    for name in names:
        if name is None:
            evidence.append(Evidence())
        elif name in listed_columns.categorical:
            evidence.append(Evidence.of_declared_levels())
        else:
            parsed[name] = read_numbers(table, name, units=True)
            if name in listed_columns.numeric:
                evidence.append(Evidence.of_declared_numbers(parsed[name]))
            else:
                evidence.append(Evidence.of_cells(parsed[name], labelling_of(table, name)))
    return evidence, parsed


def _agree_on_units(network: Network, features: _Features, min_count: int) -> None:
    """Give each numeric column the unit that its cells have at any site. Two units are refused.

    A unit that fewer than `min_count` cells have may be a street's name, and so is not sent.
    """
    own_units = [
        [text] if text and rows >= min_count else [] for text, rows in features.units.values()
    ]
    all_units = network.union(Purpose.COLUMNS, own_units)
    columns = [column for column in features.columns if column.name in features.units]
    for column, units in zip(columns, all_units, strict=True):
        if len({unit.casefold() for unit in units}) > 1:
            raise InputError(
                f"sites give the column {quote(column.name)} the units {listed(units)}; convert "
                "them to one, or list it in data.categorical or data.drop"
            )
        if units:
            column.unit = units[0]
            notes.shared(
                f"the column {quote(column.name)} is read as numbers in {quote(column.unit)}; for "
                "levels, list it in data.categorical",
                column.name,
            )
    if network.min_count > 1 or min_count > 1:
        with network.together():
            for column in columns:
                _require_known_unit(column, features.units[column.name].text)


def _require_known_unit(column: Column, own_unit: str | None) -> None:
    """Refuse a unit that was too rare to send, unless another site has sent the same."""
    if own_unit and own_unit.casefold() != (column.unit or "").casefold():
        raise PooledError(
            f"the column {quote(column.name)} has a unit that is too rare to send under "
            "site.min_count; correct its cells, or list it in data.drop"
        )


def _rows_to_drop(
    table: Table, numbers: dict[str, np.ndarray], levels: dict[str, Levels], missing: str
) -> np.ndarray:
    """Return, for each row, whether data.missing drops it. Under "refuse" that is an error."""
    incomplete = np.zeros(len(table), dtype=bool)
    if missing == "mean":
        return incomplete
    lacking_by_column = {name: np.isnan(values) for name, values in numbers.items()}
    lacking_by_column |= {name: cells.codes < 0 for name, cells in levels.items()}
    for name, lacking in lacking_by_column.items():
        if not lacking.any():
            continue
        if missing == "refuse":
            raise table.refuse(name, first_true(lacking), MISSING_REFUSED)
        if lacking.all():
            notes.own(f"{table.source} has no value of {quote(name)}, so no row is left", name)
        incomplete |= lacking
    return incomplete
