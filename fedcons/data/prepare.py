"""From each site's rows to prepared arrays that equal the pooled pipeline's."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fedcons.data import notes
from fedcons.data.cells import read_levels, read_numbers, require_numbers
from fedcons.data.columns import Agreement, agree_on_columns, warn_kept_apart
from fedcons.data.moments import agree_on_moments
from fedcons.data.schema import Column, Schema
from fedcons.data.spelling import Matcher, Vocabulary, in_order, key, listed, quote, tidy
from fedcons.data.table import Arrays, Rows, Table
from fedcons.data.target import MAX_CLASSES, Target, check_counts, check_labels, compare_spellings
from fedcons.errors import InputError
from fedcons.network.exchange import Network

Name = str | int


@dataclass
class Roles:
    """What the recipe says of the columns."""

    kind: str = "logistic"
    target: Name = -1
    positive: list[str] | None = None
    sample_weight: Name | None = None
    drop: list[Name] = field(default_factory=list)
    categorical: list[Name] = field(default_factory=list)
    min_count: int = 1
    standardize: bool | None = None
    intercept: bool = True

    @property
    def classifies(self) -> bool:
        return self.kind in ("logistic", "svm")


@dataclass
class Shard:
    features: Any
    y: np.ndarray
    weights: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: np.ndarray | slice) -> "Shard":
        weights = None if self.weights is None else self.weights[rows]
        return Shard(self.features[rows], self.y[rows], weights)


@dataclass
class Prepared:
    schema: Schema
    target: Target
    shard: Shard
    #: Rows at each site.
    rows: list[int]
    #: The level and class names that this site sent, by column.
    sent: dict[str, list[str]]
    tabular: bool
    #: If the files have no header: the number of their columns.
    nameless: int | None = None


def labelled(rows: Rows) -> Table:
    return rows.extras if isinstance(rows, Arrays) else rows


def target_name(rows: Rows, wanted: Name) -> str:
    if isinstance(rows, Table):
        return rows.name_of(wanted, "data.target")
    if "y" not in rows.extras.columns:
        raise InputError(f"{rows.source} must hold the arrays X and y, and has no y")
    if wanted not in (-1, "y"):
        raise InputError(f"data.target is for tables, and {rows.source} has its own target")
    return "y"


def _agree_on_target_name(network: Network, rows: Rows, wanted: Name) -> tuple[str, str]:
    """A position counts in agent 0's file. Returns its name there, and here."""
    with network.together():
        name = target_name(rows, wanted)
    first = network.gather(name)[0]
    names = list(rows.columns) if isinstance(rows, Table) and rows.has_header else []
    at = Matcher(names).find(first)
    return first, name if at is None else names[at]


def with_target(rows: Rows, name: str, classifies: bool) -> Rows:
    table = labelled(rows)
    if classifies:
        present = read_levels(table, name, labels=True).codes >= 0
    else:
        numbers = read_numbers(table, name)
        present = ~np.isnan(numbers.values)
        present[numbers.words] = True
    if not present.all():
        notes.own.warning(f"{rows.source}: dropped {(~present).sum():,} row(s) without a target")
        rows = rows.take(present.nonzero()[0])
    if not len(rows):
        raise InputError(
            f"{rows.source} has no rows with a target; give this site data or remove it"
        )
    return rows


def _agree_on_classes(
    network: Network, table: Table, name: str, roles: Roles, target: Target
) -> list[str]:
    declared = roles.positive is not None or name in _present(table, roles.categorical)
    with network.together():
        labels = read_levels(table, name, labels=True)
        check_labels(table, name, labels, declared)
    sites = network.gather(in_order(labels.spellings))
    target.numeric = compare_spellings(sites, roles.positive)
    vocabulary = sum((Vocabulary.of(own, i) for i, own in enumerate(sites)), Vocabulary())
    classes = vocabulary.names(truths=True)
    if roles.positive is not None:
        target.positive, target.classes = roles.positive, ["0", "1"]
        matchers = {value: Matcher([value], truths=True) for value in roles.positive}
        absent = [v for v, matcher in matchers.items() if 0 not in map(matcher.find, classes)]
        fault = (
            f"data.positive has {listed(absent)}, but the target's values are {listed(classes, 12)}"
        )
        if len(absent) == len(matchers):
            raise InputError(fault)
        if absent:
            notes.shared.warning(fault)
    else:
        target.classes = classes
        warn_kept_apart(vocabulary, "the classes")
        if len(classes) > MAX_CLASSES:
            raise InputError(
                f"the target has {len(classes):,} classes, over the limit of {MAX_CLASSES:,}"
            )
        pairs = {frozenset(map(key, own)): (i, own) for i, own in enumerate(sites) if len(own) == 2}
        if 2 < len(classes) <= 4 and len(pairs) == 2 and max(map(len, sites)) == 2:
            (a, ours), (b, theirs) = pairs.values()
            notes.shared.warning(
                f"agent {a} has the classes {listed(ours)} and agent {b} has {listed(theirs)}, "
                f"which makes {len(classes)}. If they are two, spell them alike"
            )
    return sites[network.rank]


def _present(table: Table, names: list[Name]) -> dict[str, Name]:
    """This site's names for those of `names` that it has."""
    found = {}
    for name in names:
        try:
            found[table.name_of(name, "")] = name
        except InputError:
            continue
    return found


def _agree_on_table(network: Network, table: Table, used: set[str], roles: Roles) -> Agreement:
    chosen = {key: _present(table, getattr(roles, key)) for key in ("drop", "categorical")}
    for option in chosen:
        wanted = getattr(roles, option)
        (anywhere,) = network.max([bool(_present(table, [name])) for name in wanted])
        with network.together():
            for name in np.array(wanted, dtype=object)[anywhere == 0]:
                table.name_of(name, f"data.{option}")
    names = [name for name in table.columns if name not in used and name not in chosen["drop"]]
    return agree_on_columns(network, table, names, chosen["categorical"], roles.min_count)


def _agree_on_arrays(network: Network, arrays: Arrays, roles: Roles) -> Schema:
    if roles.drop or [name for name in roles.categorical if name != "y"]:
        raise InputError("data.drop and data.categorical are for tables, not for .npz or LIBSVM")
    width = arrays.features.shape[1]
    if not arrays.indexed:
        network.agree({"the number of features": width})
        return Schema([Column(str(index)) for index in range(width)])
    from_zero = network.gather(bool((arrays.features.indices == 0).any()))
    if any(from_zero) and not all(from_zero):
        notes.shared.warning(
            f"agent {from_zero.index(True)} has the index 0 and agent {from_zero.index(False)} "
            "does not; make sure that all sites count from the same index"
        )
    first, end = int(not any(from_zero)), int(network.max(width)[0])
    return Schema([Column(str(index)) for index in range(first, end)], first_index=first)


def read_weights(rows: Rows, wanted: Name | None) -> tuple[str | None, np.ndarray | None]:
    if wanted is None:
        return None, None
    table = labelled(rows)
    name = table.name_of(wanted, "data.sample_weight")
    weights = require_numbers(table, name, "correct it")
    if not (weights >= 0).all():
        raise table.refuse(name, int((weights >= 0).argmin()), "is no weight; give 0 or more")
    return name, weights


def prepare(network: Network, rows: Rows, roles: Roles) -> Prepared:
    """Agree with the other sites, and encode. The arrays of `rows` are changed in place."""
    form = "a table" if isinstance(rows, Table) else "LIBSVM" if rows.indexed else "arrays"
    network.agree({"the kind of file": form})
    common, name = _agree_on_target_name(network, rows, roles.target)
    target, sent = Target(common), {}
    with network.together():
        if isinstance(rows, Table) and rows.has_header and not common.isdigit():
            rows.name_of(common, "data.target")
        rows = with_target(rows, name, roles.classifies)
        weight_name, weights = read_weights(rows, roles.sample_weight)
    table = labelled(rows)

    if isinstance(rows, Table):
        agreement = _agree_on_table(network, rows, {name, weight_name or name}, roles)
    else:
        agreement = Agreement(_agree_on_arrays(network, rows, roles))
    schema = agreement.schema
    if not schema.columns:
        raise InputError("no column is left to learn from; check the separator and data.drop")
    if repeated := [term for term, count in Counter(schema.terms).items() if count > 1]:
        raise InputError(f"two coefficients would be named {quote(repeated[0])}; rename a column")
    if roles.classifies:
        sent[common] = _agree_on_classes(network, table, name, roles, target)
    with network.together():
        y = target.encode(table, name)
        if roles.kind == "poisson":
            check_counts(table, name, y)
        values = schema.values(rows, agreement.numbers)
    if target.classes is not None:
        (counts,) = network.sum(np.bincount(y, weights, len(target.classes)))
        if not counts.any():
            raise InputError("every row's weight is zero")
        if np.count_nonzero(counts) < 2:
            raise InputError(
                f"the target {quote(common)} has only one class at all sites together, and a "
                "classifier needs two; check data.target and data.positive"
            )

    standardize = isinstance(rows, Table) if roles.standardize is None else roles.standardize
    centre = roles.intercept and (standardize or isinstance(rows, Table))
    agree_on_moments(network, schema, values, standardize, centre)
    shard = Shard(schema.standardize(values), y, weights)
    nameless = None if table.has_header else int(network.max(table.filled_width)[0])
    sizes, tabular = network.gather(len(y)), isinstance(rows, Table)
    return Prepared(schema, target, shard, sizes, sent | agreement.sent, tabular, nameless)


def prepare_held_out(prepared: Prepared, rows: Rows, roles: Roles, strict: bool = True) -> Shard:
    """Rows to score, encoded as the training rows were. Nothing is exchanged."""
    target, schema = prepared.target, prepared.schema
    name = target_name(rows, tidy(target.name) if isinstance(rows, Table) else -1)
    rows = with_target(rows, name, roles.classifies)
    table = labelled(rows)
    y = target.encode(table, name)
    if roles.kind == "poisson":
        check_counts(table, name, y)
    has_weights = roles.sample_weight is not None and _present(table, [roles.sample_weight])
    weights = read_weights(rows, roles.sample_weight)[1] if has_weights else None
    shard = Shard(schema.standardize(schema.fill(schema.values(rows))), y, weights)
    if target.classes is not None and (unknown := y < 0).any():
        if strict and unknown.mean() > 0.5 and len(y) >= 10:
            fault = (
                f"is none of the classes in training, {listed(target.classes)}; spell them alike"
            )
            raise table.refuse(name, int(unknown.argmax()), fault)
        notes.own.warning(
            f"{rows.source}: {unknown.sum():,} held-out row(s) have a new class, and are not scored"
        )
        shard = shard.take(~unknown)
    return shard
