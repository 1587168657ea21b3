"""The names that a site may send, whatever the other sites' files hold.

The sites decide together whether a column is numbers, text or an identifier. So one site's file
can tell only the worst case.
"""

from dataclasses import dataclass, field

from fedcons.data.agreement.columns import examine, resolve_lists
from fedcons.data.agreement.levels import is_surely_identifier, setting_for
from fedcons.data.cells import Kind, read_levels
from fedcons.data.roles import Roles
from fedcons.data.rows import target_table
from fedcons.data.spelling import in_order
from fedcons.data.table import Rows, Table
from fedcons.network.exchange import Network


@dataclass
class Names:
    """All the words from one site's file that can leave it. Each mapping is by column."""

    columns: list[str] = field(default_factory=list)
    classes: list[str] = field(default_factory=list)
    levels: dict[str, list[str]] = field(default_factory=dict)
    #: The numbers that leave as levels if another site's file makes their column text.
    numbers: dict[str, list[str]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)


def names_that_may_leave(rows: Rows, roles: Roles, target: str, may_be_feature: bool) -> Names:
    """List them, from the rows that have a target.

    With `may_be_feature`, it is not certain that `target` is the one that the sites will agree on.
    """
    table = target_table(rows)
    names = Names()
    classes_are_given = roles.positive or roles.response or setting_for(table, target, roles.levels)
    if roles.rule.classifies and not classes_are_given:
        labels = read_levels(table, target, labels=True)
        names.classes = in_order(labels.common(roles.limits.min_count))
    if not isinstance(rows, Table):
        return names

    listed = resolve_lists(Network(None), table, roles)
    extras = {table.name_of(given, key) for key, given in roles.extras.items()}
    used = extras if may_be_feature else {target, *extras}
    features = [name for name in table.columns if name not in listed.unused | used]
    names.columns = [name for name in table.columns if name in {*features, *extras, target}]

    min_count = max(roles.min_count, roles.limits.min_count)
    evidence, parsed = examine(table, [*features], listed)
    for name, found in zip(features, evidence, strict=True):
        if Kind.DATE in found.kinds:
            continue
        numbers = parsed.get(name)
        if numbers and numbers.unit and numbers.rows_with_unit >= roles.limits.min_count:
            names.units[name] = numbers.unit
        if name in listed.numeric or setting_for(table, name, roles.levels) is not None:
            continue
        if name in listed.categorical or not is_surely_identifier(table, name):
            by_column = names.numbers if found.is_numeric else names.levels
            by_column[name] = in_order(read_levels(table, name).common(min_count))
    return names
