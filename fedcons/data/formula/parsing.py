"""What a formula says, as far as that needs no data."""

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Factor, Term, Token

from fedcons.data.formula.factors import Evaluator, Moments, Value
from fedcons.data.formula.names import StandIns
from fedcons.data.formula.syntax import formula_error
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
OTHERS = "(the others)"


@dataclass
class Formula:
    """What `parse` found in a formula: the columns that it uses, and in which roles."""

    text: str
    intercept: bool
    #: The left side's column, if there is a left side.
    target: str | None = None
    #: The whole left side, if it is more than that column, such as "log(y)".
    response: str | None = None
    #: The target's levels that the left side names, as in I(stage == "III").
    target_levels: list[str] = field(default_factory=list)
    #: The columns that the right side names, and those of them that it takes as levels.
    columns: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    #: Whether it has a `.`, which stands for all other columns.
    takes_others: bool = False
    #: The columns that it subtracts from `.`, as in `. - id`. They may still be in other terms.
    subtracted: list[str] = field(default_factory=list)
    #: The columns whose contrasts depend on the order of their levels.
    ordered: list[str] = field(default_factory=list)
    #: Powers of one column outside a call, such as age**2, which stand for the column itself.
    idle_powers: list[str] = field(default_factory=list)

    @property
    def is_intercept_only(self) -> bool:
        return not (self.columns or self.takes_others)


class _Uses(NamedTuple):
    """What `_uses_of` found in some terms."""

    #: For each column, whether the terms take it as levels.
    is_categorical: dict[str, bool]
    levels: list[str]
    ordered: list[str]


class Sides(NamedTuple):
    """The terms on each side of a formula's `~`. Those on the right are in order of degree."""

    left: list[Term]
    right: list[Term]
    #: See `Formula.idle_powers`.
    idle_powers: list[str]


def parse(text: str) -> Formula:
    """Read a formula, and refuse it if it is malformed or calls anything that is not allowed."""
    # The names of columns are tidied in the same ways. A pasted formula may have no-break spaces.
    text = unicodedata.normalize("NFC", text).replace("\u00a0", " ")
    left, right, idle_powers = expand(text, [OTHERS])
    uses = _uses_of(right, may_centre=True)
    intercept = any(str(term) == "1" for term in right)
    if not uses.is_categorical and not intercept:
        raise formula_error("its right side has no column")
    columns = [name for name in uses.is_categorical if name != OTHERS]
    formula = Formula(
        text,
        intercept=intercept,
        columns=columns,
        categorical=[name for name in columns if uses.is_categorical[name]],
        takes_others=OTHERS in uses.is_categorical,
        ordered=uses.ordered,
        idle_powers=idle_powers,
    )
    if left:
        _parse_left_side(formula, left)
    if formula.takes_others:
        formula.subtracted = _subtracted_from_others(formula)
    return formula


def _subtracted_from_others(formula: Formula) -> list[str]:
    """Return the names that no term has as a plain factor, even if `.` stands for them."""
    written = (token.token for token in tokenize(formula.text) if token.kind is Token.Kind.NAME)
    names = [name for name in dict.fromkeys(written) if name not in (".", formula.target)]
    left_in = {factor.expr for factor in factors_of(expand(formula.text, [OTHERS, *names]).right)}
    return [name for name in names if name not in left_in]


def _parse_left_side(formula: Formula, terms: list[Term]) -> None:
    """Fill in the formula's target, and the whole left side if it transforms that."""
    factors = factors_of(terms)
    uses = _uses_of(terms, may_centre=False)
    is_one_column = len(factors) == 1 and len(uses.is_categorical) == 1
    if not is_one_column or (any(uses.is_categorical.values()) and not uses.levels):
        raise formula_error(
            "the left side must be one column, or a transform of one such as log(y) or I(y > 30)"
        )
    (factor,) = factors
    (target,) = uses.is_categorical
    if target in formula.columns:
        raise formula_error(f"{quote(target)} is on both sides")
    formula.target = target
    formula.response = None if factor.expr == target else factor.expr
    formula.target_levels = uses.levels


def _uses_of(terms: list[Term], may_centre: bool) -> _Uses:
    """Find the columns and levels that the terms use.

    This evaluates them on no rows, which also finds whatever is not allowed.
    """
    is_categorical: dict[str, bool] = {}
    levels = []

    def record_column(name: str, as_levels: bool) -> Value:
        is_categorical[name] = as_levels or is_categorical.get(name, False)
        return pd.Categorical([]) if as_levels else np.zeros(0)

    def record_level(name: str, level: object) -> int:
        levels.append(str(level))
        return 0

    def placeholder_moments(code: str, values: np.ndarray) -> Moments:
        if not may_centre:
            raise formula_error("the left side cannot be centred or scaled")
        return Moments(mean=0, squared_deviations=1, rows=2)

    evaluator = Evaluator(record_column, record_level, placeholder_moments)
    for code in dict.fromkeys(code_of(factor) for factor in factors_of(terms)):
        if code and np.isscalar(evaluator.evaluate(code)):
            raise formula_error(f"{quote(code)} uses no column")
    return _Uses(is_categorical, levels, sorted(evaluator.ordered))


def expand(text: str, columns: Sequence[str]) -> Sides:
    """Multiply a formula out into its terms. `columns` are those that `.` stands for."""
    if len(text) > MAX_LENGTH:
        raise formula_error(f"it is over the limit of {MAX_LENGTH:,} characters")
    context = {"__formulaic_variables_available__": list(columns)}
    stand_ins = StandIns()
    try:
        plain_text = stand_ins.hide(text)
        # A short formula can make too many terms to build, so they are counted first.
        tree = _PARSER.get_ast(plain_text, context=dict(context))
        if _bound_terms(tree, len(columns)) > MAX_COLUMNS:
            raise formula_error(
                f"it is over the limit of {MAX_COLUMNS:,} terms, or has a bad power"
            )
        idle_powers = [stand_ins.restore(power) for power in _idle_powers(tree)]
        sides = _PARSER.get_terms(plain_text, context=context)
    except InputError:
        raise
    except FormulaicError as error:
        reason = stand_ins.restore(str(error).splitlines()[0])
        raise formula_error(f"{quote(text)} cannot be read: {reason}") from None
    except RecursionError:
        raise formula_error("it is too long or too deeply nested; use . for many columns") from None
    except Exception:  # formulaic lets through whatever Python's own parser raises
        raise formula_error(f"{quote(text)} cannot be read; write it as y ~ a + b") from None

    has_left_side = "lhs" in sides
    left = sides.lhs if has_left_side else []
    right = sides.rhs if has_left_side else sides.root
    if any(len(term.factors) > MAX_FACTORS for term in right):
        raise formula_error(f"an interaction is over the limit of {MAX_FACTORS} factors")
    left, right = ([_with_names(term, stand_ins) for term in side] for side in (left, right))
    return Sides(left, sorted(right, key=lambda term: term.degree), idle_powers)


def _with_names(term: Term, stand_ins: StandIns) -> Term:
    return Term(
        Factor(stand_ins.restore(factor.expr), eval_method="python")
        if factor.eval_method == Factor.EvalMethod.PYTHON
        else factor
        for factor in term.factors
    )


def _idle_powers(node: ASTNode | Token | None) -> list[str]:
    if not isinstance(node, ASTNode):
        return []
    if node.operator.symbol in ("**", "^") and isinstance(node.args[0], Token):
        return [f"{node.args[0]}**{node.args[1]}"]
    return [power for operand in node.args for power in _idle_powers(operand)]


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
