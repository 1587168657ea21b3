"""Catching a site whose table disagrees with the rest.

Each site compares its own sums with the pooled sums less its own. The others hear the column and
the likely cause. Sites do differ, so each test looks for what only a mistake does.
"""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from fedcons import notes
from fedcons.data.agreement.columns import Agreement
from fedcons.data.agreement.findings import FEW, Cause, Finding
from fedcons.data.agreement.screen_levels import screen_labels, screen_levels
from fedcons.data.agreement.screen_numbers import screen_codings, screen_numbers
from fedcons.data.cells import require_numbers
from fedcons.data.roles import Roles
from fedcons.data.schema import level_codes
from fedcons.data.spelling import quote
from fedcons.data.table import Table
from fedcons.data.target import Target
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose


def _fingerprint(count: int, columns: Iterable[np.ndarray]) -> int | None:
    """Of the rows, in whatever order and format. None if they could be another site's by chance."""
    rows = np.zeros(count, dtype=np.uint64)
    for values in columns:
        rows ^= np.nan_to_num(values + 0.0, nan=-1e300).view(np.uint64)
        rows ^= rows >> np.uint64(31)
        rows *= np.uint64(0x9E3779B97F4A7C15)
    rows ^= rows >> np.uint64(29)
    return int(rows.sum() >> np.uint64(32)) if len(np.unique(rows[:1000])) >= FEW else None


def screen(
    network: Network,
    table: Table,
    agreement: Agreement,
    roles: Roles,
    outcome: tuple[Target, str] | None = None,
) -> None:
    """Warn, at every site. `outcome` is the target and this site's name for it."""
    schema, extras = agreement.schema, [str(name) for name in roles.extras.values()]
    pairs = list(zip(schema.columns, schema.names_in(table), strict=True))
    numbers = {c.name: agreement.numbers[name] for c, name in pairs if not c.levels}
    found: list[Finding] = []
    labels = {}
    if outcome:
        target, name = outcome
        numbers |= {own: require_numbers(table, own, "") for own in extras}
        if target.classes is None:
            numbers[target.name] = require_numbers(table, name, "")
        else:
            labels[target.name] = target.encode(table, name, roles.rule)
            found += screen_labels(network, table, target, name) if roles.positive else ()
    found += screen_numbers(network, table, numbers)
    found += screen_codings(network, numbers)
    codes = {c.name: level_codes(table, name, c.levels) for c, name in pairs if c.levels}
    found += screen_levels(network, schema, codes)

    own = [(finding.column, finding.cause.name) for finding in found]
    cells = chain((numbers | labels).values(), (values + 0.5 for values in codes.values()))
    said = network.gather(Purpose.FINDINGS, (own, _fingerprint(len(table), cells)))
    first: dict[int | None, int] = {}
    for agent, (findings, fingerprint) in enumerate(said):
        for column, cause in findings:
            message = Cause[cause].value.format(f"the column {quote(column)}")
            notes.shared(f"agent {agent} {message}", column, agent)
        if fingerprint is not None and (twin := first.setdefault(fingerprint, agent)) != agent:
            message = f"agent {agent} has the same rows as agent {twin}, so they count twice"
            notes.shared(f"{message}; check that each site has its own file", agent=agent)
    for finding in found:
        if finding.detail:
            notes.own(f"in {table.source}, {finding.detail}", finding.column)
