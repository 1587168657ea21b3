"""Screening numeric columns for totals, codes for missing, dates, other units and other codings."""

import json
import math
import re
from typing import NamedTuple

import numpy as np

from fedcons.data.agreement import oddities
from fedcons.data.agreement.findings import MIN_VALUES, Cause, Finding, outvoted
from fedcons.data.agreement.oddities import Forms
from fedcons.data.disclosure.rule import Rule, count_rows_behind
from fedcons.data.spelling import quote
from fedcons.data.table import Table
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

#: How many spreads a code must lie from the ordinary values. A code in several cells
#: need not be as far out as one in a single cell, and still less if it is rare at the other sites.
_FAR = 6
_FAR_IF_REPEATED = 4
_FAR_IF_RARE_ELSEWHERE = 2
#: Codes are judged as if values differed by a fifth at least, or 99 would be far from 90 ± 1.
_LEAST_SPREAD = 0.2
#: The log of a factor by which honest sites seldom differ.
_LOG_LARGE_FACTOR = math.log(8)
#: The codes that are most often true values as well.
_SHORT_CODES = (-1, 9, 99)
#: A smaller spread is only rounding, and the values are constant.
_NO_SPREAD = 1e-6
#: `math.exp` overflows a little above this.
_LARGEST_LOG = 700
#: A column's name that needs no quotes as a key in YAML.
_PLAIN_NAME = re.compile(r"\w([\w .-]*\w)?")


class Rate(NamedTuple):
    """A target that the model takes in proportion to an exposure, with this site's values."""

    count_column: str
    #: That of model.exposure, or else of model.offset.
    exposure_column: str
    counts: np.ndarray
    log_exposures: np.ndarray


class _RateSums(NamedTuple):
    """What is pooled of a `Rate`."""

    rows: float
    events: float
    exposure: float
    log_exposure: float

    @property
    def log_rate(self) -> float:
        return math.log(self.events) - math.log(self.exposure)


class _Sums(NamedTuple):
    """What is pooled of one numeric column. It is sent as a row of numbers, in this order.

    Every field adds up over sites. The *ordinary* values are all but the suspected codes.
    """

    value_count: float
    #: The cells that hold a suspected code, or one of `_SHORT_CODES` as an ordinary value.
    code_count: float
    ordinary_count: float
    #: Of the ordinary values on the scale of `oddities.compressed`, on which codes are judged.
    compressed_sum: float
    compressed_squares: float
    #: Of the logs of their sizes, without zeros. A change of unit moves all by the same amount.
    log_count: float
    log_sum: float
    log_squares: float
    #: The logs' squared deviations from the mean of their own site.
    log_squares_within_sites: float
    #: The sites that have zeros, and those that have enough values to be sure that they do not.
    sites_with_zeros: float
    sites_without_zeros: float

    @property
    def log_mean(self) -> float:
        return self.log_sum / self.log_count

    @property
    def log_spread(self) -> float:
        """The logs' standard deviation, which includes the differences between sites."""
        return _deviation(self.log_count, self.log_sum, self.log_squares)

    @property
    def log_spread_within_sites(self) -> float:
        return math.sqrt(max(self.log_squares_within_sites, 0) / self.log_count)

    def distance_of(self, code: float) -> float:
        """Return how many spreads a code lies from the other values, or 0 if they show nothing."""
        count = self.log_count if code == 0 else self.ordinary_count
        if count < MIN_VALUES:
            return 0
        spread = _deviation(count, self.compressed_sum, self.compressed_squares)
        if spread < _NO_SPREAD:  # the code is the column's second value, as in -1 and 1
            return 0
        if code != 0:  # 0 is far from 0.4 ± 0.04, although those are close on this scale
            spread = max(spread, _LEAST_SPREAD)
        return float(abs(oddities.compressed(code) - self.compressed_sum / count) / spread)


def _deviation(count: float, total: float, squares: float) -> float:
    return math.sqrt(max(squares / count - (total / count) ** 2, 0))


class _Examined(NamedTuple):
    """What this site can tell of one column before it compares."""

    #: The number of cells that hold each suspected code, and those that hold 0 if it stands apart.
    suspects: dict[float, int]
    suspect_zeros: int
    has_dates: bool
    forms: Forms
    sums: _Sums
    #: In a study, the counts of the rows behind the sums.
    rows_behind: list[int]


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
        examined[name] = _examine(values[~np.isnan(values)], rule)

    rests, forms = _pool(network, examined, rule)
    shifts = {name: _unit_shift(own.sums, rests[name]) for name, own in examined.items()}
    if rate:
        count_shift = _log_factor(examined[rate.count_column].sums, rests[rate.count_column])
        findings += _screen_rate(network, rate, count_shift)
        shifts[rate.count_column] = shifts[rate.exposure_column] = 0
    is_outvoted = outvoted(network, np.array(list(shifts.values())))

    for (name, own), has_other_unit in zip(examined.items(), is_outvoted, strict=True):
        if own.forms.has_short_years_among(forms[name]):
            findings.append(Finding(name, Cause.YEAR))
            continue
        findings += _codes_for_missing(name, own, rests[name])
        if own.has_dates:
            findings.append(Finding(name, Cause.DATE))
        elif has_other_unit and not forms[name].show_short_years:
            detail = _describe_shift(name, own.sums, shifts[name])
            findings.append(Finding(name, Cause.UNIT, detail))
        if own.forms.has_rarer_coding_among(forms[name]):
            findings.append(Finding(name, Cause.CODING))
    return findings


def _examine(values: np.ndarray, rule: Rule) -> _Examined:
    """Examine a column's values, which have no NaN."""
    suspects = {code: int((values == code).sum()) for code in oddities.suspected_codes(values)}
    ordinary = values[~np.isin(values, list(suspects))] if suspects else values
    nonzero = ordinary[ordinary != 0]
    logs = np.log(np.abs(nonzero))
    compressed = oddities.compressed(nonzero)
    zero_count = len(ordinary) - len(nonzero)
    has_zeros = zero_count > len(values) / 1000
    sums = _Sums(
        value_count=len(values),
        code_count=sum(suspects.values()) + int(np.isin(ordinary, _SHORT_CODES).sum()),
        ordinary_count=len(ordinary),
        compressed_sum=compressed.sum(),
        compressed_squares=compressed @ compressed,
        log_count=len(logs),
        log_sum=logs.sum(),
        log_squares=logs @ logs,
        log_squares_within_sites=logs.var() * len(logs) if len(logs) else 0,
        sites_with_zeros=has_zeros,
        sites_without_zeros=not has_zeros and len(values) >= 3 * MIN_VALUES,
    )
    return _Examined(
        suspects=suspects,
        suspect_zeros=zero_count if has_zeros and oddities.zero_stands_apart(nonzero) else 0,
        has_dates=oddities.has_dates(values),
        forms=oddities.forms_of(values, ordinary),
        sums=sums,
        rows_behind=count_rows_behind(logs, rule.least) if rule.applies else [],
    )


def _pool(
    network: Network, examined: dict[str, _Examined], rule: Rule
) -> tuple[dict[str, _Sums], dict[str, Forms]]:
    """Return, by column, the sums of the other sites and the forms at all sites.

    The sums leave out codes and zeros, so in a study they may stand on too few rows although the
    whole column does not. Then no site sends that column's.
    """
    sent = np.array([own.sums for own in examined.values()], dtype=float)
    if rule.applies:
        own_counts = np.array([own.rows_behind for own in examined.values()])
        (counts,) = network.sum(Purpose.COUNTS, own_counts)
        sent[rule.are_few(counts)] = 0
    sums, forms = network.sum(Purpose.SCREENING, sent, [own.forms for own in examined.values()])
    return (
        {name: _Sums(*row) for name, row in zip(examined, sums - sent, strict=True)},
        {name: Forms(*row) for name, row in zip(examined, forms, strict=True)},
    )


def _codes_for_missing(name: str, own: _Examined, rest: _Sums) -> list[Finding]:
    """Judge this site's suspected codes against the ordinary values, and advise on any."""
    total = _Sums(*np.add(own.sums, rest))
    far = _distance_needed(own, rest)
    # The other sites judge if they can, since this one may be far larger, or have more faults.
    distances = {code: rest.distance_of(code) or total.distance_of(code) for code in own.suspects}
    codes = []
    if any(distance >= far for distance in distances.values()):
        codes = [code for code, distance in distances.items() if distance >= _FAR_IF_RARE_ELSEWHERE]
    cause = Cause.CODE if codes else Cause.ZERO
    cell_count = sum(own.suspects[code] for code in codes)

    # Many columns have true zeros far below their other values, but then at most sites.
    most_have_none = total.sites_without_zeros >= total.sites_with_zeros
    if own.suspect_zeros >= 3 and most_have_none and total.distance_of(0) >= _FAR:
        codes.append(0)
        cell_count += own.suspect_zeros
    if not codes:
        return []

    spelt = [f"{code:.12g}" for code in sorted(codes)]
    detail = (
        f"{cell_count:,} cell(s) of {quote(name)} hold {' or '.join(spelt)}; if that means "
        f"missing, add {{{_as_yaml_key(name)}: [{', '.join(spelt)}]}} to data.missing_values"
    )
    return [Finding(name, cause, detail)]


def _as_yaml_key(name: str) -> str:
    if _PLAIN_NAME.fullmatch(name):
        return name
    return json.dumps(name, ensure_ascii=not name.isprintable())


def _distance_needed(own: _Examined, rest: _Sums) -> float:
    """Return how far out a suspect must lie to be taken for a code."""
    count = sum(own.suspects.values())
    # A value in every row may be one fact about the site, such as its number.
    if count in (1, own.sums.value_count):
        return _FAR
    # The half keeps the other sites' rate above zero when they have no code at all.
    rate_elsewhere = (rest.code_count + 0.5) / max(rest.value_count, 1)
    if count >= 3 and count >= 20 * rate_elsewhere * own.sums.value_count:
        return _FAR_IF_RARE_ELSEWHERE
    return _FAR_IF_REPEATED


def _log_factor(own: _Sums, rest: _Sums) -> float:
    """Return the log of the factor between this site's values and the rest's, or 0 if too few."""
    if min(own.log_count, rest.log_count) < MIN_VALUES:
        return 0
    return own.log_mean - rest.log_mean


def _unit_shift(own: _Sums, rest: _Sums) -> float:
    """Return `_log_factor` if it is so far beyond the values' spread that it is a unit, or 0."""
    shift = _log_factor(own, rest)
    if not shift:
        return 0
    narrower, wider = sorted([own.log_spread_within_sites, rest.log_spread_within_sites])
    if narrower < _NO_SPREAD:  # a property of the site, not of its rows
        return 0
    if abs(shift) >= max(_LOG_LARGE_FACTOR, 2 * wider):
        return shift
    # For a factor as small as that of pounds, the other sites must also agree with each other, and
    # be spread as this one is: a unit moves the logs, and keeps their spread.
    if abs(shift) >= max(math.log(2), 3 * wider, 3 * rest.log_spread) and wider <= 2.5 * narrower:
        return shift
    return 0


def _screen_rate(network: Network, rate: Rate, count_shift: float) -> list[Finding]:
    """Look for another unit in a count or its exposure. `count_shift` is the counts' `_log_factor`.

    Both grow with the size of a district, so only a change in their ratio shows a unit.
    """
    own = _RateSums(
        rows=len(rate.counts),
        events=rate.counts.sum(),
        exposure=np.exp(np.minimum(rate.log_exposures, _LARGEST_LOG / 2)).sum(),
        log_exposure=rate.log_exposures.sum(),
    )
    (total,) = network.sum(Purpose.SCREENING, own)
    rest = _RateSums(*(total - own))
    shift = 0.0
    if count_shift and min(own.events, own.exposure, rest.events, rest.exposure) > 0:
        shift = own.log_rate - rest.log_rate
    (is_outvoted,) = outvoted(network, np.array([shift if abs(shift) >= _LOG_LARGE_FACTOR else 0]))
    if not is_outvoted:
        return []

    exposure_shift = own.log_exposure / own.rows - rest.log_exposure / rest.rows
    # A few wild cells can move the totals, but another unit moves the mean logs as well.
    if abs(count_shift - exposure_shift) < abs(shift) / 2:
        return []
    detail = (
        f"the rate of {quote(rate.count_column)} for its {quote(rate.exposure_column)} is "
        f"{_as_factor(shift)}"
    )
    if abs(exposure_shift) > abs(count_shift):
        return [Finding(rate.exposure_column, Cause.UNIT, detail)]
    # True rates can differ tenfold, and counts are not given in tens.
    if abs(shift) >= math.log(50):
        return [Finding(rate.count_column, Cause.UNIT, detail)]
    return []


def _as_factor(shift: float) -> str:
    factor = math.exp(min(abs(shift), _LARGEST_LOG))
    return f"about {factor:.3g} times {'larger' if shift > 0 else 'smaller'}"


def _describe_shift(name: str, own: _Sums, shift: float) -> str:
    detail = f"{quote(name)} is {_as_factor(shift)}"
    # A spreadsheet counts days from 1900, so these are the years 1982 to 2064.
    if math.log(30_000) < own.log_mean < math.log(60_000) and shift > 4:
        detail += ", as a spreadsheet's dates are"
    return detail
