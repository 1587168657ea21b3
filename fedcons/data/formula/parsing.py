"""What a formula says, as far as that needs no data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token

from fedcons.data.formula.factors import Evaluator, Moments, Value, Watcher, formula_error
from fedcons.data.spelling import quote
from fedcons.data.table import MAX_COLUMNS
from fedcons.errors import InputError

#: The most characters in a formula, and the most factors in one of its terms.
MAX_LENGTH = 4000
MAX_FACTORS = 6
#: The powers to which terms may be raised, as in (a + b + c)**2.
_POWERS = {str(power) for power in range(1, 21)}
_PARSER = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.TWOSIDED)
#: Stands for the columns of `.` until they are known.
_OTHERS = "(the others)"


@dataclass
class Formula:
    """What `parse` found in a formula: the columns that it uses, and in which roles."""

    text: str
    intercept: bool
    #: The left side's column, if there is a left side.
    target: str | None = None
    #: The whole left side, if it is more than that column, such as "log(y)".
    response: str | None = None
    #: The columns that the right side names, and those of them that it takes as levels.
    columns: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    #: Whether it has a `.`, which stands for all other columns.
    takes_others: bool = False


class Sides(NamedTuple):
    """The terms on each side of a formula's `~`. Those on the right are in order of degree."""

    left: list[Term]
    right: list[Term]


def parse(text: str) -> Formula:
    """Read a formula, and refuse it if it is malformed or calls anything that is not allowed."""
    left, right = expand(text, [_OTHERS])
    is_categorical = _columns_of(right, may_centre=True)
    if not is_categorical:
        raise formula_error("its right side has no column")
    columns = [name for name in is_categorical if name != _OTHERS]
    formula = Formula(
        text,
        intercept=any(str(term) == "1" for term in right),
        columns=columns,
        categorical=[name for name in columns if is_categorical[name]],
        takes_others=_OTHERS in is_categorical,
    )
    if left:
        formula.target, formula.response = _parse_left_side(left)
        if formula.target in columns:
            raise formula_error(f"{quote(formula.target)} is on both sides")
    return formula


def _parse_left_side(terms: list[Term]) -> tuple[str, str | None]:
    """Return the target's column, and the whole left side if it transforms that."""
    factors = factors_of(terms)
    is_categorical = _columns_of(terms, may_centre=False)
    if len(factors) != 1 or len(is_categorical) != 1 or any(is_categorical.values()):
        raise formula_error("the left side must be one column, or a transform such as log(y)")
    (factor,) = factors
    (target,) = is_categorical
    return target, None if factor.expr == target else factor.expr


def _columns_of(terms: list[Term], may_centre: bool) -> dict[str, bool]:
    """Map each column that the terms use to whether they take it as levels.

    This evaluates them on no rows, which also finds whatever is not allowed.
    """
    is_categorical: dict[str, bool] = {}

    def record_column(name: str, as_levels: bool) -> Value:
        is_categorical[name] = as_levels or is_categorical.get(name, False)
        return pd.Categorical([]) if as_levels else np.zeros(0)

    def placeholder_moments(code: str, values: np.ndarray) -> Moments:
        if not may_centre:
            raise formula_error("the left side cannot be centred or scaled")
        return Moments(mean=0, squared_deviations=1, rows=2)

    evaluator = Evaluator(record_column, placeholder_moments)
    for code in dict.fromkeys(code_of(factor) for factor in factors_of(terms)):
        if code and np.isscalar(evaluator.evaluate(code)):
            raise formula_error(f"{quote(code)} uses no column")
    return is_categorical


def expand(text: str, columns: Sequence[str]) -> Sides:
    """Multiply a formula out into its terms. `columns` are those that `.` stands for."""
    if len(text) > MAX_LENGTH:
        raise formula_error(f"it is over the limit of {MAX_LENGTH:,} characters")
    context = {"__formulaic_variables_available__": list(columns)}
    try:
        # A short formula can make too many terms to build, so they are counted first.
        tree = _PARSER.get_ast(text, context=dict(context))
        if _bound_terms(tree, len(columns)) > MAX_COLUMNS:
            raise formula_error(
                f"it is over the limit of {MAX_COLUMNS:,} terms, or has a bad power"
            )
        sides = _PARSER.get_terms(text, context=context)
    except InputError:
        raise
    except FormulaicError as error:
        reason = str(error).splitlines()[0]
        raise formula_error(f"{quote(text)} cannot be read: {reason}") from None
    except Exception:  # formulaic lets through whatever Python's own parser raises
        raise formula_error(f"{quote(text)} cannot be read; write it as y ~ a + b") from None

    has_left_side = "lhs" in sides
    left = sides.lhs if has_left_side else []
    right = sides.rhs if has_left_side else sides.root
    if any(len(term.factors) > MAX_FACTORS for term in right):
        raise formula_error(f"an interaction is over the limit of {MAX_FACTORS} factors")
    return Sides(list(left), sorted(right, key=lambda term: term.degree))


def _bound_terms(node: ASTNode | Token | None, columns: int) -> float:
    """Return at least as many terms as expanding the node builds. A bad power gives infinity."""
    if not isinstance(node, ASTNode):
        return 1
    counts = [_bound_terms(operand, columns) for operand in node.args]
    match node.operator.symbol:
        case "**" | "^":
            power = str(node.args[1])
            return counts[0] ** int(power) if power in _POWERS else math.inf
        case ".":
            count: float = columns
        case ":":
            count = math.prod(counts)
        case "*":
            count = math.prod(counts) + sum(counts)
        case _:
            count = sum(counts)
    return count if count <= MAX_COLUMNS else math.inf


def factors_of(terms: list[Term]) -> list[Factor]:
    """List every term's factors in order, as often as they occur."""
    return [factor for term in terms for factor in term.factors]


def code_of(factor: Factor) -> str | None:
    """Return the expression that gives a factor's values, or None if it is just a number."""
    if factor.eval_method == Factor.EvalMethod.LOOKUP:
        return f"`{factor.expr}`"
    if factor.eval_method != Factor.EvalMethod.LITERAL:
        return factor.expr
    is_number = factor.expr.replace(".", "", 1).isdecimal()
    if not is_number:
        raise formula_error(
            f"{quote(factor.expr)} is no column; put a name with spaces in backticks"
        )
    return None


def transform_target(response: str, y: np.ndarray, watcher: Watcher | None = None) -> np.ndarray:
    """Apply a formula's left side, such as "log(y)", to the target's values."""

    def the_target(name: str, as_levels: bool) -> Value:
        return y

    def no_moments(code: str, values: np.ndarray) -> Moments:
        raise ValueError("`parse` lets no left side be centred or scaled")

    values = Evaluator(the_target, no_moments, watcher).evaluate(response)
    if np.shape(values) != y.shape:
        raise formula_error("the left side must make one column")
    return np.asarray(values, dtype=float)
