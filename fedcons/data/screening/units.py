"""Telling another unit from an honest difference, in one column or in a count and its exposure."""

import math
from typing import NamedTuple

import numpy as np

from fedcons.data.screening.findings import MIN_VALUES, Cause, Finding, outvoted
from fedcons.data.screening.sums import NO_SPREAD, Sums
from fedcons.data.spelling import quote
from fedcons.network.exchange import Network
from fedcons.network.purposes import Purpose

#: The log of a factor by which honest sites seldom differ.
_LOG_LARGE_FACTOR = math.log(8)
#: `math.exp` overflows a little above this.
_LARGEST_LOG = 700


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


def log_factor(own: Sums, rest: Sums) -> float:
    """Return the log of the factor between this site's values and the rest's, or 0 if too few."""
    if min(own.log_count, rest.log_count) < MIN_VALUES:
        return 0
    return own.log_mean - rest.log_mean


def unit_shift(own: Sums, rest: Sums) -> float:
    """Return `log_factor` if it is so far beyond the values' spread that it is a unit, or 0."""
    shift = log_factor(own, rest)
    if not shift:
        return 0
    narrower, wider = sorted([own.log_spread_within_sites, rest.log_spread_within_sites])
    if narrower < NO_SPREAD:  # a property of the site, not of its rows
        return 0
    if abs(shift) >= max(_LOG_LARGE_FACTOR, 2 * wider):
        return shift
    # For a factor as small as that of pounds, the other sites must also agree with each other, and
    # be spread as this one is: a unit moves the logs, and keeps their spread.
    if abs(shift) >= max(math.log(2), 3 * wider, 3 * rest.log_spread) and wider <= 2.5 * narrower:
        return shift
    return 0


def screen_rate(network: Network, rate: Rate, count_shift: float) -> list[Finding]:
    """Look for another unit in a count or its exposure. `count_shift` is the counts' `log_factor`.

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
    side = shift if abs(shift) >= _LOG_LARGE_FACTOR else 0
    (is_outvoted,) = outvoted(network, np.array([side]))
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


def describe_shift(name: str, own: Sums, shift: float) -> str:
    detail = f"{quote(name)} is {_as_factor(shift)}"
    # A spreadsheet counts days from 1900, so these are the years 1982 to 2064.
    if math.log(30_000) < own.log_mean < math.log(60_000) and shift > 4:
        detail += ", as a spreadsheet's dates are"
    return detail
