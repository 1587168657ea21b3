"""A paper's "Table 1": what the pooled rows hold, before anything is filled in."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fedcons.data.agreement.columns import agree_on_columns, require_headers_alike
from fedcons.data.cells import Kind, count_codes, read_levels, read_numbers
from fedcons.data.disclosure import totals as disclosure
from fedcons.data.roles import Roles
from fedcons.data.screening.screen import screen
from fedcons.data.table import Rows, Table
from fedcons.data.target import Target, spell_as_positive
from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

#: The headings of describe.csv, one for each field of a `Line`.
HEADINGS = ("column", "level", "count", "missing", "mean", "std")


class Line(NamedTuple):
    """The pooled figures of one numeric column, or of one level of a categorical column."""

    column: str
    #: This is empty for a numeric column.
    level: str
    #: The rows that have a number, or that have this level.
    n_rows: int
    #: The rows in which the column is missing.
    n_missing: int
    mean: float = math.nan
    std: float = math.nan


def _replace_target_by_events(table: Table, target: str, roles: Roles) -> None:
    """Turn the target's labels into 1 for `data.positive` and 0 for the rest. Gaps stay gaps."""
    spell_as_positive(table, target, roles.positive)
    events = Target(target, ["0", "1"], roles.positive).encode(table, target, roles.rule)
    missing = read_levels(table, target, labels=True).codes < 0
    table.columns[target] = pa.array(np.where(missing, np.nan, events))
    table.codebooks.pop(target, None)


def _include_every_column(network: Network, table: Table, roles: Roles) -> Roles:
    """Return roles in which the target and the extra columns are columns like the rest.

    With `data.positive`, a target of words is replaced in the table, so that no label is sent.
    """
    with network.together():
        target = table.name_of(roles.target, "data.target")
        extras = [table.name_of(given, key) for key, given in roles.extras.items()]
        has_words = bool(roles.positive) and (
            target in table.codebooks or read_numbers(table, target).kind != Kind.NUMBER
        )

    if roles.positive:
        (any_has_words,) = network.any(Purpose.TARGET, has_words)
        if any_has_words:
            _replace_target_by_events(table, target, roles)
            levels = {name: given for name, given in roles.levels.items() if name != target}
            roles = replace(roles, levels=levels)

    if roles.formula:
        columns = [target, *extras, *roles.formula.columns]
        roles = replace(roles, formula=replace(roles.formula, columns=columns))
    return roles


def _count_and_sum(values: np.ndarray) -> np.ndarray:
    """Return how many of the values are not missing, and their sum."""
    return np.array([np.count_nonzero(~np.isnan(values)), np.nansum(values)])


def _own_squared_deviations(values: np.ndarray, count_and_sum: np.ndarray) -> float:
    """Return this site's sum of squares about the pooled mean."""
    count, total = count_and_sum
    return np.nansum((values - total / max(count, 1)) ** 2)


def _numeric_line(name: str, n_rows: int, count_and_sum: np.ndarray, squares: float) -> Line:
    count, total = count_and_sum
    count = int(count)
    mean = float(total / count) if count else math.nan
    std = math.sqrt(squares / (count - 1)) if count > 1 else math.nan
    return Line(name, level="", n_rows=count, n_missing=n_rows - count, mean=mean, std=std)


def describe(network: Network, table: Rows, roles: Roles) -> tuple[int, list[Line]]:
    """Return the number of rows at all sites, and a line for each numeric column and each level."""
    with network.together():
        if not isinstance(table, Table):
            raise InputError(f"describe is for tables, and {table.source} has no column names")
    require_headers_alike(network, table)
    roles = _include_every_column(network, table, roles)
    agreement, table = agree_on_columns(network, table, set(), roles)
    with network.together():
        roles.limits.require(len(table))
    rule = disclosure.rule_for(network, roles)
    disclosure.require_for_columns(rule, table, agreement.schema, agreement.numbers, as_terms=False)
    screen(network, table, agreement, roles)
    columns = agreement.schema.columns
    own_names = agreement.schema.names_in(table)

    # The first sum pools each level's count, and each numeric column's count and sum.
    own_totals = []
    for column, name in zip(columns, own_names, strict=True):
        if column.levels:
            codes = column.read_positions(table, name)
            own_totals.append(count_codes(codes, len(column.levels)))
        else:
            own_totals.append(_count_and_sum(agreement.numbers[name]))
    n_rows, *totals = network.sum(Purpose.MOMENTS, len(table), *own_totals)

    # The second pools the squared deviations from the means that the first gave.
    own_squares = [
        0 if column.levels else _own_squared_deviations(agreement.numbers[name], total)
        for column, name, total in zip(columns, own_names, totals, strict=True)
    ]
    (all_squares,) = network.sum(Purpose.MOMENTS, own_squares)

    lines = []
    for column, total, squares in zip(columns, totals, all_squares, strict=True):
        if column.levels:
            n_missing = agreement.missing_cells[column.name]
            for level, count in zip(column.levels, total, strict=True):
                if level:  # the missing value has no line of its own
                    lines.append(Line(column.name, level, int(count), n_missing))
        else:
            lines.append(_numeric_line(column.name, int(n_rows), total, squares))
    return int(n_rows), lines
