"""Which rows stand behind each of a run's totals.

All sites call each function together, before the first total that it speaks of leaves.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fedcons.data.disclosure.rule import ALL_ROWS, Columns, Groups, Rule, Subset
from fedcons.data.roles import Roles
from fedcons.data.schema import Column, Schema
from fedcons.data.spelling import quote
from fedcons.data.split import assign_folds
from fedcons.data.table import Matrix, Table
from fedcons.data.target import Target
from fedcons.errors import InputError

if TYPE_CHECKING:
    from fedcons.network.exchange import Network

_IN_FORMULA = "change model.formula"
#: As logs, offsets so far apart stand for exposures that differ 500 million times.
_WIDEST_OFFSETS = 20


def rule_for(network: "Network", roles: Roles) -> Rule:
    """Return the rule over all of a site's rows. A site that is alone has only its own limit."""
    return Rule(network, least=max(network.min_count, roles.limits.min_count))


def _one_group(subject: str, is_member: np.ndarray, advice: str) -> Groups:
    return Groups(lambda _: subject, np.where(is_member, 0, -1), 1, advice)


def _one_column(subject: str, values: np.ndarray, advice: str) -> Columns:
    return Columns(lambda _: subject, values, advice)


def _classes(target: Target, y: np.ndarray, advice: str) -> Groups:
    classes = target.classes or []

    def subject(position: int) -> str:
        if not target.positive:
            return (
                f"the class {quote(classes[position])} of {quote(target.response or target.name)}"
            )
        return "the class of data.positive" if position else "the class outside data.positive"

    return Groups(subject, y, len(classes), advice)


def require_rows_for_terms(
    rule: Rule, rows: int, roles: Roles, target: Target, terms: int, pooled_expressions: int = 0
) -> None:
    """Apply each site's own limits to a model of so many terms, besides any intercept.

    Each class of three or more has its own coefficients, and each pooled expression has totals as a
    term does. Sites that have all set site.min_count=1 count neither.
    """
    if roles.intercept:
        terms += 1
    if rule.applies:
        classes = len(target.classes or ())
        terms = terms * (classes if classes > 2 else 1) + pooled_expressions
    with rule.network.together():
        roles.limits.require(rows, terms)


def require_for_target(
    rule: Rule, roles: Roles, target: Target, y: np.ndarray, extras: Mapping[str, np.ndarray]
) -> Rule:
    """See to the target, the extra columns, the weights and the folds.

    Returns the rule over each subset of the rows to which a model will be fitted.
    """
    if not rule.applies:
        return rule
    weights = extras.get("data.sample_weight")
    subsets = [ALL_ROWS._replace(is_fitted=weights is None)]
    folds: list[Subset] = []
    has_weight = None if weights is None else weights > 0
    if has_weight is not None:
        rule.require(_one_group("the weighted fit", has_weight, "change data.sample_weight"))
        subsets.append(Subset(np.flatnonzero(has_weight), " with a weight above 0"))
    if roles.folds:
        training, folds = _require_for_folds(rule, roles.folds, len(y), has_weight)
        subsets += training
    if "model.offset" in extras and not roles.rule.quadratic:
        _require_narrow_offsets(rule, extras["model.offset"])

    rule = rule.over(subsets, remainders=folds)
    outcome: Groups | Columns
    if target.classes is None:
        outcome = _one_column(f"the target {quote(target.name)}", y, "choose another data.target")
    else:
        outcome = _classes(target, y, "change data.target, data.positive or data.classes")
    rule.require(
        outcome,
        *(_one_column(key, values, "choose another column") for key, values in extras.items()),
    )
    return rule


def _require_narrow_offsets(rule: Rule, offsets: np.ndarray) -> None:
    """Refuse offsets under which the few rows with the highest would be all of each total."""
    with rule.network.together():
        if len(offsets) and np.ptp(offsets) > _WIDEST_OFFSETS:
            raise InputError(
                "model.offset varies too much to be a log, and would leave the totals to a few "
                "rows, which site.min_count forbids; did you mean model.exposure?"
            )


def _require_for_folds(
    rule: Rule, folds: int | str, rows: int, has_weight: np.ndarray | None
) -> tuple[list[Subset], list[Subset]]:
    """See to the size of each fold. Return the rows that each trains on, and those it holds out."""
    count, fold_of_row = assign_folds(folds, rows, rule.network.rank, rule.network.size)
    if has_weight is not None:
        fold_of_row = np.where(has_weight, fold_of_row, -1)
    rule.require(Groups(lambda fold: f"fold {fold}", fold_of_row, count, "lower cv.folds"))
    training = [
        Subset((fold_of_row != fold) & (fold_of_row >= 0), f" outside fold {fold} of cv.folds")
        for fold in range(count)
    ]
    if folds == "sites":  # to which every site has consented, knowing that it shows its own sums
        return training, []
    return training, [
        Subset(fold_of_row == fold, f" in fold {fold} of cv.folds") for fold in range(count)
    ]


def require_for_columns(
    rule: Rule, table: Table, schema: Schema, numbers: Mapping[str, np.ndarray], as_terms: bool
) -> None:
    """See to each numeric column of a table, and each level. `numbers` has the first, parsed.

    With `as_terms`, the rows that lack a level have totals of their own too.
    """
    if not rule.applies:
        return
    counted: list[Groups | Columns] = []
    for column, name in zip(schema.columns, schema.names_in(table), strict=True):
        if column.levels:
            counted.append(_levels(column, column.read_positions(table, name), as_terms))
        else:
            subject = f"the column {quote(column.name)}"
            counted.append(_one_column(subject, numbers[name], "list it in data.drop"))
    rule.require(*counted)


def _levels(column: Column, codes: np.ndarray, with_missing: bool) -> Groups:
    names = column.level_names
    advice = "merge it with another, or list the column in data.drop"
    if None in (column.levels or ()):
        advice += ". For missing cells, set data.missing=drop"
        if not with_missing:
            names = names[:-1]

    def subject(level: int) -> str:
        return f"the level {quote(names[level])} of {quote(column.name)}"

    return Groups(subject, codes, len(names), advice)


def require_for_terms(rule: Rule, names: Sequence[str], values: Matrix, in_formula: bool) -> None:
    """See to each term that a formula has made, or that arrays came with."""
    advice = _IN_FORMULA if in_formula else "leave it out of every site's file"
    rule.require(Columns(lambda term: f"the term {quote(names[term])}", values, advice))


def require_for_expression(rule: Rule, code: str, values: np.ndarray) -> None:
    rule.require(_one_column(f"the expression {quote(code)}", values, _IN_FORMULA))


def expression_watcher(rule: Rule) -> Callable[[str, np.ndarray], None] | None:
    """Return what sees to each part of a formula, such as a comparison, given its text and values.

    A part that singles out a row is refused even if its term does not, since the term may be there
    only to carry it.
    """
    if not rule.applies:
        return None
    seen = set()

    def watch(code: str, values: np.ndarray) -> None:
        if code not in seen:
            seen.add(code)
            require_for_expression(rule, code, values)

    return watch


def require_for_interaction(rule: Rule, term: str, cells: np.ndarray, cell_count: int) -> None:
    """See to each combination of levels. Under some contrasts, no single column stands for one."""
    subject = f"a combination of levels in {quote(term)}"
    rule.require(Groups(lambda _: subject, cells, cell_count, _IN_FORMULA))


def require_for_held_out(
    rule: Rule, target: Target, y: np.ndarray, weights: np.ndarray | None
) -> None:
    """See to the held-out rows. Only with two classes does a metric have totals for each class."""
    advice = "hold out more rows, by data.test or site.test"
    has_weight = np.ones(len(y), dtype=bool) if weights is None else weights > 0
    rule.require(_one_group("the held-out set", has_weight, advice))
    if target.event:
        scored = Subset(has_weight, " that are held out")
        rule.over([scored]).require(_classes(target, y, advice))
