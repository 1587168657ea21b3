"""What the parts of a factor's syntax tree say, as far as that needs no values."""

import ast
import re
from typing import Any

from fedcons.data.formula.allowed import CONTRASTS, MAX_CONTRAST_LEVELS
from fedcons.data.spelling import quote
from fedcons.errors import InputError


def formula_error(fault: str) -> InputError:
    return InputError(f"model.formula: {fault}")


def dotted_name(node: ast.expr) -> str | None:
    """Return a name such as "age" or "np.log", or None if the node is anything else."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute):
        owner = dotted_name(node.value)
        if owner:
            return f"{owner}.{node.attr}"
    return None


def column_named_by(node: ast.expr) -> str | None:
    """Return the column that a node names, plainly or as Q("a name"), or None if it names none."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
    return dotted_name(node)


def function_called_by(node: ast.expr) -> str | None:
    """Return the name of the function that a node calls, without `np.`, if it is such a call."""
    name = dotted_name(node.func) if isinstance(node, ast.Call) else None
    return name and re.sub(r"^(np|numpy)\.", "", name)


def arguments_of(call: ast.Call) -> list[ast.expr]:
    return [*call.args, *(keyword.value for keyword in call.keywords)]


def literal_options(call: ast.Call, *names: str) -> dict[str, Any]:
    """Return a call's arguments after the first, by name. Their values must be written out."""
    given = dict(zip(names, call.args[1:], strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in call.keywords}
    has_unknown_name = any(name not in names for name in given)
    if not call.args or len(call.args) > len(names) + 1 or has_unknown_name:
        raise formula_error(f"{ast.unparse(call.func)} takes a column, and then {', '.join(names)}")
    return {name: ast.literal_eval(node) for name, node in given.items()}


def require_column(node: ast.expr) -> str:
    name = column_named_by(node)
    if name is None:
        raise formula_error(f"only a column has levels, and {quote(ast.unparse(node))} is none")
    return name


def not_allowed(node: ast.expr) -> InputError:
    return formula_error(f"{quote(ast.unparse(node))} is not allowed, since a formula runs no code")


def number_written(node: ast.expr) -> object:
    """Return the number or the truth value that a node spells out, or None if it is neither."""
    match node:
        case ast.Constant(int() | float()) | ast.UnaryOp(ast.USub(), ast.Constant(int() | float())):
            return ast.literal_eval(node)
    return None


def joins_conditions(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def require_cheap_to_repeat(node: ast.expr) -> None:
    """Refuse a chain or a list within an operand that is worked out several times.

    Each level of such nesting would multiply the work.
    """
    for part in ast.walk(node):
        is_chain = isinstance(part, ast.Compare) and len(part.ops) > 1
        if is_chain or isinstance(part, ast.In | ast.NotIn) or getattr(part, "attr", "") == "isin":
            raise formula_error(
                f"{quote(ast.unparse(node))} is a condition within another; join them with and"
            )


def is_condition(node: ast.expr) -> bool:
    """Whether an expression is true or false in every row."""
    match node:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not() | ast.Invert()):
            return True
        case ast.Call(ast.Attribute(attr="isin")):
            return True
        case ast.Call(ast.Name("I"), [inner]):
            return is_condition(inner)
    return joins_conditions(node)


def read_contrasts(node: ast.expr, level_count: int) -> tuple[str, object]:
    """Return the kind of contrasts in C's second argument, and the reference if it names one."""
    if isinstance(node, ast.Call):
        name = dotted_name(node.func)
        arguments = arguments_of(node)
    else:
        name = dotted_name(node)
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
