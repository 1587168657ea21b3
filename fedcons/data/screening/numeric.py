"""Screening numeric columns for totals, codes for missing, dates, other units and other codings."""

import numpy as np

from fedcons.data.disclosure.rule import Rule
from fedcons.data.screening import oddities
from fedcons.data.screening.codes import codes_for_missing
from fedcons.data.screening.findings import MIN_VALUES, Cause, Finding, outvoted
from fedcons.data.screening.sums import examine, pool
from fedcons.data.screening.units import Rate, describe_shift, log_factor, screen_rate, unit_shift
from fedcons.data.spelling import quote
from fedcons.data.table import Table
from fedcons.network.exchange import Network


def screen_numbers(
    network: Network, table: Table, columns: dict[str, np.ndarray], rate: Rate | None
) -> list[Finding]:
    """Look for mistakes in this site's numeric columns, alone and against the other sites' sums."""
    if not columns:
        return []
    findings = []
    examined = {}
    rule = Rule(network, least=network.min_count)
    if rule.applies:
        # Fewer rows than there are sums could be solved for, even if site.min_count allows them.
        rule = Rule(network, least=max(rule.least, MIN_VALUES))
    with_totals = oddities.columns_with_totals(columns)
    for name, values in columns.items():
        if name in with_totals:
            detail = f"{table.line_of(len(values) - 1)} holds the sum of {quote(name)}"
            findings.append(Finding(name, Cause.TOTALS, detail))
            values = values[:-1]
        examined[name] = examine(values[~np.isnan(values)], rule)

    rests, forms = pool(network, examined, rule)
    shifts = {name: unit_shift(own.sums, rests[name]) for name, own in examined.items()}
    if rate:
        count_shift = log_factor(examined[rate.count_column].sums, rests[rate.count_column])
        findings += screen_rate(network, rate, count_shift)
        # Their rate has been judged, so neither column is judged alone.
        shifts[rate.count_column] = shifts[rate.exposure_column] = 0
    is_outvoted = outvoted(network, np.array(list(shifts.values())))

    for (name, own), has_other_unit in zip(examined.items(), is_outvoted, strict=True):
        if own.forms.has_short_years_among(forms[name]):
            findings.append(Finding(name, Cause.YEAR))
            continue
        findings += codes_for_missing(name, own, rests[name])
        if own.has_dates:
            findings.append(Finding(name, Cause.DATE))
        elif has_other_unit and not forms[name].show_short_years:
            detail = describe_shift(name, own.sums, shifts[name])
            findings.append(Finding(name, Cause.UNIT, detail))
        if own.forms.has_rarer_coding_among(forms[name]):
            findings.append(Finding(name, Cause.CODING))
    return findings
