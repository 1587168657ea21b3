"""Which of a site's rows take part. Nothing is exchanged."""

import numpy as np

from fedcons import notes
from fedcons.data.cells import Doubt, read_levels, read_numbers
from fedcons.data.extras import rows_lacking_extras
from fedcons.data.roles import LAST_COLUMN, Name, Roles
from fedcons.data.schema import Schema
from fedcons.data.spelling import quote
from fedcons.data.table import Arrays, Rows, Table, first_true
from fedcons.data.target import spell_as_positive
from fedcons.errors import InputError

#: What an error says of a missing value, under data.missing=refuse.
MISSING_REFUSED = "is missing, and data.missing=refuse; fill it in, or choose drop or mean"
#: The warning for each doubt about a numeric target. A regression's target is never read as
#: levels, so what might be ticked boxes is read with a decimal comma.
_TARGET_WARNINGS = {
    Doubt.COMMA: Doubt.COMMA.value,
    Doubt.TICKS: Doubt.COMMA.value,
    Doubt.GROUPED: Doubt.GROUPED.value,
}


def target_table(rows: Rows) -> Table:
    """Return the table that holds the target and the extra columns."""
    return rows.extras if isinstance(rows, Arrays) else rows


def target_name(rows: Rows, wanted: Name) -> str:
    """Return this site's name for the column that data.target gives. Arrays call theirs "y"."""
    if isinstance(rows, Table):
        return rows.name_of(wanted, "data.target")
    if "y" not in rows.extras.columns:
        raise InputError(f"{rows.source} must hold the arrays X and y, and has no y")
    if wanted not in (LAST_COLUMN, "y"):
        raise InputError(f"data.target is for tables, and {rows.source} has its own target")
    return "y"


def with_target(rows: Rows, name: str, roles: Roles) -> Rows:
    """Return the rows that have a target. The rest are dropped with a warning, or refused."""
    table = target_table(rows)
    if roles.target_has_levels:
        spell_as_positive(table, name, roles.positive)
        lacking = read_levels(table, name, labels=True).codes < 0
    else:
        numbers = read_numbers(table, name)
        lacking = np.isnan(numbers.values)
        lacking[numbers.words] = False  # a word is not missing, and is refused later
        if numbers.doubt in _TARGET_WARNINGS:
            warning = _TARGET_WARNINGS[numbers.doubt]
            notes.own(f"{rows.source}: the target {quote(name)} {warning}", name)

    if lacking.any():
        if roles.missing == "refuse":
            raise table.refuse(name, first_true(lacking), MISSING_REFUSED)
        notes.own(f"{rows.source}: dropped {lacking.sum():,} row(s) without a target", name)
        rows = rows.take(np.flatnonzero(~lacking))
    if not len(rows):
        raise InputError(
            f"{rows.source} has no rows with a target; give this site data or remove it"
        )
    return rows


def complete_rows(rows: Rows, roles: Roles, schema: Schema | None = None) -> Rows:
    """Drop or refuse the rows that have a missing value, if data.missing says so.

    This looks at the extra columns, at the features of arrays, and at a table's columns that are
    in `schema`. In training there is no schema yet, and `agree_on_columns` sees to those.
    """
    if roles.missing == "mean":
        return rows
    table = target_table(rows)
    lacking = _rows_lacking_features(rows, schema)
    if roles.missing == "refuse" and lacking.any():
        place = f"{rows.source}, {table.line_of(first_true(lacking))}"
        raise InputError(f"{place}: a value {MISSING_REFUSED}")
    if roles.missing == "drop":
        lacking |= rows_lacking_extras(table, roles.extras)
    if lacking.any():
        return rows.take(np.flatnonzero(~lacking))
    return rows


def rows_with_missing_numbers(arrays: Arrays) -> np.ndarray:
    # A NaN survives the product, which needs no large temporary and suits sparse rows too.
    return np.isnan(arrays.features @ np.zeros(arrays.features.shape[1]))


def _rows_lacking_features(rows: Rows, schema: Schema | None) -> np.ndarray:
    if isinstance(rows, Arrays):
        return rows_with_missing_numbers(rows)
    lacking = np.zeros(len(rows), dtype=bool)
    if schema is None:
        return lacking
    for column, name in zip(schema.columns, schema.names_in(rows), strict=True):
        lacking |= column.rows_lacking(rows, name)
    return lacking
