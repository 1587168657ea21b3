"""A formula with all that it has learnt from the sites, and its terms for a table's rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term
from scipy import sparse

from fedcons import notes
from fedcons.data.cells import LARGEST
from fedcons.data.disclosure import totals
from fedcons.data.disclosure.rule import Rule
from fedcons.data.formula.factors import (
    Evaluator,
    Moments,
    MomentSource,
    Value,
    Watcher,
)
from fedcons.data.formula.parsing import code_of, expand, factors_of, parse
from fedcons.data.formula.syntax import formula_error
from fedcons.data.schema import DENSE_LEVELS, Column, Schema, unknown_levels_warning
from fedcons.data.spelling import Matcher, listed, quote
from fedcons.data.table import MAX_COLUMNS, Matrix, Table, first_true
from fedcons.errors import InputError, PooledError
from fedcons.network.purposes import Purpose

if TYPE_CHECKING:  # prediction builds terms too, and should not have to load the transports
    from fedcons.network.exchange import Network


class Size(NamedTuple):
    """What can be told of a formula's width without building anything."""

    #: The terms that it would make if every factor left out a reference level.
    fewest_terms: int
    #: The expressions that it centres or scales, whose moments the sites pool.
    pooled_expressions: int


@dataclass
class Design:
    """A formula that is ready to turn rows into terms, in the same way at every site.

    `prepare` makes it and calls `learn`, and a saved model makes it again from model.json. Pickled
    models hold it, so it keeps its module, name and fields.
    """

    formula: str
    #: The columns that it is made from, with their levels and means.
    inputs: Schema
    #: Whether categories are compared with their first level, as they are beside an intercept.
    reduced: bool
    #: The fields of `Moments` for each expression that is centred or scaled, as they are stored.
    moments: dict[str, list[float]] = field(default_factory=dict)

    def size(self) -> Size:
        """Measure the formula before `learn`. One that makes too many terms is refused."""
        pooled = set()

        def note(code: str, values: np.ndarray) -> Moments:
            pooled.add(code)
            return Moments(mean=0, squared_deviations=1, rows=2)

        terms, factors = self.terms(), self._evaluate_factors(None, note)
        _require_few_columns(_count_columns(terms, factors, _width))
        return Size(_count_columns(terms, factors, _least_width), len(pooled))

    def learn(self, network: "Network", table: Table, rule: Rule) -> None:
        """Pool the moments that the formula needs, if the rule allows. All agents call it."""

        def pool_once(code: str, values: np.ndarray) -> Moments:
            if code not in self.moments:
                self.moments[code] = list(_pool_moments(network, values))
            return Moments(*self.moments[code])

        watcher = totals.expression_watcher(rule)
        factors = self._evaluate_factors(table if len(table) else None, pool_once, watcher)
        if rule.applies:
            for term in self.terms():
                _require_for_combinations(rule, term, factors)

    def build(self, table: Table | None = None) -> tuple[list[str], Matrix]:
        """Return the terms' names, and their values in the table's rows.

        Without a table, the matrix has no rows. A value that is undefined or huge is refused.
        """
        names, values = self.multiply_out(self.factors(table), 0 if table is None else len(table))
        if table is not None:
            _refuse_undefined(table, names, values)
        return names, values

    def factors(self, table: Table | None) -> dict[str, Value]:
        """Return each factor's values in the table's rows, by its text."""
        has_rows = table is not None and len(table) > 0
        return self._evaluate_factors(table if has_rows else None, self._learnt_moments)

    def _learnt_moments(self, code: str, values: np.ndarray) -> Moments:
        return Moments(*self.moments[code])

    def terms(self) -> list[Term]:
        """Return the right side's terms without the intercept, which the model keeps apart."""
        right = expand(self.formula, [column.name for column in self.inputs.columns]).right
        return [term for term in right if term.degree > 0 or str(term) != "1"]

    def _evaluate_factors(
        self, table: Table | None, moments: MomentSource, watcher: Watcher | None = None
    ) -> dict[str, Value]:
        """Return each factor's values, by its text. Without a table, they are for no rows."""
        columns = _InputColumns(self.inputs, table)
        evaluator = Evaluator(columns.values, columns.level, moments, watcher)
        made_categorical = [columns.find(name) for name in parse(self.formula).categorical]
        values = {}
        for factor in dict.fromkeys(factors_of(self.terms())):
            code = code_of(factor)
            if not code:
                continue
            column = columns.find(factor.expr)
            if column is not None and column in made_categorical and column.is_numbered:
                code = f"I({code})"  # beside C(x), a plain x of numbers is still those numbers
            values[factor.expr] = evaluator.evaluate(code)
        columns.warn_of_unknown_levels(evaluator.references)
        return values

    def multiply_out(
        self, factors: dict[str, Value], rows: int, every_level: bool = False
    ) -> tuple[list[str], Matrix]:
        """Have formulaic code the levels and form the products, from the factors' values.

        With `every_level`, it leaves out no reference level.
        """
        terms = self.terms()
        most_columns = _count_columns(terms, factors, _width)
        _require_few_columns(most_columns)
        as_sparse = rows > 0 and most_columns - len(terms) > DENSE_LEVELS
        # Given an intercept, formulaic leaves out each first level. Its column is cut off below.
        intercept = [Term([Factor("1", eval_method="literal")])] if self.reduced else []
        formula = SimpleFormula([*intercept, *map(_as_lookups, terms)])
        model_matrix = formula.get_model_matrix(
            pd.DataFrame(index=range(rows)),
            context=factors,
            output="sparse" if as_sparse else "numpy",
            na_action="ignore",
            ensure_full_rank=not every_level,
        )
        names = list(model_matrix.model_spec.column_names)[len(intercept) :]
        values = model_matrix.__wrapped__[:, len(intercept) :]
        if sparse.issparse(values):
            return names, sparse.csr_array(values, dtype=float)
        return names, np.array(values, dtype=float, order="C")


class _InputColumns:
    """A table's columns as a formula sees them: numbers with the mean filled in, or categories.

    Each is read once, when it is first asked for. Without a table, each has no rows.
    """

    def __init__(self, inputs: Schema, table: Table | None) -> None:
        self._columns = inputs.columns
        self._table = table
        self._matcher = Matcher([column.name for column in inputs.columns])
        self._own_names = [] if table is None else inputs.names_in(table)
        self._means = dict(zip(inputs.terms, inputs.means, strict=True))
        self._read: dict[int, Value] = {}

    def find(self, name: str) -> Column | None:
        position = self._matcher.find(name)
        return None if position is None else self._columns[position]

    def values(self, name: str, as_levels: bool) -> Value:
        """Return a column's values. The schema has already settled whether they are levels."""
        position = self._position_of(name)
        if position not in self._read:
            self._read[position] = self._read_column(position)
        return self._read[position]

    def level(self, name: str, level: object) -> int:
        """Return the position of a level that the formula gives by its name or by its code."""
        column = self._columns[self._position_of(name)]
        names = column.level_names
        position = Matcher(names, truths=True, codes=column.codes).find(level)
        if position is None:
            raise PooledError(
                f"model.formula: no site has the level {quote(level)}; there are {listed(names)}"
            )
        return position

    def warn_of_unknown_levels(self, references: dict[str, str]) -> None:
        """Say what the unknown levels count as, given the `Evaluator`'s references."""
        by_position = {self._position_of(name): level for name, level in references.items()}
        for position, values in self._read.items():
            unknown = np.count_nonzero(values.isna()) if isinstance(values, pd.Categorical) else 0
            if not unknown:
                continue
            name = self._columns[position].name
            effect = "none of its levels"  # the formula only compares the column with some
            if position in by_position:
                effect = f"its reference level, {quote(by_position[position])}"
            notes.own(unknown_levels_warning(int(unknown), name, effect), name)

    def _position_of(self, name: str) -> int:
        position = self._matcher.find(name)
        if position is None:
            raise PooledError(
                f"model.formula: the column {quote(name)} was left out, or has another role"
            )
        return position

    def _read_column(self, position: int) -> Value:
        column = self._columns[position]
        if self._table is None:
            if column.levels is None:
                return np.zeros(0)
            return pd.Categorical.from_codes(np.zeros(0, dtype=int), column.level_names)

        own_name = self._own_names[position]
        if column.levels is None:
            numbers = column.read_numbers(self._table, own_name)
            return np.where(np.isnan(numbers), self._means[column.name], numbers)
        codes = column.read_positions(self._table, own_name)
        return pd.Categorical.from_codes(codes, column.level_names)


def _pool_moments(network: "Network", values: np.ndarray) -> Moments:
    values = values[np.abs(values) <= LARGEST]  # the rest are refused later, by their rows
    rows, total = network.sum(Purpose.MOMENTS, len(values), values.sum())
    mean = total / max(rows, 1)
    (squared_deviations,) = network.sum(Purpose.MOMENTS, np.sum((values - mean) ** 2))
    return Moments(mean, squared_deviations, rows)


def _require_for_combinations(rule: Rule, term: Term, factors: dict[str, Value]) -> None:
    """Apply the rule to each combination of levels, if the term crosses several text columns."""
    values = [factors.get(factor.expr) for factor in term.factors]
    crossed = [value for value in values if value is not None and hasattr(value, "categories")]
    if len(crossed) > 1:
        widths = [_width(value) for value in crossed]
        # An unknown level has the code -1, and counts as the first.
        cells = np.ravel_multi_index([value.codes for value in crossed], widths, mode="clip")
        totals.require_for_interaction(rule, str(term), cells, math.prod(widths))


def _require_few_columns(most_columns: int) -> None:
    if most_columns > MAX_COLUMNS:
        raise formula_error(
            f"it makes up to {most_columns:,} terms, over the limit of {MAX_COLUMNS:,}"
        )


def _count_columns(
    terms: list[Term], factors: dict[str, Value], width_of: Callable[[Value], int]
) -> int:
    """Count the columns that the terms would make if each factor were so wide."""
    widths = {text: width_of(value) for text, value in factors.items()}
    total = 0
    for term in terms:
        total += math.prod(widths.get(factor.expr, 1) for factor in term.factors)
    return total


def _width(value: Value) -> int:
    """Count the columns of one factor, if no level is left out as a reference."""
    if isinstance(value, dict):  # a spline's basis
        return len(value)
    if hasattr(value, "categories"):
        return len(value.categories)
    return math.prod(value.shape[1:])


def _least_width(value: Value) -> int:
    """Count them without the one that an intercept may stand in for."""
    spans_intercept = isinstance(value, dict) or hasattr(value, "categories")
    return _width(value) - 1 if spans_intercept else _width(value)


def _as_lookups(term: Term) -> Term:
    """Make formulaic look up each of a term's factors by its text, so that it evaluates none."""
    return Term(
        Factor(factor.expr, eval_method="lookup") if code_of(factor) else factor
        for factor in term.factors
    )


def _refuse_undefined(table: Table, names: list[str], values: Matrix) -> None:
    """Refuse the first row in which a term is NaN, infinite or too large."""
    entries = values.data if sparse.issparse(values) else values
    is_sound = np.abs(entries) <= LARGEST  # which NaN is not
    if is_sound.all():
        return
    entry = first_true(~is_sound.ravel())
    if sparse.issparse(values):
        row = sparse.coo_array(values).row[entry]
        term = values.indices[entry]
    else:
        row, term = np.unravel_index(entry, values.shape)
    raise InputError(
        f"{table.place_of(row)}: the term {quote(names[term])} "
        "is not defined or too large there; correct the row, or model.formula"
    )
