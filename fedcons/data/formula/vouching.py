"""Which parts of a formula the counting of rows can vouch for.

A total may stand on many rows and still show each of them, if the formula gives each row a digit of
its own. So a study takes only a plain factor on trust. That is one column, with at most one step
that is not a change of unit or origin: a function from `_PLAIN_FUNCTIONS`, a small power, or a
condition on such a value.
"""

import ast
from collections import Counter

from formulaic.parser.types import Factor, Term

from fedcons.data.formula.allowed import POOLED
from fedcons.data.formula.names import as_python
from fedcons.data.formula.parsing import OTHERS, Formula, code_of, expand, factors_of
from fedcons.data.formula.syntax import (
    column_named_by,
    function_called_by,
    is_condition,
    literal_options,
    number_written,
)

#: None of these makes one row dwarf the next as exp does, wraps around as a sine does, or has a
#: corner, such as abs, from three of which a term for one row can be built.
_PLAIN_FUNCTIONS = ("log", "log2", "log10", "log1p", "sqrt", "cbrt", "square")
_HIGHEST_POWER = 4


def unvouched_parts(formula: Formula) -> list[str]:
    """Return the text of each factor that is not plain, and of each term that repeats a column."""
    terms = _terms_of(formula)
    parts = [factor.expr for factor in factors_of(terms) if not _is_plain_factor(_tree_of(factor))]
    for term in terms:
        uses = Counter(name for factor in term.factors for name in _columns_in(_tree_of(factor)))
        if max(uses.values(), default=0) > 1:
            parts.append(str(term))
    return list(dict.fromkeys(parts))


def chooses_rows(formula: Formula) -> bool:
    """Whether the formula's author draws a line between rows, which the columns do not draw."""
    return bool(unvouched_parts(formula)) or any(map(is_threshold, factors_of(_terms_of(formula))))


def is_threshold(factor: Factor) -> bool:
    """Whether a factor is a condition, perhaps rescaled or made into levels."""
    return is_condition(_without_rescaling(_inside_c(_tree_of(factor))))


def _terms_of(formula: Formula) -> list[Term]:
    left, right, _ = expand(formula.text, [OTHERS])
    return [*left, *right]


def _tree_of(factor: Factor) -> ast.expr:
    return ast.parse(as_python(code_of(factor) or "1"), mode="eval").body


def _operands(node: ast.expr) -> list[ast.expr]:
    """Return what a node is worked out from, without a function's name and its options."""
    match node:
        case ast.Call(ast.Attribute(column, "isin"), choices):
            return [column, *choices]
        case ast.Call() if function_called_by(node) in ("C", "poly", "bs"):
            return node.args[:1]
        case ast.Call():
            return node.args
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _columns_in(node: ast.expr) -> set[str]:
    name = column_named_by(node)
    if name is not None:
        return {name.casefold()}
    return {name for operand in _operands(node) for name in _columns_in(operand)}


def _varying_operands(node: ast.expr) -> list[ast.expr]:
    return [operand for operand in _operands(node) if _columns_in(operand)]


def _has_threshold(node: ast.expr) -> bool:
    return any(isinstance(part, ast.expr) and is_condition(part) for part in ast.walk(node))


def _inside_c(node: ast.expr) -> ast.expr:
    """Return what C(...) makes into levels, or the node itself if it is no such call."""
    return _operands(node)[0] if function_called_by(node) == "C" else node


def _without_rescaling(node: ast.expr) -> ast.expr:
    """Take off the outer steps that only change the unit or the origin."""
    varying = [] if column_named_by(node) else _varying_operands(node)
    if len(varying) != 1:
        return node
    (inner,) = varying
    match node:
        case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult()) | ast.UnaryOp(
            ast.USub() | ast.UAdd()
        ):
            return _without_rescaling(inner)
        case ast.BinOp(numerator, ast.Div()) if numerator is inner:
            return _without_rescaling(inner)
    function = function_called_by(node)
    # What is centred has a total before the terms are compared, so it may not choose its rows.
    if function == "I" or (function in POOLED and not _has_threshold(inner)):
        return _without_rescaling(inner)
    return node


def _is_plain_factor(node: ast.expr) -> bool:
    columns = _columns_in(node)
    if len(columns) != 1:
        return not columns
    node = _inside_c(node)
    return _is_plain_condition(node) or _is_plain_value(node)


def _is_plain_condition(node: ast.expr) -> bool:
    node = _without_rescaling(node)
    if not is_condition(node):
        return False
    operands = _varying_operands(node)
    if isinstance(node, ast.Compare | ast.Call):
        return len(operands) == 1 and _is_plain_value(operands[0])
    return all(map(_is_plain_condition, operands))


def _is_plain_value(node: ast.expr) -> bool:
    node = _without_rescaling(node)
    if column_named_by(node):
        return True
    operands = _varying_operands(node)
    is_of_one_column = len(operands) == 1 and column_named_by(_without_rescaling(operands[0]))
    return bool(is_of_one_column) and _is_plain_step(node)


def _is_plain_step(node: ast.expr) -> bool:
    function = function_called_by(node)
    match node:
        case ast.BinOp(_, ast.Pow(), exponent):
            power = number_written(exponent)
        case ast.Call(args=[_, exponent]) if function == "power":
            power = number_written(exponent)
        case ast.Call() if function == "poly":
            power = literal_options(node, "degree", "raw").get("degree", 1)
        case _:
            return function in _PLAIN_FUNCTIONS
    return isinstance(power, int | float) and 0 < power <= _HIGHEST_POWER
