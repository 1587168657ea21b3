"""From the agreed columns to a site's matrix: its terms, filled in and standardized."""

from collections import Counter
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fedcons import notes
from fedcons.data.agreement.columns import Agreement
from fedcons.data.agreement.moments import agree_on_moments
from fedcons.data.disclosure import totals
from fedcons.data.disclosure.derivatives import Derivatives, Terms
from fedcons.data.disclosure.rule import Rule
from fedcons.data.disclosure.unnamed import Unnamed, settle_unnamed
from fedcons.data.matrices import with_columns
from fedcons.data.roles import Roles
from fedcons.data.rows import target_table
from fedcons.data.schema import Column, Schema
from fedcons.data.spelling import Matcher, listed, quote
from fedcons.data.table import Matrix, Rows, Table
from fedcons.data.target import Target
from fedcons.errors import InputError, PooledError

if TYPE_CHECKING:  # it loads formulaic and pandas, which only a run with a formula needs
    from fedcons.data.formula.design import Design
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


class Encoded(NamedTuple):
    """A site's matrix, with what the sites found in making theirs."""

    schema: Schema
    values: Matrix
    #: Each column's missing cells at all sites.
    filled: dict[str, int]
    #: See `Prepared.blurs_derivatives`.
    blurs_derivatives: bool


def encode_features(rows: Rows, agreement: Agreement, derivatives: Derivatives) -> Encoded:
    """Build this site's matrix, filled in and standardized with the pooled moments."""
    rule, roles = derivatives.rule, derivatives.roles
    network = rule.network
    tabular = isinstance(rows, Table)
    scale = tabular if roles.standardize is None else roles.standardize
    centre = roles.intercept and (scale or tabular)

    schema = agreement.schema
    unnamed = Unnamed()
    if isinstance(rows, Table) and not roles.formula:  # under which they are the reference level
        unnamed = settle_unnamed(rule, rows, schema)
    with network.together():
        # A formula reads the table again, so its columns must not be handed over and freed.
        numbers = None if roles.formula else agreement.numbers
        values = schema.values(rows, numbers, unnamed.stand_ins)
    if rule.applies and not tabular:
        totals.require_for_terms(rule, schema.terms, values, in_formula=False)
    missing_by_term = agree_on_moments(network, schema, values, scale, centre)
    filled = _missing_by_column(agreement, missing_by_term)

    blurs_derivatives = False
    if roles.formula:
        # The columns above, with their means for missing cells, are now the formula's inputs.
        _check_against_columns(roles.formula, agreement, roles)
        table = target_table(rows)
        design = _agree_on_design(rule, table, schema, roles.formula, roles, derivatives.target)
        with network.together():
            names, values = design.build(table)
        schema = Schema([Column(name) for name in names], design=design)
        if rule.applies and names:
            from fedcons.data.formula.guarding import guard_formula

            blurs_derivatives = guard_formula(derivatives, design, table, Terms(names, values))
        agree_on_moments(network, schema, values, scale, centre)
    elif rule.applies:
        blurs_derivatives = _guard_columns(derivatives, schema, values, unnamed)
    return Encoded(schema, schema.standardize(values), filled, blurs_derivatives)


def _guard_columns(
    derivatives: Derivatives, schema: Schema, values: Matrix, unnamed: Unnamed
) -> bool:
    """Apply a study's rule to a model without a formula, and say whether to blur the fit."""
    terms = Terms(schema.terms, values)
    derivatives.require_no_lone_rows(terms, with_target=True)
    if unnamed.groups:
        groups = np.column_stack(list(unnamed.groups.values())).astype(float)
        terms = Terms([*terms.names, *unnamed.groups], with_columns(values, groups))
    return derivatives.require_pairs(terms, np.pad(schema.means, (0, len(unnamed.groups))))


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
) -> "Design":
    """Return a formula's design, once it has pooled what it centres and scales by."""
    # Only a run with a formula pays for loading formulaic and pandas.
    from fedcons.data.formula.design import Design

    # A Cox model has no intercept, but its baseline hazard stands in for one.
    design = Design(formula.text, inputs, reduced=roles.intercept or roles.rule.has_follow_up_time)
    require_rows = partial(totals.require_rows_for_terms, rule, len(table), roles, target)
    size = design.size()
    require_rows(size.fewest_terms, size.pooled_expressions)
    design.learn(rule.network, table, rule)
    terms, _ = design.build()
    if not formula.is_intercept_only:
        require_terms(Schema([Column(term) for term in terms]), tabular=True)
    require_rows(len(terms), size.pooled_expressions)
    return design
