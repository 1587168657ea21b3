"""The values of a formula's factors. Only what is listed here can run.

A factor is written as a Python expression, but a formula may come from another site or from a
stored model. So its syntax tree is walked here, and is never given to `eval`.
"""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import transforms
from formulaic.materializers import FactorValues
from scipy import special

from fedcons.data.spelling import Matcher, listed, number_in, quote
from fedcons.errors import InputError, PooledError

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
#: Is shown the text and the values of each expression, before anything is made of them.
Watcher = Callable[[str, np.ndarray], None]


class _Function(NamedTuple):
    """A function that a formula may call, which works on each row by itself."""

    apply: Callable[..., Value]
    argument_count: int


_OPERATORS: dict[type, Callable[..., Value]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
}
_NUMPY_UNARY = (
    *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "square"),
    *("abs", "sign", "floor", "ceil", "sin", "cos", "tan", "tanh", "arctan", "arcsinh", "cbrt"),
)
_NUMPY_BINARY = ("minimum", "maximum", "power")
_IDENTITY = _Function(np.positive, 1)
#: `np.` may come before any of these names.
_FUNCTIONS = {
    **{name: _Function(getattr(np, name), 1) for name in _NUMPY_UNARY},
    **{name: _Function(getattr(np, name), 2) for name in _NUMPY_BINARY},
    "clip": _Function(np.clip, 3),
    "where": _Function(np.where, 3),
    "I": _IDENTITY,
    "logit": _Function(special.logit, 1),
    "exp10": _Function(special.exp10, 1),
}
#: The functions that need the moments of all sites' rows.
_POOLED = ("center", "scale", "standardize")

_CONTRAST_KINDS = ("treatment", "sum", "helmert", "diff", "poly")
#: formulaic's name for each kind of contrast, by R's spelling and by patsy's.
_CONTRASTS = {
    **{f"contr.{kind}": kind for kind in _CONTRAST_KINDS},
    **{kind.title(): kind for kind in _CONTRAST_KINDS},
}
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
#: Contrasts other than the default need a dense matrix, with a row and a column for each level.
_MAX_CONTRAST_LEVELS = 4000

_WOULD_LEARN = "would learn from each site's own rows"
#: Functions that people know from other libraries, each with why it is refused.
_REFUSED = {
    **dict.fromkeys(["cr", "cs", "cc"], f"{_WOULD_LEARN}; use bs, with its knots and bounds"),
    **dict.fromkeys(
        ["mean", "std", "median", "min", "max"], f"{_WOULD_LEARN}; use center or scale"
    ),
    "lag": "depends on the order of the rows; add the lagged column to the files",
    "offset": "is no term; set model.offset or model.exposure",
    "Surv": "is not needed; put the event on the left, and set data.time",
    "strata": "is no term; a Cox model has a stratum for each site",
}


def formula_error(fault: str) -> InputError:
    return InputError(f"model.formula: {fault}")


@dataclass
class Evaluator:
    """Works out a factor's values from its text, and refuses anything that is not listed above.

    Whoever makes it says where columns and moments come from. So the same walk serves to check a
    formula on no rows, to pool its moments in training, and to encode new rows.
    """

    column: ColumnSource
    moments: MomentSource
    watcher: Watcher | None = None

    def evaluate(self, code: str) -> Value:
        """Return an expression's values. A row for which it is undefined gets NaN or infinity."""
        # Backticks are not Python, so `a name` becomes Q('a name').
        python = re.sub(r"`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", code).strip()
        try:
            with np.errstate(all="ignore"):
                node = ast.parse(python, mode="eval").body
                return self._watched(node, self._value(node))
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
            case ast.Compare(left, [ast.Eq()], [ast.Constant(str(level))]):
                return _as_floats(self._has_level(left, level))
            case ast.Compare(left, [ast.NotEq()], [ast.Constant(str(level))]):
                return _as_floats(~self._has_level(left, level))
            case ast.Compare(left, [comparison], [right]) if type(comparison) in _OPERATORS:
                return self._operate(comparison, left, right)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return self._operate(operator, left, right)
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return self._operate(operator, operand)
            case ast.Call(function):
                function_name = _dotted_name(function)
                if function_name:
                    return self._call(function_name, node)
        raise formula_error(
            f"{quote(ast.unparse(node))} is not allowed, since a formula runs no code"
        )

    def _numbers(self, node: ast.expr) -> np.ndarray:
        """Evaluate what must be one column of numbers. Levels will do if they all spell one."""
        value = self._watched(node, self._value(node))
        if isinstance(value, pd.Categorical):
            numbers = [number_in(level) for level in value.categories]
            if None not in numbers:
                # An unknown level has the code -1, which picks the NaN.
                return np.array([*numbers, np.nan], dtype=float)[value.codes]
        elif not isinstance(value, FactorValues):
            return np.asarray(value, dtype=float)
        raise formula_error(f"{quote(ast.unparse(node))} is not one column of numbers")

    def _levels(self, node: ast.expr) -> pd.Categorical:
        """Evaluate what must be a column of levels."""
        name = _column_name(node)
        if name is None:
            raise formula_error(f"only a column has levels, and {quote(ast.unparse(node))} is none")
        return self.column(name, True)

    def _has_level(self, column: ast.expr, level: str) -> np.ndarray:
        levels = self._levels(column)
        return levels.codes == _position_of(level, levels)

    def _operate(self, operator: ast.AST, *operands: ast.expr) -> Value:
        function = _OPERATORS[type(operator)]
        return _as_floats(function(*map(self._numbers, operands)))

    def _call(self, written_name: str, call: ast.Call) -> Value:
        name = re.sub(r"^(np|numpy)\.", "", written_name)
        if name == "C":
            return self._categorical(call)
        if name == "bs":
            return self._spline(call)
        if name == "poly":
            return self._polynomial(call)
        if name in _FUNCTIONS:
            return self._apply(_FUNCTIONS[name], written_name, call)
        if name in _POOLED:
            values = self._apply(_IDENTITY, written_name, call)
            moments = self.moments(ast.unparse(call.args[0]), values)
            return _centre_and_scale(name, values, moments)

        _, _, last_part = name.rpartition(".")
        if last_part in _REFUSED:
            raise formula_error(f"{written_name} {_REFUSED[last_part]}")
        allowed = ", ".join(["C", "bs", "poly", *_POOLED, *_FUNCTIONS])
        raise formula_error(
            f"{quote(written_name)} is not allowed, since a formula runs no code; use {allowed}"
        )

    def _apply(self, function: _Function, written_name: str, call: ast.Call) -> Value:
        if call.keywords or len(call.args) != function.argument_count:
            raise formula_error(
                f"{written_name} takes {function.argument_count} argument(s), without names"
            )
        return function.apply(*map(self._numbers, call.args))

    def _categorical(self, call: ast.Call) -> Value:
        """Evaluate C(column) or C(column, contrasts)."""
        options = _arguments(call)[1:]
        has_other_keyword = any(keyword.arg != "contrasts" for keyword in call.keywords)
        if not call.args or len(options) > 1 or has_other_keyword:
            raise formula_error("C takes a column and its contrasts; declare levels in data.levels")
        levels = self._levels(call.args[0])
        contrasts = _contrasts(options[0], levels) if options else None
        return transforms.C(levels, contrasts, levels=list(levels.categories))

    def _spline(self, call: ast.Call) -> Value:
        """Evaluate bs(...), whose knots and bounds must be given so that all sites' are alike."""
        options = _literal_options(call, *_SPLINE_OPTIONS)
        lacks_bound = options.get("lower_bound") is None or options.get("upper_bound") is None
        if options.get("df") or lacks_bound:
            raise formula_error(
                f"bs {_WOULD_LEARN}; give it knots, lower_bound and upper_bound, and no df"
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
            raise formula_error(f"poly {_WOULD_LEARN}; add raw=True, or use I(center(x)**2)")
        if options.get("degree", 1) not in range(1, _MAX_DEGREE + 1):
            raise formula_error(f"poly takes a degree from 1 to {_MAX_DEGREE}")
        return FactorValues(transforms.poly(self._numbers(call.args[0]), **options, _state={}))


def _as_floats(values: Value) -> Value:
    """Turn truth values into 0.0 and 1.0. Unlike `np.asarray`, this leaves a scalar a scalar."""
    return 1.0 * values


def _centre_and_scale(function: str, values: np.ndarray, moments: Moments) -> np.ndarray:
    """Apply one of `_POOLED`. "scale" takes the sample's variance, and "standardize" the rows'."""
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


def _position_of(level: object, column: pd.Categorical) -> int:
    """Find a level that the formula names. While it is only being checked, there are none."""
    names = list(column.categories)
    if not names:
        return 0
    position = Matcher(names, truths=True).find(level)
    if position is None:
        raise PooledError(
            f"model.formula: no site has the level {quote(level)}; there are {listed(names)}"
        )
    return position


def _contrasts(node: ast.expr, column: pd.Categorical) -> Any:
    """Make formulaic's contrasts from the second argument of C, such as Sum or Treatment("b")."""
    if isinstance(node, ast.Call):
        name = _dotted_name(node.func)
        arguments = _arguments(node)
    else:
        name = _dotted_name(node)
        arguments = []
    kind = _CONTRASTS.get(name or "")
    most_arguments = 1 if kind == "treatment" else 0
    if kind is None or len(arguments) > most_arguments:
        raise formula_error(f"C takes the contrasts {', '.join(_CONTRASTS)}, or Treatment(level)")
    if kind != "treatment" and len(column.categories) > _MAX_CONTRAST_LEVELS:
        raise formula_error(
            f"{name} is over the limit of {_MAX_CONTRAST_LEVELS:,} levels; leave the contrasts out"
        )

    make_contrasts = getattr(transforms.ContrastsRegistry, kind)
    if not arguments:
        return make_contrasts()
    reference = _position_of(ast.literal_eval(arguments[0]), column)
    if column.categories.empty:  # the formula is only being checked
        return make_contrasts()
    return make_contrasts(column.categories[reference])
