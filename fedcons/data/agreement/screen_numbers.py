"""Screening numeric columns for totals, codes for missing, dates, other units and other codings."""

import math
from typing import NamedTuple

import numpy as np

from fedcons.data.agreement import oddities
from fedcons.data.agreement.findings import MIN_VALUES, Cause, Finding, outvoted
from fedcons.data.agreement.oddities import MissingCode
from fedcons.data.spelling import quote
from fedcons.data.table import Table
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

#: The logs of the pounds in a kilogram, and of the centimetres in an inch.
_LOG_FAMILIAR_FACTORS = np.log([2.205, 2.54])
#: `math.exp` overflows a little above this.
_LARGEST_LOG = 700


class _Sums(NamedTuple):
    """What is pooled of one numeric column. It is sent as a row of numbers, in this order.

    Every field adds up over sites. The logs are of the absolute values, without zeros and without
    a suspected code for missing. A change of unit moves them all by the same amount.
    """

    value_count: float
    code_count: float
    zero_count: float
    negative_count: float
    log_count: float
    log_sum: float
    log_squares: float
    #: The logs' squared deviations from the mean of their own site.
    log_squares_within_sites: float
    #: The sites that have enough values to judge and nearly no zeros, and all that have enough.
    sites_without_zeros: float
    sites_with_enough: float

    @property
    def log_mean(self) -> float:
        return self.log_sum / self.log_count

    @property
    def log_spread(self) -> float:
        """The logs' standard deviation, which includes the differences between sites."""
        return math.sqrt(max(self.log_squares / self.log_count - self.log_mean**2, 0))

    @property
    def log_spread_within_sites(self) -> float:
        return math.sqrt(max(self.log_squares_within_sites, 0) / self.log_count)


class _Examined(NamedTuple):
    """What this site can tell of one column before it compares."""

    name: str
    code: MissingCode | None
    has_dates: bool
    sums: _Sums


def screen_numbers(network: Network, table: Table, columns: dict[str, np.ndarray]) -> list[Finding]:
    """Look for mistakes in this site's numeric columns, alone and against the other sites' sums."""
    findings = []
    examined = []
    with_totals = oddities.columns_with_totals(columns)
    for name, values in columns.items():
        if name in with_totals:
            detail = f"{table.line_of(len(values) - 1)} holds the sum of {quote(name)}"
            findings.append(Finding(name, Cause.TOTALS, detail))
            values = values[:-1]
        examined.append(_examine(name, values[~np.isnan(values)]))

    own_rows = np.array([column.sums for column in examined], dtype=float)
    own_rows = own_rows.reshape(-1, len(_Sums._fields))
    (total_rows,) = network.sum(Purpose.SCREENING, own_rows)
    totals = [_Sums(*row) for row in total_rows]
    others = [_Sums(*row) for row in total_rows - own_rows]
    shifts = [_unit_shift(column.sums, rest) for column, rest in zip(examined, others, strict=True)]
    is_outvoted = outvoted(network, np.sign(shifts))

    for position, (name, code, has_dates, own) in enumerate(examined):
        if code and (code.blatant or _is_rare_elsewhere(own, others[position])):
            detail = f"{code.count:,} cell(s) of {quote(name)} hold {code.value:.12g}"
            findings.append(Finding(name, Cause.CODE, detail))
        if has_dates:
            findings.append(Finding(name, Cause.DATE))
        elif is_outvoted[position]:
            findings.append(Finding(name, Cause.UNIT, _describe_shift(name, own, shifts[position])))
        if _zero_means_missing(own, totals[position]):
            detail = f"{own.zero_count:,} cell(s) of {quote(name)} hold 0"
            findings.append(Finding(name, Cause.ZERO, detail))
    return findings


def _examine(name: str, values: np.ndarray) -> _Examined:
    """Examine a column's values, which have no NaN."""
    code = oddities.find_missing_code(values)
    genuine = values if code is None else values[values != code.value]
    logs = np.log(np.abs(genuine[genuine != 0]))
    zero_count = len(genuine) - len(logs)
    has_enough = len(values) >= 3 * MIN_VALUES
    sums = _Sums(
        value_count=len(values),
        code_count=len(values) - len(genuine),
        zero_count=zero_count,
        negative_count=int((genuine < 0).sum()),
        log_count=len(logs),
        log_sum=logs.sum(),
        log_squares=logs @ logs,
        log_squares_within_sites=logs.var() * len(logs) if len(logs) else 0,
        sites_without_zeros=int(has_enough and zero_count <= len(values) / 100),
        sites_with_enough=int(has_enough),
    )
    return _Examined(name, code, oddities.has_dates(values), sums)


def _is_rare_elsewhere(own: _Sums, rest: _Sums) -> bool:
    """Whether this site has a code several times, and at 20 times the other sites' rate."""
    if own.code_count < 3 or not rest.value_count:
        return False
    # The half keeps their rate above zero when they have no code at all.
    return own.code_count * rest.value_count >= 20 * (rest.code_count + 0.5) * own.value_count


def _unit_shift(own: _Sums, rest: _Sums) -> float:
    """Return the log of the factor between this site's values and the rest's, or 0.

    It is 0 unless the factor is so far beyond the values' spread that it must be another unit.
    """
    if min(own.log_count, rest.log_count) < MIN_VALUES:
        return 0
    narrower, wider = sorted([own.log_spread_within_sites, rest.log_spread_within_sites])
    if narrower < 1e-6:  # a property of the site, not of its rows
        return 0
    shift = own.log_mean - rest.log_mean
    distance = abs(shift)
    distance_in_spreads = distance / wider
    if distance >= math.log(50) and distance_in_spreads >= 4:
        return shift

    # A smaller factor counts only if the values have one sign, and are spread alike: a unit moves
    # the logs, and keeps their spread.
    negative_share = (own.negative_count + rest.negative_count) / (own.log_count + rest.log_count)
    if 0.02 < negative_share < 0.98 or wider > 2.5 * narrower:
        return 0
    if distance >= math.log(8) and distance_in_spreads >= 2:
        return shift
    if distance >= math.log(4) and distance_in_spreads >= 3.5:
        return shift

    # Pounds and inches are smaller factors still, so the other sites must also agree closely.
    is_familiar = np.abs(_LOG_FAMILIAR_FACTORS - distance).min() < 0.1
    spread = max(own.log_spread_within_sites, rest.log_spread)
    if is_familiar and distance >= 3.5 * spread and spread < 1.5 * narrower:
        return shift
    return 0


def _describe_shift(name: str, own: _Sums, shift: float) -> str:
    factor = math.exp(min(abs(shift), _LARGEST_LOG))
    direction = "larger" if shift > 0 else "smaller"
    detail = f"{quote(name)} is about {factor:.3g} times {direction}"
    # A spreadsheet counts days from 1900, so these are the years 1982 to 2064.
    if 30_000 < math.exp(own.log_mean) < 60_000 and shift > 4:
        detail += ", as a spreadsheet's dates are"
    return detail


def _zero_means_missing(own: _Sums, total: _Sums) -> bool:
    """Whether this site has many zeros in a measurement far from 0, where others have none."""
    if own.zero_count < max(5, own.value_count / 10) or total.log_count < MIN_VALUES:
        return False
    is_far_from_zero = 0.01 < total.log_spread < 0.35
    # Grades such as 0, 1 and 2 have real zeros.
    is_grade = total.log_mean < math.log(3) and math.exp(total.log_mean) >= 1
    most_sites_have_none = 2 * total.sites_without_zeros >= max(total.sites_with_enough, 1)
    return is_far_from_zero and not is_grade and most_sites_have_none


class _Coding(NamedTuple):
    """The numbers of sites at which a column holds just 0 and 1, just 1 and 2, or other values.

    A site with a constant, or with too few rows to be sure of a pair, counts in none.
    """

    zero_one: int = 0
    one_two: int = 0
    other: int = 0


def screen_codings(network: Network, columns: dict[str, np.ndarray]) -> list[Finding]:
    """Find columns that hold 0 and 1 at some sites, 1 and 2 at the rest, and all three at none."""
    own_codings = [_coding_of(values[~np.isnan(values)]) for values in columns.values()]
    own_rows = np.array(own_codings).reshape(-1, len(_Coding._fields))
    (total_rows,) = network.sum(Purpose.SCREENING, own_rows)
    findings = []
    for name, own, row in zip(columns, own_codings, total_rows, strict=True):
        total = _Coding(*row)
        if not total.zero_one or not total.one_two or total.other:
            continue
        # The fewer sites are named, and in a tie those with 1 and 2.
        has_rarer_coding = own.one_two if total.one_two <= total.zero_one else own.zero_one
        if has_rarer_coding:
            findings.append(Finding(name, Cause.CODING))
    return findings


def _coding_of(values: np.ndarray) -> _Coding:
    if not len(values):
        return _Coding()
    ends = (values.min(), values.max())
    if ends[0] == ends[1]:
        return _Coding()
    if ends not in ((0, 1), (1, 2)) or not np.isin(values, ends).all():
        return _Coding(other=1)
    if len(values) < 2 * MIN_VALUES:
        return _Coding()
    return _Coding(zero_one=1) if ends == (0, 1) else _Coding(one_two=1)
