"""Catching a site whose table disagrees with the rest.

Each site compares its own sums with the pooled sums less its own. The others hear the column and
the likely cause. Sites do differ, so each test looks for what only a mistake does.
"""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from fedcons import notes
from fedcons.data.agreement.columns import Agreement
from fedcons.data.cells import require_numbers
from fedcons.data.extras import offset_of
from fedcons.data.roles import Roles
from fedcons.data.screening.findings import MIN_VALUES, Cause, Finding
from fedcons.data.screening.levels import screen_labels, screen_levels
from fedcons.data.screening.numeric import screen_numbers
from fedcons.data.screening.units import Rate
from fedcons.data.spelling import quote
from fedcons.data.table import Table
from fedcons.data.target import Target
from fedcons.network.exchange import Network
from fedcons.network.masking.blinding import first_with_same
from fedcons.network.purposes import Purpose

#: 2⁶⁴ over the golden ratio, the usual multiplier for spreading a hash's bits.
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
#: Stands for a missing value in the hash, since NaN has many bit patterns. No cell is so large.
_HASHED_NAN = -1e300


class SiteTarget(NamedTuple):
    """The agreed target, with this site's own name for its column."""

    target: Target
    own_name: str


def screen(
    network: Network,
    table: Table,
    agreement: Agreement,
    roles: Roles,
    outcome: SiteTarget | None = None,
) -> None:
    """Warn at every site of what any site finds in its own table.

    With `outcome`, the target and the extra columns are screened as well as the features.
    """
    schema = agreement.schema
    columns = list(zip(schema.columns, schema.names_in(table), strict=True))
    numbers = {
        column.name: agreement.numbers[name] for column, name in columns if not column.levels
    }
    classes = {}
    findings = []
    rate = None
    if outcome is not None:
        target, own_name = outcome
        for extra in roles.extras.values():
            numbers[str(extra)] = require_numbers(table, str(extra), advice="")
        if not roles.target_has_levels:
            numbers[target.name] = require_numbers(table, own_name, advice="")
            rate = _rate_of(roles, target, numbers)
        else:
            classes[target.name] = target.encode(table, own_name, roles.rule)
            if roles.positive:
                findings += screen_labels(network, table, target, own_name)
    findings += screen_numbers(network, table, numbers, rate)

    codes = {}
    for column, name in columns:
        if column.levels:
            codes[column.name] = column.read_positions(table, name)
    findings += screen_levels(network, schema, codes)

    # The half makes a level's code hash differently from the same whole number.
    every_column = chain((numbers | classes).values(), (code + 0.5 for code in codes.values()))
    _warn_every_site(network, findings, _fingerprint(len(table), every_column))
    for finding in findings:
        if finding.detail:
            notes.own(f"in {table.source}, {finding.detail}", finding.column)


def _rate_of(roles: Roles, target: Target, numbers: dict[str, np.ndarray]) -> Rate | None:
    """Return a numeric target with its exposure, if the model has one."""
    log_exposures = offset_of({key: numbers[str(name)] for key, name in roles.extras.items()})
    # Only under a log link is an offset the log of an exposure, and those models refuse negatives.
    has_log_link = roles.rule.refuses(np.array([-1.0])).any()
    if log_exposures is None or not has_log_link:
        return None
    exposure_column = roles.offset if roles.exposure is None else roles.exposure
    return Rate(target.name, str(exposure_column), numbers[target.name], log_exposures)


def _warn_every_site(network: Network, findings: list[Finding], fingerprint: str | None) -> None:
    """Share the findings without their details, and warn of them and of sites with equal rows."""
    own_causes = [(finding.column, finding.cause.name) for finding in findings]
    causes_by_agent = network.gather(Purpose.FINDINGS, own_causes)
    firsts = first_with_same(network, Purpose.FINDINGS, fingerprint)
    for agent, (causes, first) in enumerate(zip(causes_by_agent, firsts, strict=True)):
        for column, cause in causes:
            message = Cause[cause].value.format(f"the column {quote(column)}")
            notes.shared(f"agent {agent} {message}", column, agent)
        if first != agent:
            notes.shared(
                f"agent {agent} has the same rows as agent {first}, so they count twice; check "
                "that each site has its own file",
                agent=agent,
            )


def _fingerprint(rows: int, columns: Iterable[np.ndarray]) -> str | None:
    """Hash a site's rows to 32 bits, whatever their order and their file's format.

    Returns None if they are so alike that they could be another site's by chance.
    """
    row_hashes = np.zeros(rows, dtype=np.uint64)
    for values in columns:
        # Adding 0.0 makes floats of integers, and 0.0 of -0.0.
        row_hashes ^= np.nan_to_num(values + 0.0, nan=_HASHED_NAN).view(np.uint64)
        row_hashes ^= row_hashes >> np.uint64(31)
        row_hashes *= _HASH_MULTIPLIER
    row_hashes ^= row_hashes >> np.uint64(29)
    if len(np.unique(row_hashes[:1000])) < MIN_VALUES:
        return None
    return str(row_hashes.sum() >> np.uint64(32))
