"""From the agreed columns to a site's matrix: its terms, filled in and standardized."""

from collections import Counter
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fedcons import notes
from fedcons.data.agreement.columns import Agreement
from fedcons.data.agreement.moments import agree_on_moments
from fedcons.data.disclosure import totals
from fedcons.data.disclosure.rule import Rule
from fedcons.data.roles import Roles
from fedcons.data.rows import target_table
from fedcons.data.schema import Column, Schema
from fedcons.data.spelling import Matcher, listed, quote
from fedcons.data.table import Matrix, Rows, Table
from fedcons.data.target import Target
from fedcons.errors import InputError, PooledError

if TYPE_CHECKING:  # it loads formulaic and pandas, which only a run with a formula needs
    from fedcons.data.formula.parsing import Formula


def require_terms(schema: Schema, tabular: bool) -> None:
    """Refuse a schema that has no terms, or two of the same name."""
    if not schema.columns:
        raise PooledError("no column is left to learn from; check the separator and data.drop")
    if not tabular:  # the terms of arrays are named for their positions
        return
    for term, count in Counter(schema.terms).items():
        if count > 1:
            raise InputError(f"two coefficients would be named {quote(term)}; rename a column")


def encode_features(
    rule: Rule, rows: Rows, agreement: Agreement, roles: Roles, target: Target
) -> tuple[Schema, Matrix, dict[str, int]]:
    """Build this site's matrix, filled in and standardized with the pooled moments.

    Returns its schema, the matrix, and each column's missing cells at all sites.
    """
    network = rule.network
    tabular = isinstance(rows, Table)
    scale = tabular if roles.standardize is None else roles.standardize
    centre = roles.intercept and (scale or tabular)

    schema = agreement.schema
    with network.together():
        # A formula reads the table again, so its columns must not be handed over and freed.
        values = schema.values(rows, None if roles.formula else agreement.numbers)
    if not tabular:
        totals.require_for_terms(rule, schema, values)
    missing_by_term = agree_on_moments(network, schema, values, scale, centre)
    filled = _missing_by_column(agreement, missing_by_term)

    if roles.formula:
        # The columns above, with their means for missing cells, are now the formula's inputs.
        _check_against_columns(roles.formula, agreement, roles)
        schema = _agree_on_design(rule, target_table(rows), schema, roles.formula, roles, target)
        with network.together():
            values = schema.values(rows)
        totals.require_for_terms(rule, schema, values)
        agree_on_moments(network, schema, values, scale, centre)
    return schema, schema.standardize(values), filled


def _missing_by_column(agreement: Agreement, missing_by_term: np.ndarray) -> dict[str, int]:
    """Count the missing cells of each column that has any, in the columns' order."""
    schema = agreement.schema
    counts = {}
    if missing_by_term.any():
        terms = schema.terms
        counts = {terms[term]: int(missing_by_term[term]) for term in missing_by_term.nonzero()[0]}
    counts |= agreement.missing_cells
    if not counts:  # which spares a walk over millions of LIBSVM columns
        return {}
    return {
        column.name: counts[column.name] for column in schema.columns if counts.get(column.name)
    }


def _check_against_columns(formula: "Formula", agreement: Agreement, roles: Roles) -> None:
    """See that the formula means what it seems to, now that its columns are known."""
    for power in formula.idle_powers:
        notes.shared(
            f"model.formula: {power} crosses a column with itself, which leaves it as it is; for "
            f"its power, write I({power})"
        )

    columns = agreement.schema.columns
    matcher = Matcher([column.name for column in columns])
    for name in formula.subtracted:
        position = matcher.find(name)
        if position is not None and columns[position].name != name:
            spelling = quote(columns[position].name)
            raise PooledError(f"model.formula: to subtract {quote(name)}, write it as {spelling}")

    with_reference = {matcher.find(name) for name in roles.reference}
    for position in map(matcher.find, formula.ordered):
        if position is None:
            continue
        column = columns[position]
        if None in (column.levels or ()):
            advice = "set data.missing=drop"
        elif len(column.level_names) < 3:
            continue
        elif position in with_reference:
            advice = "leave it out of data.reference"
        elif column.name in agreement.sorted_by_name and not column.is_numbered:
            advice = "give the right order in data.levels"
        else:
            continue
        notes.shared(
            f"the contrasts of {quote(column.name)} take its levels in the order "
            f"{listed(column.level_names, 12)}; if that is wrong, {advice}",
            column.name,
        )


def _agree_on_design(
    rule: Rule, table: Table, inputs: Schema, formula: "Formula", roles: Roles, target: Target
) -> Schema:
    """Return the schema of a formula's terms, once it has pooled what it centres and scales by."""
    # Only a run with a formula pays for loading formulaic and pandas.
    from fedcons.data.formula.design import Design

    # A Cox model has no intercept, but its baseline hazard stands in for one.
    design = Design(formula.text, inputs, reduced=roles.intercept or roles.rule.has_follow_up_time)
    require_rows = partial(totals.require_rows_for_terms, rule, len(table), roles, target)
    size = design.size()
    require_rows(size.fewest_terms, size.pooled_expressions)
    design.learn(rule.network, table, rule)
    terms, _ = design.build()
    schema = Schema([Column(term) for term in terms], design=design)
    if not formula.is_intercept_only:
        require_terms(schema, tabular=True)
    require_rows(len(terms), size.pooled_expressions)
    return schema
