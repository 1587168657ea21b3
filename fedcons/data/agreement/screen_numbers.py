"""Screening numeric columns."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fedcons.data.agreement import oddities
from fedcons.data.agreement.findings import FEW, Cause, Finding
from fedcons.data.spelling import quote
from fedcons.data.table import Table
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

#: Pounds in a kilogram, and centimetres in an inch.
_SMALL_FACTORS = np.log([2.205, 2.54])


class _Sums(NamedTuple):
    """Of one numeric column. The logs are of the sizes of the values that are not odd or zero."""

    values: float
    codes: float
    zeros: float
    negatives: float
    logs: float
    log_sum: float
    log_squares: float
    log_within: float
    #: 1 for a site that has enough values and nearly no zeros, or enough values at all.
    zeroless: float
    sizeable: float


def _sums(values: np.ndarray, code: oddities.Code | None) -> _Sums:
    rest = values if code is None else values[values != code.value]
    logs = np.log(np.abs(rest[rest != 0]))
    zeros, sizeable = len(rest) - len(logs), len(values) >= 3 * FEW
    within = logs.var() * len(logs) if len(logs) else 0
    counts = len(values), len(values) - len(rest), zeros, int((rest < 0).sum()), len(logs)
    sites = sizeable and zeros <= len(values) / 100, sizeable
    return _Sums(*counts, logs.sum(), logs @ logs, within, *sites)


def _other_unit(own: _Sums, rest: _Sums) -> float:
    """The log of the factor between them, if it is far more than either's spread. Otherwise 0."""
    if min(own.logs, rest.logs) < FEW:
        return 0
    shift = own.log_sum / own.logs - (mean := rest.log_sum / rest.logs)
    spreads = [math.sqrt(max(side.log_within, 0) / side.logs) for side in (own, rest)]
    if min(spreads) < 1e-6:  # a property of the site, not of its rows
        return 0
    size, apart = abs(shift), abs(shift) / max(spreads)
    if size >= math.log(50) and apart >= 4:
        return shift
    signed = 0.02 < (own.negatives + rest.negatives) / (own.logs + rest.logs) < 0.98
    if signed or max(spreads) > 2.5 * min(spreads):  # a unit moves the logs, and keeps their spread
        return 0
    whole = math.sqrt(max(rest.log_squares / rest.logs - mean**2, 0))
    known = np.abs(_SMALL_FACTORS - size).min() < 0.1 and size >= 3.5 * max(spreads[0], whole)
    large = (size >= math.log(4) and apart >= 3.5) or (size >= math.log(8) and apart >= 2)
    return shift if large or (known and max(spreads[0], whole) < 1.5 * min(spreads)) else 0


def _zero_is_missing(own: _Sums, total: _Sums) -> bool:
    """Many zeros, in a measurement that is far from zero and that most sites never have as 0."""
    if own.zeros < max(5, own.values / 10) or total.logs < FEW:
        return False
    mean = total.log_sum / total.logs
    spread = math.sqrt(max(total.log_squares / total.logs - mean**2, 0))
    counted = mean < math.log(3) and math.exp(mean) >= 1  # grades such as 0, 1 and 2
    return 0.01 < spread < 0.35 and not counted and 2 * total.zeroless >= max(total.sizeable, 1)


def _outvoted(network: Network, sides: np.ndarray) -> np.ndarray:
    """For each column a side of −1, 0 or 1: whether this site's is the smaller of those taken.

    In a tie, agent 0's side is taken to be right.
    """
    votes = np.array([sides < 0, sides > 0]) * (1.5 if network.rank == 0 else 1)
    low, high = network.sum(Purpose.SCREENING, *votes)
    own, other = np.where(sides > 0, high, low), np.where(sides > 0, low, high)
    return (sides != 0) & ((own <= other) | (other == 0))


def screen_codings(network: Network, columns: dict[str, np.ndarray]) -> Iterator[Finding]:
    """Columns that hold 0 and 1 at some sites, 1 and 2 at the rest, and all three at none."""

    def coding(values: np.ndarray) -> list[bool]:
        values = values[~np.isnan(values)]
        ends = (values.min(), values.max()) if len(values) else (1, 1)
        pair = ends in ((0, 1), (1, 2)) and bool(np.isin(values, ends).all())
        sure = pair and len(values) >= 2 * FEW
        return [sure and ends == (0, 1), sure and ends == (1, 2), not pair and ends[0] != ends[1]]

    own = np.array(list(map(coding, columns.values()))).reshape(-1, 3)
    (total,) = network.sum(Purpose.SCREENING, own)
    for name, mine, (zeros, ones, others) in zip(columns, own, total, strict=True):
        if zeros and ones and not others and mine[:2].any() and mine[1] == (ones <= zeros):
            yield Finding(name, Cause.CODING)


def screen_numbers(
    network: Network, table: Table, columns: dict[str, np.ndarray]
) -> Iterator[Finding]:
    totals, codes, sums, dated = oddities.totals_rows(columns), {}, [], []
    for name, values in columns.items():
        sound = ~np.isnan(values)
        if name in totals:
            sound[totals[name]] = False
            place = f"{table.unit} {table.lines[totals[name]]}"
            yield Finding(name, Cause.TOTALS, f"{place} holds the sum of {quote(name)}")
        codes[name] = oddities.code_in(values := values[sound])
        dated.append(oddities.has_days(values))
        sums.append(_sums(values, codes[name]))
    own = np.array(sums, dtype=float).reshape(-1, len(_Sums._fields))
    (total,) = network.sum(Purpose.SCREENING, own)
    rests = [_Sums(*row) for row in total - own]
    shifts = np.array([_other_unit(*pair) for pair in zip(sums, rests, strict=True)])
    odd = _outvoted(network, np.sign(shifts))
    for at, name in enumerate(columns):
        mine, rest, code = sums[at], rests[at], codes[name]
        rare = rest.values and mine.codes * rest.values >= 20 * (rest.codes + 0.5) * mine.values
        if code and (code.blatant or (rare and code.count >= 3)):
            detail = f"{code.count:,} cell(s) of {quote(name)} hold {code.value:.12g}"
            yield Finding(name, Cause.CODE, detail)
        if dated[at]:
            yield Finding(name, Cause.DATE)
        elif odd[at]:
            factor = f"{math.exp(min(abs(shifts[at]), 700)):.3g} times"
            detail = f"{quote(name)} is about {factor} {'larger' if shifts[at] > 0 else 'smaller'}"
            serial = 30_000 < math.exp(mine.log_sum / mine.logs) < 60_000 and float(shifts[at]) > 4
            yield Finding(name, Cause.UNIT, detail + ", as a spreadsheet's dates are" * serial)
        if _zero_is_missing(mine, _Sums(*total[at])):
            yield Finding(name, Cause.ZERO, f"{mine.zeros:,} cell(s) of {quote(name)} hold 0")
