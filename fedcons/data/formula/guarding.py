"""Applying a study's rule to the terms that a formula makes.

The search for rows that subtraction leaves alone shows which terms are collinear. If a formula's
author has singled a row out, that could give its values. So the search is made three times, and
each time sees more: the thresholds, then the terms with made-up numbers, and then the real terms.
"""

import numpy as np
import pandas as pd

from fedcons import notes
from fedcons.data.agreement.moments import pooled_means
from fedcons.data.disclosure import totals
from fedcons.data.disclosure.derivatives import Derivatives, Terms
from fedcons.data.disclosure.subtraction import MOST_TERMS
from fedcons.data.formula.design import Design
from fedcons.data.formula.factors import Value
from fedcons.data.formula.parsing import factors_of
from fedcons.data.formula.vouching import is_threshold
from fedcons.data.table import Table
from fedcons.errors import InputError

#: A value that has this share of a site's rows is no secret, and is not made up.
_COMMON_SHARE = 0.1


def guard_formula(derivatives: Derivatives, design: Design, table: Table, terms: Terms) -> bool:
    """Refuse terms that would show rows, and say whether to blur the fit. All sites call it."""
    rule, rows = derivatives.rule, len(table)
    if len(terms.names) > MOST_TERMS:
        raise InputError(
            f"in a study, model.formula may make at most {MOST_TERMS:,} terms, since "
            "site.min_count has them all compared; do without a formula"
        )
    with notes.muted():  # they were given when the terms were built
        factors = design.factors(table)

    thresholds = {
        factor.expr: factors[factor.expr]
        for factor in factors_of(design.terms())
        if is_threshold(factor)
    }
    if thresholds:
        columns = [getattr(value, "codes", value) for value in thresholds.values()]
        derivatives.require_no_lone_rows(Terms([*thresholds], np.column_stack(columns) * 1.0))
    totals.require_for_terms(rule, *terms, in_formula=True)
    made_up = {text: _made_up(value) for text, value in factors.items()} | thresholds
    _, values = design.multiply_out(made_up, rows)
    derivatives.require_no_lone_rows(Terms(terms.names, values))
    derivatives.require_no_lone_rows(terms, with_target=True)

    plain = {text: _without_contrasts(value) for text, value in factors.items()}
    every_level = Terms(*design.multiply_out(plain, rows, every_level=True))
    totals.require_for_terms(rule, *every_level, in_formula=True)
    return derivatives.require_pairs(every_level, pooled_means(rule.network, every_level.values))


def _made_up(factor: Value) -> Value:
    """Put random numbers in the place of a factor's own, but for its common ones."""
    if hasattr(factor, "categories") or isinstance(factor, dict):  # levels, or an approved spline
        return factor
    values = np.array(factor, dtype=float)
    for column in np.atleast_2d(values.T):
        _, positions, counts = np.unique(column, return_inverse=True, return_counts=True)
        is_rare = counts[positions] < _COMMON_SHARE * len(column)
        if is_rare.any():
            draws = np.random.default_rng().standard_normal(is_rare.sum())
            column[is_rare] = column.mean() + column.std() * draws
    return values


def _without_contrasts(factor: Value) -> Value:
    if hasattr(factor, "categories"):
        return pd.Categorical.from_codes(factor.codes, factor.categories)
    return factor
