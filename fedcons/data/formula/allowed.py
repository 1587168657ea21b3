"""The operators, functions and contrasts that a formula may use. Nothing else can run."""

import ast
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special


class Function(NamedTuple):
    """A function that a formula may call, which works on each row by itself."""

    apply: Callable[..., np.ndarray]
    argument_count: int


OPERATORS: dict[type, Callable[..., np.ndarray]] = {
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
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}
_NUMPY_UNARY = (
    *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "square"),
    *("abs", "sign", "floor", "ceil", "sin", "cos", "tan", "tanh", "arctan", "arcsinh", "cbrt"),
)
_NUMPY_BINARY = ("minimum", "maximum", "power")
IDENTITY = Function(np.positive, 1)
#: `np.` may come before any of these names.
FUNCTIONS = {
    **{name: Function(getattr(np, name), 1) for name in _NUMPY_UNARY},
    **{name: Function(getattr(np, name), 2) for name in _NUMPY_BINARY},
    "clip": Function(np.clip, 3),
    "where": Function(np.where, 3),
    "I": IDENTITY,
    "logit": Function(special.logit, 1),
    "exp10": Function(special.exp10, 1),
}
#: The functions that need the moments of all sites' rows.
POOLED = ("center", "scale", "standardize")

_CONTRAST_KINDS = ("treatment", "sum", "helmert", "diff", "poly")
#: formulaic's name for each kind of contrast, by R's spelling and by patsy's.
CONTRASTS = {
    **{f"contr.{kind}": kind for kind in _CONTRAST_KINDS},
    **{kind.title(): kind for kind in _CONTRAST_KINDS},
}
#: Under these, the order of the levels decides what a coefficient means.
ORDERED_CONTRASTS = ("poly", "diff")
#: Contrasts other than the default need a dense matrix, with a row and a column for each level.
MAX_CONTRAST_LEVELS = 4000

WOULD_LEARN = "would learn from each site's own rows"
#: Functions that people know from other libraries, each with why it is refused.
REFUSED = {
    **dict.fromkeys(["cr", "cs", "cc"], f"{WOULD_LEARN}; use bs, with its knots and bounds"),
    **dict.fromkeys(["mean", "std", "median", "min", "max"], f"{WOULD_LEARN}; use center or scale"),
    "lag": "depends on the order of the rows; add the lagged column to the files",
    "offset": "is no term; set model.offset or model.exposure",
    "Surv": "is not needed; put the event on the left, and set data.time",
    "strata": "is no term; a Cox model has a stratum for each site",
}
