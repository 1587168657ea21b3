"""Agreeing on the target, and encoding it."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fedcons.data.agreement.classes import (
    agree_on_classes,
    warn_of_other_meanings,
    warn_of_stray_labels,
)
from fedcons.data.agreement.levels import choose_order, declared_levels
from fedcons.data.agreement.order import agree_on_orders
from fedcons.data.agreement.vocabulary import from_agent_zero
from fedcons.data.cells import read_levels, warn_of_unlisted_missing
from fedcons.data.cells.labels import warn_of_odd_labels
from fedcons.data.roles import LAST_COLUMN, Name, Roles
from fedcons.data.rows import target_name, target_table
from fedcons.data.spelling import TRUTHS, Matcher, are_truths, in_order, listed, quote
from fedcons.data.table import Rows, Table
from fedcons.data.target import Target, check_labels
from fedcons.errors import InputError, PooledError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose


def agree_on_target_name(network: Network, rows: Rows, wanted: Name) -> tuple[str, str]:
    """Return the target's common name, which is agent 0's, and this site's own name for it.

    A position counts in agent 0's file, so the other sites may order their columns differently.
    """
    with network.together():
        own_name = target_name(rows, wanted)
        if network.rank == 0:
            target_table(rows).require_allowed(own_name)
    common_name = from_agent_zero(network, Purpose.COLUMNS, own_name)
    if isinstance(rows, Table) and rows.has_header:
        names = list(rows.columns)
        position = Matcher(names).find(common_name)
        if position is not None:
            own_name = names[position]
    return common_name, own_name


def _is_target_by_default(rows: Rows, roles: Roles) -> bool:
    return roles.target == LAST_COLUMN and isinstance(rows, Table)


@contextlib.contextmanager
def checking_target(network: Network, rows: Rows, roles: Roles, name: str) -> Iterator[None]:
    """Do what `network.together` does. If nobody chose the target, a refusal also says that."""
    with network.together():
        try:
            yield
        except InputError as error:
            if not _is_target_by_default(rows, roles):
                raise
            hint = f". The target is by default the last column, {quote(name)}; set data.target"
            raise InputError(f"{error}{hint}", public=error.public + hint) from None


def agree_on_target(
    network: Network, rows: Rows, name: str, roles: Roles, target: Target
) -> tuple[np.ndarray, list[str]]:
    """Return each row's value or class, and the labels that this site sent.

    For a classifier, this also fills in the classes of `target`. `name` is this site's own for it.
    """
    table = target_table(rows)
    if roles.formula and roles.formula.target_levels:
        _require_levels_somewhere(network, table, name, roles.formula.target_levels)
    if roles.response and roles.rule.classifies:
        target.classes, target.numeric = ["0", "1"], True
    if roles.response or not roles.rule.classifies:
        with checking_target(network, rows, roles, target.name):
            y = target.encode(table, name, roles.rule)
        return y, []

    labels = read_levels(table, name, labels=True)
    with checking_target(network, rows, roles, target.name):
        declared = declared_levels(table, name, labels, roles)
        is_categorical = roles.positive is not None or name in table.present(roles.as_levels)
        check_labels(table, name, labels, declared=is_categorical)
    if not declared:
        warn_of_unlisted_missing(table, name, labels)
    warn_of_odd_labels(table, name, is_declared=True)
    min_count = roles.limits.min_count
    agree_on_classes(network, table, labels, target, declared, min_count)
    if target.positive:
        warn_of_other_meanings(network, table, name, target)
    elif target.classes:
        order = agree_on_orders(network, table, {name: target.classes})[name]
        if are_truths(target.classes):  # "yes" is the event, even if its code is the lower
            order = replace(order, levels=target.classes, is_disputed=False)
        target.classes = choose_order(table, name, order, declared, roles, target.name)
        target.codes = order.codes
        if roles.rule.has_follow_up_time and _are_all_events(target.classes):
            # No row is censored, but the event must still be the class "1" of two.
            target.positive = target.classes
            target.classes = ["0", "1"]

    y = target.encode(table, name, roles.rule)
    if roles.positive or declared:
        return y, []
    return y, in_order(labels.common(min_count))


def _require_levels_somewhere(network: Network, table: Table, name: str, levels: list[str]) -> None:
    """Refuse a left side that names a level of the target which no site has."""
    from fedcons.data.formula.response import find_own_level

    held = [find_own_level(table, name, level) is not None for level in levels]
    (held_anywhere,) = network.any(Purpose.TARGET, held)
    for level, is_held in zip(levels, held_anywhere, strict=True):
        if not is_held:
            raise PooledError(f"model.formula: no site's target has the level {quote(level)}")


def weigh_classes(
    network: Network,
    rows: Rows,
    name: str,
    roles: Roles,
    target: Target,
    y: np.ndarray,
    weights: np.ndarray | None,
) -> None:
    """Pool each class's rows and weight. Refuse too few classes, and warn of stray labels."""
    class_count = len(target.classes or ())
    class_rows, class_weights = network.sum(
        Purpose.TARGET,
        np.bincount(y, minlength=class_count),
        np.bincount(y, weights, minlength=class_count),
    )
    _require_enough_classes(rows, roles, target, class_weights)
    if not target.response:
        table = target_table(rows)
        warn_of_stray_labels(table, read_levels(table, name, labels=True), target, class_rows)


def _are_all_events(classes: list[str]) -> bool:
    """Whether the only class is 1, or a word for "true"."""
    if len(classes) != 1:
        return False
    (only,) = classes
    return only == "1" or TRUTHS.get(only.casefold(), False)


def _require_enough_classes(
    rows: Rows, roles: Roles, target: Target, class_weights: np.ndarray
) -> None:
    """Refuse a target from which nothing can be learnt, given each class's weight at all sites."""
    if not class_weights.any():
        raise PooledError("every row's weight is zero")
    if roles.rule.has_follow_up_time:
        classes = target.classes or []
        if len(classes) != 2 or not class_weights[1]:
            raise PooledError(
                f"a Cox model needs events, and the target {quote(target.name)} has the values "
                f"{listed(classes)}; name the event's in data.positive"
            )
    elif np.count_nonzero(class_weights) < 2:
        hint = " (by default the last column)" if _is_target_by_default(rows, roles) else ""
        raise PooledError(
            f"the target {quote(target.response or target.name)}{hint} has only one class at all "
            "sites together, and a classifier needs two; check data.target and data.positive"
        )
