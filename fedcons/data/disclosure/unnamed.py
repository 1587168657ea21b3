"""The rows whose level no site has named, since each has too few of it.

They have no term of their own, but subtracting the named levels' totals from the intercept's leaves
theirs. If they are too few for that, they are counted with the column's commonest level.
"""

from dataclasses import dataclass, field

import numpy as np

from fedcons import notes
from fedcons.data.cells import count_codes
from fedcons.data.disclosure.rule import Rule
from fedcons.data.schema import Schema
from fedcons.data.spelling import quote
from fedcons.data.table import Table
from fedcons.network.purposes import Purpose


@dataclass
class Unnamed:
    """What the sites have settled for these rows. A column that has none is in neither mapping."""

    #: By column, the position of the level that they count as.
    stand_ins: dict[str, int] = field(default_factory=dict)
    #: For the columns in which they are enough, which of this site's rows they are, by a name.
    groups: dict[str, np.ndarray] = field(default_factory=dict)


def settle_unnamed(rule: Rule, table: Table, schema: Schema) -> Unnamed:
    """Count each text column's rows without a named level. All sites call it together."""
    unnamed = Unnamed()
    columns = zip(schema.columns, schema.names_in(table), strict=True)
    texts = [(column, name) for column, name in columns if column.levels]
    if not (rule.applies and texts):
        return unnamed
    codes = [column.read_positions(table, name) for column, name in texts]
    own_counts, own_levels = [], []
    for (column, _), own in zip(texts, codes, strict=True):
        own_counts.append([np.count_nonzero(own[subset.rows] < 0) for subset in rule.subsets])
        own_levels.append(count_codes(own, len(column.terms)))
    counts, *levels = rule.network.sum(Purpose.COUNTS, own_counts, *own_levels)

    for (column, _), own, count, level_rows in zip(texts, codes, counts, levels, strict=True):
        if rule.are_few(count):
            commonest = unnamed.stand_ins[column.name] = int(level_rows.argmax())
            if rule.network.size > 1:  # a site that is alone does not know the others' levels
                notes.shared(
                    f"the rows whose level of {quote(column.name)} is too rare to send are too few "
                    "for site.min_count, so they count as its commonest level, "
                    f"{quote(column.level_names[commonest])}",
                    column.name,
                )
        elif count.any():
            unnamed.groups[f"{column.name}=(too rare to send)"] = own < 0
    return unnamed
