"""The values of a formula's factors. Only what `allowed.py` lists can run.

A factor is written as a Python expression, but a formula may come from another site or from a
stored model. So its syntax tree is walked here, and is never given to `eval`.
"""

import ast
import re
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
    CONTRASTS,
    FUNCTIONS,
    IDENTITY,
    MAX_CONTRAST_LEVELS,
    OPERATORS,
    ORDERED_CONTRASTS,
    POOLED,
    REFUSED,
    WOULD_LEARN,
    Function,
)
from fedcons.data.formula.names import as_python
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


def formula_error(fault: str) -> InputError:
    return InputError(f"model.formula: {fault}")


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
        is_computed = type(value) is np.ndarray and value.ndim == 1 and not _column_name(node)
        if self.watcher and is_computed:
            self.watcher(ast.unparse(node), value)
        return value

    def _value(self, node: ast.expr) -> Value:
        column_name = _column_name(node)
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
            case ast.Call(function):
                function_name = _dotted_name(function)
                if function_name:
                    return self._call(function_name, node)
        raise _not_allowed(node)

    def _numbers(self, node: ast.expr) -> np.ndarray:
        """Evaluate what must be one column of numbers. Levels will do if they all spell one."""
        value = self._watched(node, self._value(node))
        fault = f"{quote(ast.unparse(node))} is not one column of numbers"
        if isinstance(value, FactorValues):
            raise formula_error(fault)
        if not isinstance(value, pd.Categorical):
            return np.asarray(value, dtype=float)
        numbers = [number_in(level) for level in value.categories]
        if None in numbers:
            raise formula_error(f"{fault}; if it has value labels, data.numeric keeps its codes")
        # An unknown level has the code -1, which picks the NaN.
        return np.array([*numbers, np.nan], dtype=float)[value.codes]

    def _compare(self, node: ast.Compare) -> Value:
        """Evaluate a comparison, or a chain of them such as 50 <= age < 65."""
        operands = [node.left, *node.comparators]
        if len(node.ops) > 1:
            if any(map(_joins_conditions, operands)):  # Python binds & and | first
                raise formula_error(
                    f"{quote(ast.unparse(node))} needs parentheses round each comparison, as in "
                    "(age > 50) & (age < 65)"
                )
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
            raise _not_allowed(node)
        return _as_floats(~holds if isinstance(comparison, ast.NotIn | ast.NotEq) else holds)

    def _is_among(self, left: ast.expr, choices: ast.expr) -> np.ndarray:
        if not isinstance(choices, ast.List | ast.Tuple | ast.Set) or not choices.elts:
            raise formula_error(
                f'{quote(ast.unparse(choices))} must be a list, such as ["I", "II"]'
            )
        return reduce(np.logical_or, (self._are_equal(left, choice) for choice in choices.elts))

    def _are_equal(self, left: ast.expr, right: ast.expr) -> np.ndarray:
        """Compare two columns of numbers, or a column with one of its levels or codes."""
        if isinstance(left, ast.Constant):
            left, right = right, left
        if isinstance(right, ast.Constant) and isinstance(right.value, str):
            name = _require_column(left)
            return np.asarray(self.column(name, True).codes == self.level(name, right.value))
        name_if_any, code = _column_name(left), _number_written(right)
        if name_if_any and code is not None:
            values = self.column(name_if_any, False)
            if isinstance(values, pd.Categorical) and None in map(number_in, values.categories):
                return np.asarray(values.codes == self.level(name_if_any, code))
        return np.asarray(np.equal(self._numbers(left), self._numbers(right)))

    def _with_reference(
        self, node: ast.expr, levels: pd.Categorical, reference: int
    ) -> pd.Categorical:
        """Put the level at the position `reference` in place of every unknown one."""
        name = _column_name(node)
        if name is None or levels.categories.empty:
            return levels
        self.references.setdefault(name, levels.categories[reference])
        return levels.fillna(levels.categories[reference])

    def _operate(self, operator: ast.AST, *operands: ast.expr) -> Value:
        function = OPERATORS[type(operator)]
        return _as_floats(function(*map(self._numbers, operands)))

    def _call(self, written_name: str, call: ast.Call) -> Value:
        name = re.sub(r"^(np|numpy)\.", "", written_name)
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
        options = _arguments(call)[1:]
        has_other_keyword = any(keyword.arg != "contrasts" for keyword in call.keywords)
        if not call.args or len(options) > 1 or has_other_keyword:
            raise formula_error("C takes a column and its contrasts; declare levels in data.levels")
        subject = call.args[0]
        name = _column_name(subject)
        if name is not None:
            levels = self.column(name, True)
        elif _is_condition(subject):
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

        kind, given_reference = _read_contrasts(options[0], len(levels.categories))
        if name is not None and kind in ORDERED_CONTRASTS:
            self.ordered.add(name)
        reference = 0
        if given_reference is not None:
            reference = (
                _truth_position(given_reference)
                if name is None
                else self.level(name, given_reference)
            )
        arguments = []
        if given_reference is not None and not levels.categories.empty:
            arguments = [levels.categories[reference]]
        contrasts = getattr(transforms.ContrastsRegistry, kind)(*arguments)
        known = self._with_reference(subject, levels, reference)
        return transforms.C(known, contrasts, levels=list(levels.categories))

    def _spline(self, call: ast.Call) -> Value:
        """Evaluate bs(...), whose knots and bounds must be given so that all sites' are alike."""
        options = _literal_options(call, *_SPLINE_OPTIONS)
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
        options = _literal_options(call, "degree", "raw")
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


def _dotted_name(node: ast.expr) -> str | None:
    """Return a name such as "age" or "np.log", or None if the node is anything else."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute):
        owner = _dotted_name(node.value)
        if owner:
            return f"{owner}.{node.attr}"
    return None


def _column_name(node: ast.expr) -> str | None:
    """Return the column that a node names, plainly or as Q("a name"), or None if it names none."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return _dotted_name(node)


def _arguments(call: ast.Call) -> list[ast.expr]:
    return [*call.args, *(keyword.value for keyword in call.keywords)]


def _literal_options(call: ast.Call, *names: str) -> dict[str, Any]:
    """Return a call's arguments after the first, by name. Their values must be written out."""
    given = dict(zip(names, call.args[1:], strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    has_unknown_name = any(name not in names for name in given)
    if not call.args or len(call.args) > len(names) + 1 or has_unknown_name:
        raise formula_error(f"{ast.unparse(call.func)} takes a column, and then {', '.join(names)}")
    return {name: ast.literal_eval(node) for name, node in given.items()}


def _require_column(node: ast.expr) -> str:
    name = _column_name(node)
    if name is None:
        raise formula_error(f"only a column has levels, and {quote(ast.unparse(node))} is none")
    return name


def _not_allowed(node: ast.expr) -> InputError:
    return formula_error(f"{quote(ast.unparse(node))} is not allowed, since a formula runs no code")


def _number_written(node: ast.expr) -> object:
    """Return the number or the truth value that a node spells out, or None if it is neither."""
    match node:
        case ast.Constant(int() | float()) | ast.UnaryOp(ast.USub(), ast.Constant(int() | float())):
            return ast.literal_eval(node)
    return None


def _joins_conditions(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _is_condition(node: ast.expr) -> bool:
    """Whether an expression is true or false in every row."""
    match node:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not() | ast.Invert()):
            return True
        case ast.Call(ast.Attribute(attr="isin")):
            return True
        case ast.Call(ast.Name("I"), [inner]):
            return _is_condition(inner)
    return _joins_conditions(node)


def _truth_position(level: object) -> int:
    position = Matcher(_TRUTH_LEVELS, truths=True, codes={"0": "False", "1": "True"}).find(level)
    if position is None:
        raise formula_error(
            f"a condition has the levels {listed(_TRUTH_LEVELS)}, not {quote(level)}"
        )
    return position


def _read_contrasts(node: ast.expr, level_count: int) -> tuple[str, object]:
    """Return the kind of contrasts in C's second argument, and the reference if it names one."""
    if isinstance(node, ast.Call):
        name = _dotted_name(node.func)
        arguments = _arguments(node)
    else:
        name = _dotted_name(node)
        arguments = []
    kind = CONTRASTS.get(name or "")
    most_arguments = 1 if kind == "treatment" else 0
    if kind is None or len(arguments) > most_arguments:
        raise formula_error(f"C takes the contrasts {', '.join(CONTRASTS)}, or Treatment(level)")
    if kind != "treatment" and level_count > MAX_CONTRAST_LEVELS:
        raise formula_error(
            f"{name} is over the limit of {MAX_CONTRAST_LEVELS:,} levels; leave the contrasts out"
        )
    return kind, ast.literal_eval(arguments[0]) if arguments else None
