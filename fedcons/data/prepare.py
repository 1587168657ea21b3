"""From each site's rows to prepared arrays that equal the pooled pipeline's.

All agents call `prepare` together, so every function here that takes a network makes the same
calls on it at every site.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fedcons import notes
from fedcons.data.agreement.arrays import agree_on_arrays
from fedcons.data.agreement.balance import find_balance
from fedcons.data.agreement.columns import Agreement, agree_on_columns, require_headers_alike
from fedcons.data.agreement.levels import warn_of_missing_words
from fedcons.data.agreement.outcome import (
    agree_on_target,
    agree_on_target_name,
    checking_target,
    weigh_classes,
)
from fedcons.data.cells import read_levels, require_numbers
from fedcons.data.disclosure import totals
from fedcons.data.disclosure.derivatives import Derivatives
from fedcons.data.disclosure.rule import Rule
from fedcons.data.extras import read_extras
from fedcons.data.features import encode_features, require_terms
from fedcons.data.prepared import Prepared, Shard
from fedcons.data.roles import LAST_COLUMN, Roles
from fedcons.data.rows import complete_rows, target_name, target_table, with_target
from fedcons.data.screening.screen import SiteTarget, screen
from fedcons.data.spelling import key, listed, quote, tidy
from fedcons.data.table import Arrays, Rows, Table, first_true
from fedcons.data.target import Target
from fedcons.errors import InputError, PooledError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose


def prepare(network: Network, rows: Rows, roles: Roles) -> Prepared:
    """Agree with the other sites on the target and the columns, and encode this site's rows.

    `rows` is used up: a table's numeric columns are freed, and arrays may be changed in place.
    """
    rows_read = len(rows)
    tabular = isinstance(rows, Table)
    network.agree({"the kind of file": _kind_of_file(rows)})
    if isinstance(rows, Table):
        require_headers_alike(network, rows)

    # Find the target and the extra columns, and keep the rows that have them.
    common_name, own_name = agree_on_target_name(network, rows, roles.target)
    target = Target(common_name, positive=roles.positive, response=roles.response)
    labels = {}
    with checking_target(network, rows, roles, common_name):
        if isinstance(rows, Table) and rows.has_header and not common_name.isdigit():
            rows.name_of(common_name, "data.target")  # refuses a site that lacks agent 0's target
        if roles.target_has_levels:
            labels[common_name] = read_levels(target_table(rows), own_name, labels=True)
        rows = with_target(rows, own_name, roles)
    table = target_table(rows)
    roles = _agree_on_extras(network, table, roles, own_name)
    with network.together():
        rows = complete_rows(rows, roles)
    headerless_width = _agree_on_headerless_width(network, table)

    # Agree on the features, and keep the rows that data.missing leaves.
    if isinstance(rows, Table):
        used = {own_name, *(str(name) for name in roles.extras.values())}
        agreement, rows = agree_on_columns(network, rows, used, roles)
        warn_of_missing_words(network, labels)
    else:
        agreement = Agreement(agree_on_arrays(network, rows, roles))
    table = target_table(rows)
    if not (roles.formula and roles.formula.is_intercept_only):
        require_terms(agreement.schema, tabular)
    # A formula's terms are counted later, once they are known.
    terms = 0 if roles.formula else len(agreement.schema.numeric)
    rule = totals.rule_for(network, roles)
    totals.require_rows_for_terms(rule, len(rows), roles, target, terms)
    total_rows, dropped_rows = _count_rows(network, kept=len(rows), read=rows_read)

    # Encode the extra columns and the target.
    with network.together():
        extras = read_extras(table, roles.extras)
    y, sent_labels = agree_on_target(network, rows, own_name, roles, target)

    # So far only names and counts have left. In a study, each total needs enough rows behind it.
    if rule.applies:
        totals.require_rows_for_terms(rule, len(rows), roles, target, terms)  # now for every class
        rule = totals.require_for_target(rule, roles, target, y, extras)
        if roles.response:
            _require_for_response(rule, roles.response, table, own_name, roles.target_has_levels)
        if isinstance(rows, Table):
            totals.require_for_columns(
                rule, rows, agreement.schema, agreement.numbers, as_terms=True
            )

    # Weigh the classes, and look for a site that disagrees with the rest.
    if roles.rule.classifies:
        weigh_classes(network, rows, own_name, roles, target, y, extras.get("data.sample_weight"))
    if isinstance(rows, Table):
        screen(network, rows, agreement, roles, SiteTarget(target, own_name))

    derivatives = Derivatives(rule, roles, target, y, extras.get("data.sample_weight"))
    derivatives.require_spread_weights()
    schema, features, filled, blurs_derivatives = encode_features(rows, agreement, derivatives)
    sent = {common_name: sent_labels} if sent_labels else {}
    prepared = Prepared(
        roles=roles,
        schema=schema,
        target=target,
        shard=Shard.of(features, y, extras),
        rows=total_rows,
        dropped=dropped_rows,
        missing_cells=filled,
        sent=sent | agreement.sent,
        tabular=tabular,
        headerless_width=headerless_width,
        blurs_derivatives=blurs_derivatives,
    )
    del features  # the next two steps may replace the matrix, and the old one must then be freed
    _balance(network, prepared, borrowed=isinstance(rows, Arrays) and rows.borrowed)
    _shorten_sparse_indices(prepared)
    return prepared


def prepare_held_out(prepared: Prepared, rows: Rows, roles: Roles, strict: bool = True) -> Shard:
    """Encode rows to score, as the training rows were. Nothing is exchanged.

    Rows of a class that training did not have are left out, with a warning. With `strict`, a file
    that is mostly such rows is refused, since it probably spells the classes in another way.
    """
    target = prepared.target
    schema = prepared.schema
    name = target_name(rows, tidy(target.name) if isinstance(rows, Table) else LAST_COLUMN)
    if roles.sample_weight is not None and not target_table(rows).present([roles.sample_weight]):
        roles = replace(roles, sample_weight=None)
    rows = with_target(rows, name, roles)
    rows = complete_rows(rows, roles, schema.inputs)

    table = target_table(rows)
    y = target.encode(table, name, roles.rule)
    extras = read_extras(table, roles.extras)
    features = schema.standardize(schema.fill(schema.values(rows)))
    shard = Shard.of(features, y, extras)

    unknown = y < 0
    if target.classes is None or not unknown.any():
        return shard
    if strict and unknown.mean() > 0.5 and len(y) >= 10:
        fault = f"is none of the classes in training, {listed(target.classes)}; spell them alike"
        error = table.refuse(name, first_true(unknown), fault)
        raise PooledError(str(error), error.public)
    notes.own(
        f"{rows.source}: {unknown.sum():,} held-out row(s) have a new class, and are not scored"
    )
    return shard.take(~unknown)


def _kind_of_file(rows: Rows) -> str:
    if isinstance(rows, Table):
        return "a table"
    return "LIBSVM" if rows.is_libsvm else "arrays"


def _agree_on_extras(network: Network, table: Table, roles: Roles, target: str) -> Roles:
    """Return the roles with this site's names for the extra columns.

    Those of the time, the exposure and the offset must be the same at every site, and none of
    them may be the target. The weights are free of both rules.
    """
    with network.together():
        names = {option: table.name_of(given, option) for option, given in roles.extras.items()}
        in_model = {
            option: name for option, name in names.items() if option != "data.sample_weight"
        }
        for option, name in in_model.items():
            table.require_allowed(name)
            if name == target:
                raise InputError(f"{option} names the target, {quote(target)}; set data.target")
    if in_model:
        network.agree({option: key(name) for option, name in in_model.items()})
    return replace(
        roles,
        sample_weight=names.get("data.sample_weight"),
        time=names.get("data.time"),
        exposure=names.get("model.exposure"),
        offset=names.get("model.offset"),
    )


def _agree_on_headerless_width(network: Network, table: Table) -> int | None:
    """Return the number of columns in the widest file, or None if the files have headers."""
    if table.has_header:
        return None
    (widest,) = network.max(Purpose.COLUMNS, table.filled_width)
    return int(widest)


def _require_for_response(
    rule: Rule, response: str, table: Table, name: str, has_levels: bool
) -> None:
    """Apply the rule to a target's column, and to each step by which a formula transforms it."""
    from fedcons.data.formula.response import transform_target

    if not has_levels:
        totals.require_for_expression(rule, response, require_numbers(table, name, advice=""))
    transform_target(response, table, name, totals.expression_watcher(rule))


def _count_rows(network: Network, kept: int, read: int) -> tuple[int, int]:
    """Return the numbers of rows that all sites together have kept, and have dropped."""
    total, dropped = network.sum(Purpose.MOMENTS, kept, read - kept)
    if not total:
        raise PooledError("data.missing=drop leaves no row; list the emptiest columns in data.drop")
    return int(total), int(dropped)


def _balance(network: Network, prepared: Prepared, borrowed: bool) -> None:
    """Shift and scale the columns that the solvers could not cope with, if there are any."""
    shard = prepared.shard
    roles = prepared.roles
    l2 = 1 / prepared.rows if roles.l2 is None else roles.l2
    balance = find_balance(network, prepared.schema, shard.features, roles.intercept, l2)
    if balance is None:
        return
    prepared.fingerprint()  # while the rows are still the prepared ones
    features = shard.features.copy() if borrowed else shard.features
    shard.features = balance.apply(prepared.schema, features)
    prepared.balance = balance


def _shorten_sparse_indices(prepared: Prepared) -> None:
    """Give a sparse matrix 32-bit indices if they suffice, since those are quicker to read."""
    features = prepared.shard.features
    if not sparse.issparse(features) or max(features.nnz, *features.shape) >= 2**31:
        return
    prepared.fingerprint()  # it covers the indices' bytes, which are about to change
    indices = features.indices.astype(np.int32, copy=False)
    row_starts = features.indptr.astype(np.int32, copy=False)
    prepared.shard.features = sparse.csr_array((features.data, indices, row_starts), features.shape)
