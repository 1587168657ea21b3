"""From each site's rows to prepared arrays that equal the pooled pipeline's."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import sparse

from fedcons import notes
from fedcons.data.agreement import columns, levels
from fedcons.data.agreement.arrays import agree_on_arrays
from fedcons.data.agreement.balance import find_balance
from fedcons.data.agreement.moments import agree_on_moments
from fedcons.data.agreement.outcome import agree_on_target, agree_on_target_name, checking_target
from fedcons.data.agreement.screening import screen
from fedcons.data.cells import read_levels
from fedcons.data.extras import read_extras
from fedcons.data.prepared import Prepared, Shard
from fedcons.data.roles import Roles
from fedcons.data.rows import complete_rows, labelled, target_name, with_target
from fedcons.data.schema import Column, Schema
from fedcons.data.spelling import key, listed, quote, tidy
from fedcons.data.table import Arrays, Rows, Table
from fedcons.data.target import Target
from fedcons.errors import InputError
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose


def _agree_on_extras(network: Network, table: Table, roles: Roles, target: str) -> Roles:
    """The roles with this site's names for the extra columns, which must be everyone's."""
    with network.together():
        names = {option: table.name_of(name, option) for option, name in roles.extras.items()}
        for option in names.keys() - {"data.sample_weight"}:
            if names[option] == target:
                raise InputError(f"{option} names the target, {quote(target)}; set data.target")
    if alike := {option: key(names[option]) for option in names if option != "data.sample_weight"}:
        network.agree(alike)
    return replace(roles, **{option.partition(".")[2]: names[option] for option in names})  # type: ignore[arg-type]


def _agree_on_design(network: Network, table: Table, inputs: Schema, roles: Roles) -> Schema:
    from fedcons.data.formula.design import Design

    text = roles.formula.text if roles.formula else ""
    design = Design(text, inputs, reduced=roles.intercept or roles.rule.timed)
    design.learn(network, table)
    return Schema([Column(name) for name in design.build()[0]], design=design)


def _filled(schema: Schema, gaps: np.ndarray, agreement: columns.Agreement) -> dict[str, int]:
    terms = schema.terms if gaps.any() else []
    filled = {terms[at]: int(gaps[at]) for at in np.flatnonzero(gaps)} | agreement.gaps
    return filled and {c.name: filled[c.name] for c in schema.columns if filled.get(c.name)}


def _require_terms(schema: Schema, tabular: bool) -> None:
    if not schema.columns:
        raise InputError("no column is left to learn from; check the separator and data.drop")
    if repeated := tabular and [term for term, count in Counter(schema.terms).items() if count > 1]:
        raise InputError(f"two coefficients would be named {quote(repeated[0])}; rename a column")


def prepare(network: Network, rows: Rows, roles: Roles) -> Prepared:
    """Agree with the other sites, and encode. `rows` is used up."""
    tabular, read = isinstance(rows, Table), len(rows)
    form = "a table" if isinstance(rows, Table) else "LIBSVM" if rows.indexed else "arrays"
    network.agree({"the kind of file": form})
    if isinstance(rows, Table):
        columns.require_headers_alike(network, rows)

    # The rows that have a target.
    common, name = agree_on_target_name(network, rows, roles.target)
    target = Target(
        common, None, roles.positive, None, roles.formula.response if roles.formula else None
    )
    with checking_target(network, rows, roles, common):
        if isinstance(rows, Table) and rows.has_header and not common.isdigit():
            rows.name_of(common, "data.target")
        labels = {common: read_levels(labelled(rows), name, True)} if roles.rule.classifies else {}
        rows = with_target(rows, name, roles)
    roles = _agree_on_extras(network, table := labelled(rows), roles, name)
    with network.together():
        rows = complete_rows(rows, roles)
    nameless = (
        None if table.has_header else int(network.max(Purpose.COLUMNS, table.filled_width)[0])
    )

    # The columns, and the rows that data.missing leaves.
    if isinstance(rows, Table):
        used = {name, *map(str, roles.extras.values())}
        agreement, rows = columns.agree_on_columns(network, rows, used, roles)
        levels.warn_of_missing_words(network, labels)
    else:
        agreement = columns.Agreement(agree_on_arrays(network, rows, roles))
    _require_terms(schema := agreement.schema, tabular)
    with network.together():
        roles.limits.require(
            len(rows), 0 if roles.formula else len(schema.numeric) + roles.intercept
        )
    total, dropped = map(int, network.sum(Purpose.MOMENTS, len(rows), read - len(rows)))
    if not total:
        raise InputError("data.missing=drop leaves no row; list the emptiest columns in data.drop")
    with network.together():
        extras = read_extras(table := labelled(rows), roles.extras)
    y, sent = agree_on_target(network, rows, name, roles, target, extras.get("data.sample_weight"))
    if isinstance(rows, Table):
        screen(network, rows, agreement, roles, (target, name))

    # Their values.
    with network.together():
        values = schema.values(rows, {} if roles.formula else agreement.numbers)
    standardize = tabular if roles.standardize is None else roles.standardize
    centre = roles.intercept and (standardize or tabular)
    gaps = agree_on_moments(network, schema, values, standardize, centre)
    filled = _filled(schema, gaps, agreement)
    if roles.formula:
        _require_terms(schema := _agree_on_design(network, table, schema, roles), tabular)
        with network.together():
            roles.limits.require(len(rows), len(schema.columns) + roles.intercept)
            values = schema.values(rows)
        agree_on_moments(network, schema, values, standardize, centre)
    shard = Shard.of(schema.standardize(values), y, extras)
    disclosed = ({common: sent} if sent else {}) | agreement.sent
    prepared = Prepared(
        roles, schema, target, shard, total, dropped, filled, disclosed, tabular, nameless
    )
    l2 = 1 / total if roles.l2 is None else roles.l2
    if balance := find_balance(network, schema, shard.features, roles.intercept, l2):
        prepared.fingerprint()  # while the rows are still the prepared ones
        values = (
            shard.features.copy() if isinstance(rows, Arrays) and rows.borrowed else shard.features
        )
        prepared.balance, shard.features = balance, balance.apply(schema, values)
    if sparse.issparse(values := shard.features) and max(values.nnz, *values.shape) < 2**31:
        prepared.fingerprint()
        short = (part.astype(np.int32, copy=False) for part in (values.indices, values.indptr))
        shard.features = sparse.csr_array((values.data, *short), values.shape)  # quicker to read
    return prepared


def prepare_held_out(prepared: Prepared, rows: Rows, roles: Roles, strict: bool = True) -> Shard:
    """Rows to score, encoded as the training rows were. Nothing is exchanged."""
    target, schema = prepared.target, prepared.schema
    name = target_name(rows, tidy(target.name) if isinstance(rows, Table) else -1)
    if roles.sample_weight is not None and not labelled(rows).present([roles.sample_weight]):
        roles = replace(roles, sample_weight=None)
    rows = complete_rows(with_target(rows, name, roles), roles, schema.inputs)
    table = labelled(rows)
    y, extras = target.encode(table, name, roles.rule), read_extras(table, roles.extras)
    shard = Shard.of(schema.standardize(schema.fill(schema.values(rows))), y, extras)
    if target.classes is not None and (unknown := y < 0).any():
        if strict and unknown.mean() > 0.5 and len(y) >= 10:
            known = listed(target.classes)
            fault = f"is none of the classes in training, {known}; spell them alike"
            raise table.refuse(name, int(unknown.argmax()), fault)
        notes.own(
            f"{rows.source}: {unknown.sum():,} held-out row(s) have a new class, and are not scored"
        )
        shard = shard.take(~unknown)
    return shard
