"""The values of a formula's factors. Only what `allowed.py` lists can run.

A factor is written as a Python expression, but a formula may come from another site or from a
stored model. So its syntax tree is walked here, and is never given to `eval`.
"""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import transforms
from formulaic.materializers import FactorValues

from fedcons.data.formula.allowed import (
    FUNCTIONS,
    IDENTITY,
    OPERATORS,
    ORDERED_CONTRASTS,
    POOLED,
    REFUSED,
    WOULD_LEARN,
    Function,
)
from fedcons.data.formula.names import as_python
from fedcons.data.formula.syntax import (
    arguments_of,
    column_named_by,
    formula_error,
    function_called_by,
    is_condition,
    joins_conditions,
    literal_options,
    not_allowed,
    number_written,
    read_contrasts,
    require_cheap_to_repeat,
    require_column,
)
from fedcons.data.spelling import Matcher, listed, number_in, quote
from fedcons.errors import InputError

#: Numbers, a `pandas.Categorical`, or the several columns that a formulaic transform makes.
Value = Any


class Moments(NamedTuple):
    """What centring and scaling need to know of an expression's values at all sites together."""

    mean: float
    squared_deviations: float
    rows: float


#: Gives a column's values, from its name and whether it is wanted as levels.
ColumnSource = Callable[[str, bool], Value]
#: Gives an expression's moments, from its text and this site's values of it.
MomentSource = Callable[[str, np.ndarray], Moments]
#: Gives the position of a level that the formula names, from its column's name and the level.
LevelSource = Callable[[str, object], int]
#: Is shown the text and the values of each expression, before anything is made of them.
Watcher = Callable[[str, np.ndarray], None]


_SPLINE_OPTIONS = (
    "df",
    "knots",
    "degree",
    "include_intercept",
    "lower_bound",
    "upper_bound",
    "extrapolation",
)
_MAX_DEGREE = 10
#: The levels that C makes of a condition.
_TRUTH_LEVELS = ["False", "True"]


@dataclass
class Evaluator:
    """Works out a factor's values from its text, and refuses anything that is not allowed.

    Whoever makes it says where columns, levels and moments come from. So the same walk serves to
    check a formula on no rows, to pool its moments in training, and to encode new rows.
    """

    column: ColumnSource
    level: LevelSource
    moments: MomentSource
    watcher: Watcher | None = None
    #: The reference level of each column that has been made into terms. An unknown level counts
    #: as that.
    references: dict[str, str] = field(default_factory=dict)
    #: The columns whose contrasts depend on the order of their levels.
    ordered: set[str] = field(default_factory=set)

    def evaluate(self, code: str) -> Value:
        """Return an expression's values. A row for which it is undefined gets NaN or infinity."""
        try:
            with np.errstate(all="ignore"):
                node = ast.parse(as_python(code), mode="eval").body
                value = self._watched(node, self._value(node))
                if isinstance(value, pd.Categorical):
                    return self._with_reference(node, value, reference=0)
                return value
        except InputError:
            raise
        except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, MemoryError):
            raise formula_error(
                f"{quote(code)} cannot be worked out; check its arguments"
            ) from None

    def _watched(self, node: ast.expr, value: Value) -> Value:
        """Show the watcher one column of numbers that has been worked out, and return it."""
        is_computed = type(value) is np.ndarray and value.ndim == 1 and not column_named_by(node)
        if self.watcher and is_computed:
            self.watcher(ast.unparse(node), value)
        return value

    def _value(self, node: ast.expr) -> Value:
        column_name = column_named_by(node)
        if column_name:
            return self.column(column_name, False)
        match node:
            case ast.Constant(int(number) | float(number)):
                return float(number)
            case ast.Compare():
                return self._compare(node)
            case ast.BoolOp(operator, operands):
                return _as_floats(reduce(OPERATORS[type(operator)], map(self._numbers, operands)))
            case ast.BinOp(op=ast.BitXor()):
                raise formula_error(
                    f"{quote(ast.unparse(node))} has ^, which is no power inside a call; write **"
                )
            case ast.Call(ast.Attribute(column, "isin"), [choices], []):
                return _as_floats(self._is_among(column, choices))
            case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
                return self._operate(operator, left, right)
            case ast.UnaryOp(operator, operand) if type(operator) in OPERATORS:
                return self._operate(operator, operand)
            case ast.Call():
                function_name = function_called_by(node)
                if function_name:
                    return self._call(function_name, node)
        raise not_allowed(node)

    def _numbers(self, node: ast.expr) -> np.ndarray:
        """Evaluate what must be one column of numbers. Levels will do if they all spell one."""
        value = self._watched(node, self._value(node))
        fault = "is not one column of numbers"
        if isinstance(value, FactorValues):
            raise formula_error(f"{quote(ast.unparse(node))} {fault}")
        if not isinstance(value, pd.Categorical):
            return np.asarray(value, dtype=float)
        numbers = [number_in(level) for level in value.categories]
        if None in numbers:
            advice = "if it has value labels, data.numeric keeps its codes"
            raise formula_error(f"{quote(ast.unparse(node))} {fault}; {advice}")
        # An unknown level has the code -1, which picks the NaN.
        return np.array([*numbers, np.nan], dtype=float)[value.codes]

    def _compare(self, node: ast.Compare) -> Value:
        """Evaluate a comparison, or a chain of them such as 50 <= age < 65."""
        operands = [node.left, *node.comparators]
        if len(node.ops) > 1:
            if any(map(joins_conditions, operands)):  # Python binds & and | first
                raise formula_error(
                    f"{quote(ast.unparse(node))} needs parentheses round each comparison, as in "
                    "(age > 50) & (age < 65)"
                )
            for middle in operands[1:-1]:
                require_cheap_to_repeat(middle)
            links = [
                ast.Compare(left, [comparison], [right])
                for comparison, (left, right) in zip(node.ops, pairwise(operands), strict=True)
            ]
            return _as_floats(reduce(np.logical_and, map(self._numbers, links)))

        (comparison,), (left, right) = node.ops, operands
        if isinstance(comparison, ast.In | ast.NotIn):
            holds = self._is_among(left, right)
        elif isinstance(comparison, ast.Eq | ast.NotEq):
            holds = self._are_equal(left, right)
        elif type(comparison) in OPERATORS:
            return self._operate(comparison, left, right)
        else:
            raise not_allowed(node)
        return _as_floats(~holds if isinstance(comparison, ast.NotIn | ast.NotEq) else holds)

    def _is_among(self, left: ast.expr, choices: ast.expr) -> np.ndarray:
        if not isinstance(choices, ast.List | ast.Tuple | ast.Set) or not choices.elts:
            raise formula_error(
                f'{quote(ast.unparse(choices))} must be a list, such as ["I", "II"]'
            )
        require_cheap_to_repeat(left)
        return reduce(np.logical_or, (self._are_equal(left, choice) for choice in choices.elts))

    def _are_equal(self, left: ast.expr, right: ast.expr) -> np.ndarray:
        """Compare two columns of numbers, or a column with one of its levels or codes."""
        if isinstance(left, ast.Constant):
            left, right = right, left
        if isinstance(right, ast.Constant) and isinstance(right.value, str):
            name = require_column(left)
            return np.asarray(self.column(name, True).codes == self.level(name, right.value))
        name_if_any, code = column_named_by(left), number_written(right)
        if name_if_any and code is not None:
            values = self.column(name_if_any, False)
            if isinstance(values, pd.Categorical) and None in map(number_in, values.categories):
                return np.asarray(values.codes == self.level(name_if_any, code))
        return np.asarray(np.equal(self._numbers(left), self._numbers(right)))

    def _with_reference(
        self, node: ast.expr, levels: pd.Categorical, reference: int
    ) -> pd.Categorical:
        """Put the level at the position `reference` in place of every unknown one."""
        name = column_named_by(node)
        if name is None or levels.categories.empty:
            return levels
        self.references.setdefault(name, levels.categories[reference])
        return levels.fillna(levels.categories[reference])

    def _operate(self, operator: ast.AST, *operands: ast.expr) -> Value:
        function = OPERATORS[type(operator)]
        return _as_floats(function(*map(self._numbers, operands)))

    def _call(self, name: str, call: ast.Call) -> Value:
        written_name = ast.unparse(call.func)
        if name == "C":
            return self._categorical(call)
        if name == "bs":
            return self._spline(call)
        if name == "poly":
            return self._polynomial(call)
        if name in FUNCTIONS:
            return self._apply(FUNCTIONS[name], written_name, call)
        if name in POOLED:
            values = self._apply(IDENTITY, written_name, call)
            moments = self.moments(ast.unparse(call.args[0]), values)
            return _centre_and_scale(name, values, moments)

        _, _, last_part = name.rpartition(".")
        if last_part in REFUSED:
            raise formula_error(f"{written_name} {REFUSED[last_part]}")
        allowed = ", ".join(["C", "bs", "poly", *POOLED, *FUNCTIONS])
        raise formula_error(
            f"{quote(written_name)} is not allowed, since a formula runs no code; use {allowed}"
        )

    def _apply(self, function: Function, written_name: str, call: ast.Call) -> Value:
        if call.keywords or len(call.args) != function.argument_count:
            raise formula_error(
                f"{written_name} takes {function.argument_count} argument(s), without names"
            )
        return function.apply(*map(self._numbers, call.args))

    def _categorical(self, call: ast.Call) -> Value:
        """Evaluate C(column) or C(column, contrasts). A condition may stand for the column."""
        options = arguments_of(call)[1:]
        has_other_keyword = any(keyword.arg != "contrasts" for keyword in call.keywords)
        if not call.args or len(options) > 1 or has_other_keyword:
            raise formula_error("C takes a column and its contrasts; declare levels in data.levels")
        subject = call.args[0]
        name = column_named_by(subject)
        if name is not None:
            levels = self.column(name, True)
        elif is_condition(subject):
            levels = pd.Categorical.from_codes(self._numbers(subject).astype(int), _TRUTH_LEVELS)
        else:
            raise formula_error(
                f"only a column or a condition has levels, and {quote(ast.unparse(subject))} is "
                "neither; add it to the files as a column"
            )
        if not options:
            return transforms.C(
                self._with_reference(subject, levels, 0), levels=list(levels.categories)
            )

        kind, given_reference = read_contrasts(options[0], len(levels.categories))
        if name is not None and kind in ORDERED_CONTRASTS:
            self.ordered.add(name)
        if given_reference is None:
            reference = 0
        elif name is None:
            reference = _truth_position(given_reference)
        else:
            reference = self.level(name, given_reference)
        arguments = []
        if given_reference is not None and not levels.categories.empty:
            arguments = [levels.categories[reference]]
        contrasts = getattr(transforms.ContrastsRegistry, kind)(*arguments)
        known = self._with_reference(subject, levels, reference)
        return transforms.C(known, contrasts, levels=list(levels.categories))

    def _spline(self, call: ast.Call) -> Value:
        """Evaluate bs(...), whose knots and bounds must be given so that all sites' are alike."""
        options = literal_options(call, *_SPLINE_OPTIONS)
        lacks_bound = options.get("lower_bound") is None or options.get("upper_bound") is None
        if options.get("df") or lacks_bound:
            raise formula_error(
                f"bs {WOULD_LEARN}; give it knots, lower_bound and upper_bound, and no df"
            )
        if options.get("degree", 3) not in range(_MAX_DEGREE + 1):
            raise formula_error(f"bs takes a degree from 0 to {_MAX_DEGREE}")
        if options.get("extrapolation", "raise") == "raise":
            options["extrapolation"] = "na"  # a value out of bounds is then refused by its row
        return transforms.basis_spline(self._numbers(call.args[0]), **options, _state={})

    def _polynomial(self, call: ast.Call) -> Value:
        """Evaluate poly(...), as plain powers, since orthogonal ones would depend on the rows."""
        options = literal_options(call, "degree", "raw")
        if not options.get("raw"):
            raise formula_error(f"poly {WOULD_LEARN}; add raw=True, or use I(center(x)**2)")
        if options.get("degree", 1) not in range(1, _MAX_DEGREE + 1):
            raise formula_error(f"poly takes a degree from 1 to {_MAX_DEGREE}")
        return FactorValues(transforms.poly(self._numbers(call.args[0]), **options, _state={}))


def _as_floats(values: Value) -> Value:
    """Turn truth values into 0.0 and 1.0. Unlike `np.asarray`, this leaves a scalar a scalar."""
    return 1.0 * values


def _centre_and_scale(function: str, values: np.ndarray, moments: Moments) -> np.ndarray:
    """Apply one of `POOLED`. "scale" takes the sample's variance, and "standardize" the rows'."""
    centred = values - moments.mean
    if function == "center":
        return centred
    degrees_of_freedom = moments.rows - 1 if function == "scale" else moments.rows
    return centred / np.sqrt(moments.squared_deviations / max(1, degrees_of_freedom))


def _truth_position(level: object) -> int:
    position = Matcher(_TRUTH_LEVELS, truths=True, codes={"0": "False", "1": "True"}).find(level)
    if position is None:
        raise formula_error(
            f"a condition has the levels {listed(_TRUTH_LEVELS)}, not {quote(level)}"
        )
    return position
